//! What a step may evict, and when it may be refused.
//!
//! The model does not predict victims, which the policies choose by sampling. It takes the entries
//! that went missing, and asks whether the cache had the right to evict them.
//!
//! A cache that grows is judged as one that has the size of its limit. Until it has reached that
//! limit, it may evict only what has expired, and refuse nothing for lack of room.

use ringcache::EvictionReason::{self, Entries, Expired, Requested, Space};
use ringcache::{ErrorKind, Limit, Policy};

use super::common::model::{Op, Write};
use super::common::spec::SECTION;
use super::effect::{Effect, NEWEST, record_len};
use super::hook::Hook;
use super::snapshot::{Entry, SMALLEST_RECORD, Snapshot, bytes_of, largest};
use super::step::{Named, Route, Step};

pub const REASONS: [EvictionReason; 4] = [Space, Entries, Expired, Requested];

/// Up to this share of the capacity live, nothing is evicted for its bytes.
const KEEP_ALL_PERCENT: u64 = 72;

/// A longer run of entries that must stay is crossed ahead of time, which may evict early.
const SHORT_RUN: u64 = 64 << 10;

/// What a growing cache starts with, unless it is told.
const FIRST_CAPACITY: u64 = 1 << 20;

/// The most bytes of key and value in one entry.
pub fn entry_limit(capacity: u64, policy: Policy, dirty: bool) -> u64 {
    if policy == Policy::Fifo && !dirty { capacity / 8 * 8 - 48 } else { capacity.div_ceil(4) }
}

/// A step and all that was seen of it.
pub struct Outcome<'a> {
    pub step: &'a Step,
    pub error: Option<&'a ErrorKind>,
    pub before: &'a Snapshot,
    pub after: &'a Snapshot,
    pub effect: Effect,
    pub hook: Option<Hook>,
    /// The keys that the step has made durable in the store.
    pub sent: Vec<Vec<u8>>,
    /// The store has failed so lately that write-back may be backing off, or the lock timeout is
    /// zero and leaves no time for it.
    pub store_is_out_of_reach: bool,
}

impl Outcome<'_> {
    pub fn check(&self) {
        self.check_file();
        self.check_growth();
        if let Some(error) = self.error {
            assert!(self.may_fail_with(error), "failed without cause");
        }
        if self.refusal().is_some() {
            return self.check_nothing_changed();
        }
        assert!(!self.effect.drops_dirty, "a dirty key was not protected");
        assert!(!self.effect.written.iter().any(|it| self.is_too_large(it)), "over the size limit");
        let evicted = self.evicted();
        self.check_hook(&evicted);
        self.check_shape();
        match self.step {
            step if step.is_reshaping() => self.check_reshaping(&evicted),
            _ => self.check_evictions(&evicted),
        }
        match self.step {
            Step::Direct(Op::Purge) => self.check_purge(&evicted),
            Step::Direct(Op::Touch(..)) => self.check_touch(),
            Step::WriteBack | Step::Drain if self.error.is_none() => {
                assert_eq!(self.after.stats.dirty_entries(), 0);
            }
            _ => {}
        }
    }

    /// The error, unless the call has several stages and failed after one that took effect.
    pub fn refusal(&self) -> Option<&ErrorKind> {
        let began = match self.step {
            Step::WriteBack | Step::Drain => self.cleaned().next().is_some(),
            // A put that waits for room writes others back, and each clean record is a commit.
            Step::BackedWrite(..) if !self.sent.is_empty() => true,
            Step::BackedWrite(Route::Through, change) if self.before.is_dirty(&change.key) => {
                self.after.stats.puts() > self.before.stats.puts()
            }
            // The key is uncached before the store is called.
            Step::BackedWrite(Route::Through, _) => matches!(self.error, Some(ErrorKind::Store(_))),
            _ => false,
        };
        self.error.filter(|_| !began)
    }

    pub fn evictions(&self, reason: EvictionReason) -> u64 {
        self.after.stats.evictions(reason) - self.before.stats.evictions(reason)
    }

    /// The entries that were dirty and have been written back.
    pub fn cleaned(&self) -> impl Iterator<Item = &Entry> {
        let is_clean = |old: &Entry| self.after.find(&old.item).is_none_or(|new| !new.dirty);
        self.effect.kept.iter().filter(move |old| old.dirty && is_clean(old))
    }

    fn has_new_file(&self) -> bool {
        self.after.inode != self.before.inode
    }

    /// Only a few steps may move the cache to a new file, and in the old one nothing gets smaller.
    fn check_file(&self) {
        let (before, after) = (self.before, self.after);
        let succeeded = self.error.is_none();
        let expected = match self.step {
            Step::Repair | Step::AddHistory(_) | Step::Reboot => succeeded,
            step if step.sets_limits() => succeeded && self.lowers_a_limit(),
            // A sparse file may hold disk that its length does not show.
            Step::Shrink if before.sparse => before.growth.is_none() || self.has_new_file(),
            Step::Shrink => after.layout.end() < before.layout.end(),
            Step::Direct(Op::Clear)
                if before.least_capacity().is_some_and(|it| it < before.size().0) =>
            {
                succeeded && (before.sparse || after.layout.end() < before.layout.end())
            }
            _ => false,
        };
        assert_eq!(self.has_new_file(), expected, "whether the cache moved to a new file");
        if !self.has_new_file() {
            assert!(after.size().0 >= before.size().0, "the ring got smaller in place");
            assert!(after.stats.index_slots() >= before.stats.index_slots());
            assert!(
                after.layout.sequence > before.layout.sequence || after.layout == before.layout
            );
        }
    }

    /// The promise of a cache that is below its limit.
    fn check_growth(&self) {
        let after = self.after;
        let least = after.least_capacity().unwrap_or(after.limit().0);
        assert!((least..=after.limit().0).contains(&after.size().0));
        if self.step.is_reshaping() {
            return;
        }
        let (ring_grows, index_grows) = (after.ring_grows(), after.index_grows());
        assert!(!ring_grows || self.evictions(Space) == 0, "evicted below the limit");
        assert!(!index_grows || self.evictions(Entries) == 0, "evicted for an index that can grow");
        let is_full = matches!(self.error, Some(ErrorKind::Full | ErrorKind::FullOfDirty));
        let has_slots = !self.passes_entry_limit(|_| true);
        assert!(!(is_full && ring_grows && has_slots), "refused below the limit");
    }

    fn check_nothing_changed(&self) {
        let (before, after) = (self.before, self.after);
        for old in &before.entries {
            assert!(after.find(&old.item).is_some(), "a refused call evicted {old:?}");
        }
        for new in &after.entries {
            assert!(before.find(&new.item).is_some(), "a refused call added {new:?}");
        }
        assert_eq!(
            REASONS.map(|it| self.evictions(it)),
            [0; 4],
            "a refused call counted evictions"
        );
        // A cache may grow to its limit before it finds that even that is too small.
        let settings = |it: &Snapshot| (it.least_capacity(), it.limit(), it.policy());
        assert_eq!(settings(after), settings(before));
    }

    /// Checks that the cache holds what the model does, less some entries, and gives those.
    fn evicted(&self) -> Vec<&Entry> {
        let Effect { kept, added, displaced, .. } = &self.effect;
        let (mut evicted, mut found) = (Vec::new(), 0);
        for (n, expected) in kept.iter().chain(added).enumerate() {
            let Some(actual) = self.after.find(&expected.item) else {
                // A write-through that writes back goes on to make room for its clean records.
                let is_spare =
                    expected.dirty && matches!(self.step, Step::BackedWrite(Route::Through, _));
                assert!(n < kept.len() || is_spare, "the new entry {expected:?} is missing");
                evicted.push(expected);
                continue;
            };
            found += 1;
            assert!(expected.dirty || !actual.dirty, "{actual:?} became dirty");
            assert_eq!(actual.len, expected.len, "the length of {actual:?}");
            assert!(
                [NEWEST, actual.ordinal].contains(&expected.ordinal),
                "{actual:?} is reordered"
            );
        }
        assert_eq!(self.after.entries.len(), found, "too many entries: {:?}", self.after.entries);
        for new in added.iter().filter(|new| new.ordinal == NEWEST) {
            let expected = added.iter().rfind(|it| it.item.key == new.item.key).map(|it| &it.item);
            let newest = self.after.values(&new.item.key).pop().map(|it| &it.item);
            assert!(newest.is_none() || newest == expected, "{newest:?} is the key's newest value");
        }
        // What the step displaces may have been evicted first, to make room.
        let counted = REASONS.iter().map(|&reason| self.evictions(reason)).sum::<u64>() as usize;
        let possible = evicted.len()..=evicted.len() + displaced.len();
        assert!(possible.contains(&counted), "counted {counted} evictions for {evicted:?}");
        evicted
    }

    fn check_hook(&self, evicted: &[&Entry]) {
        let Some(Hook { approved, vetoed, .. }) = &self.hook else { return };
        for entry in evicted {
            assert!(approved.contains(&entry.item), "the hook did not approve of {entry:?}");
        }
        let asked = |entry: &&Entry| approved.contains(&entry.item) || vetoed.contains(&entry.item);
        let mut displaced = self.effect.displaced.iter();
        match self.step {
            Step::Direct(Op::Write(Write::Remove(_)) | Op::Clear) => {
                assert!(displaced.find(asked).is_none(), "the hook was asked about a removal");
            }
            Step::Direct(Op::Evict(_)) => {
                assert!(displaced.all(|it| it.has_expired() || approved.contains(&it.item)));
            }
            _ => {}
        }
    }

    fn check_shape(&self) {
        let (before, after) = (self.before, self.after);
        let policy = match *self.step {
            Step::SetPolicy(policy, _) => policy,
            Step::AddHistory(_) => Policy::Adaptive,
            _ => before.policy(),
        };
        let (least, limit) = self.new_limits();
        assert_eq!((after.policy(), after.least_capacity(), after.limit()), (policy, least, limit));
        let (old, new) = (before.size().0, after.size().0);
        match self.step {
            step if step.sets_limits() && !self.has_new_file() => {
                assert_eq!(new, old.max(least.unwrap_or(limit.0)), "the capacity");
            }
            step if step.sets_limits() => {}
            Step::Shrink => assert!(new <= old, "a shrink took the capacity from {old} to {new}"),
            Step::Direct(Op::Clear) => {
                let first = least.unwrap_or(old).next_multiple_of(SECTION as u64);
                assert_eq!(after.ring_len(), first, "the ring after a clear");
            }
            Step::Direct(_) | Step::BackedGet(_) | Step::BackedWrite(..) => {}
            Step::WriteBack | Step::Drain | Step::SetPolicy(Policy::None, _) => {}
            _ => assert_eq!(new, old),
        }
    }

    /// The least capacity, and the size that the cache may reach, once the step has succeeded.
    fn new_limits(&self) -> (Option<u64>, (u64, u64)) {
        let before = self.before;
        let (least, (limit, entries)) = (before.least_capacity(), before.limit());
        let Named { capacity, max_capacity, max_entries, is_whole_truth } = match *self.step {
            Step::Resize { capacity, max_entries } => Named {
                capacity: Some(capacity),
                max_capacity: least.map(|_| limit.max(capacity)),
                max_entries: Some(max_entries),
                is_whole_truth: false,
            },
            Step::SetMaxCapacity(max_capacity) => Named { max_capacity, ..Named::default() },
            Step::OpenWith(named @ Named { capacity: None, max_capacity: None, .. }) => {
                Named { max_capacity: least.map(|_| limit), ..named }
            }
            Step::OpenWith(named) => named,
            _ => return (least, (limit, entries)),
        };
        let default_entries = |grows: bool, bytes: u64| {
            if grows { bytes / SMALLEST_RECORD } else { (bytes / 128).max(16) }
        };
        let was_chosen =
            entries != default_entries(least.is_some(), limit) && !before.is_limit_unchosen;
        let chosen = max_entries.or((was_chosen && !is_whole_truth).then_some(entries));
        if let Some(bytes) = max_capacity {
            let kept = least.filter(|_| !is_whole_truth).unwrap_or(FIRST_CAPACITY);
            let entries = chosen.unwrap_or(default_entries(true, bytes));
            return (capacity.or(Some(kept.min(bytes))), (bytes, entries));
        }
        let (bytes, (present, present_entries)) =
            (capacity.unwrap_or(before.size().0), before.size());
        if least.is_none() && bytes == present && max_entries.is_none() && !is_whole_truth {
            return (None, (limit, entries));
        }
        // A ring that gets no smaller loses no entry to a limit that nobody chose.
        let floor = if bytes >= present && !is_whole_truth { present_entries } else { 0 };
        (None, (bytes, chosen.unwrap_or(default_entries(false, bytes).max(floor))))
    }

    /// Whether the step asks for a limit below what the ring or the index takes now.
    fn lowers_a_limit(&self) -> bool {
        let ((_, limit), size) = (self.new_limits(), self.before.size());
        limit.0 < size.0 || limit.1 < size.1
    }

    fn check_evictions(&self, evicted: &[&Entry]) {
        let (before, policy) = (self.before, self.before.policy());
        let unexpired = Vec::from_iter(evicted.iter().filter(|entry| !entry.has_expired()));
        let on_request = match self.step {
            Step::Direct(Op::EvictNext) => 1,
            Step::Direct(Op::Evict(_)) => self.effect.displaced.len() as u64,
            _ => 0,
        };
        assert!(self.evictions(Requested) <= on_request, "evicted on a request that nobody made");
        let gone = evicted.iter().copied().chain(&self.effect.displaced);
        let expired = gone.filter(|it| it.has_expired()).count() as u64;
        assert!(self.evictions(Expired) <= expired, "an unexpired entry was counted as expired");
        assert!(policy != Policy::None || unexpired.is_empty(), "evicted {unexpired:?} under none");
        assert!(
            self.evictions(Entries) == 0
                || self.passes_entry_limit_with(self.slot_lead(), |_| true),
            "evicted below the entry limit: {evicted:?}"
        );
        assert!(
            self.evictions(Space) == 0 || self.is_short_of_space(),
            "evicted {evicted:?} with space to spare"
        );

        let own_evicted = self.evictions(Space) + self.evictions(Entries) > unexpired.len() as u64;
        assert!(!(own_evicted && self.must_keep_displaced()), "evicted the value that it replaces");

        let is_fifo = policy == Policy::Fifo && self.after.policy() == Policy::Fifo;
        // Below its limit, a cache moves the entries that it would otherwise evict.
        let is_at_limit = !before.ring_grows();
        if is_fifo && is_at_limit && before.stats.dirty_entries() == 0 && !self.step.is_purge() {
            let expected = self.effect.kept.iter().chain(&self.effect.added).skip(evicted.len());
            let actual = self.after.entries.iter().map(|it| &it.item);
            assert!(actual.eq(expected.map(|it| &it.item)), "not round-robin");
        }
        // The reserve gives way only to a commit that does not fit beside it and what must stay.
        let pinned = bytes_of(before.entries.iter().filter(|it| it.dirty));
        let has_reserve = match policy {
            Policy::None => true,
            Policy::Fifo => false,
            _ => {
                self.fits_beside(pinned + bytes_of(&self.effect.displaced))
                    && largest(&before.entries) <= self.longest_movable()
            }
        };
        if has_reserve && can_move_all(before) {
            assert!(can_move_all(self.after), "no room is left to move the largest entry");
        }
    }

    fn check_reshaping(&self, evicted: &[&Entry]) {
        if !self.has_new_file() {
            let places = |it: &Snapshot| Vec::from_iter(it.entries.iter().map(|it| it.position));
            assert_eq!(places(self.after), places(self.before), "a change in place moved entries");
        }
        assert!(evicted.is_empty() || self.is_too_small_for_copy(), "the copy lacks {evicted:?}");
        assert!(evicted.is_empty() || self.before.policy() != Policy::None, "evicted under none");
    }

    fn check_purge(&self, evicted: &[&Entry]) {
        assert!(evicted.iter().all(|it| it.has_expired()), "a purge evicted: {evicted:?}");
        let is_vetoed =
            |it: &Entry| self.hook.as_ref().is_some_and(|hook| hook.vetoed.contains(&it.item));
        for left in self.after.entries.iter().filter(|it| it.is_stale() && !is_vetoed(it)) {
            let needed = removal_len(left) + self.reserve();
            assert!(self.after.room() < needed, "a purge had room to remove {left:?}");
        }
    }

    /// A value that changed slots could be missed by an iteration that is under way.
    fn check_touch(&self) {
        let has_same_index = self.after.layout.index == self.before.layout.index;
        if has_same_index && REASONS.iter().all(|&reason| self.evictions(reason) == 0) {
            for (old, new) in self.effect.displaced.iter().zip(&self.effect.added) {
                assert_eq!(
                    self.after.find(&new.item).unwrap().slot,
                    old.slot,
                    "the slot of {old:?}"
                );
            }
        }
    }

    fn may_fail_with(&self, error: &ErrorKind) -> bool {
        let (before, effect) = (self.before, &self.effect);
        let is_vetoed = self.hook.as_ref().is_some_and(|hook| !hook.vetoed.is_empty());
        let is_none = before.policy() == Policy::None;
        match (self.step, error) {
            (step, _) if step.sets_limits() => {
                let may_keep = is_none || is_vetoed || before.stats.dirty_entries() > 0;
                let is_open = matches!(step, Step::OpenWith(_));
                let has_cause = match error {
                    ErrorKind::Vetoed => is_vetoed,
                    // An open gives the refusal in the terms of its options.
                    ErrorKind::InvalidInput(_) => is_open && may_keep,
                    ErrorKind::Full | ErrorKind::FullOfDirty | ErrorKind::OutOfRange { .. } => {
                        !is_open && may_keep
                    }
                    _ => false,
                };
                has_cause && self.is_too_small_for_copy()
            }
            (step, _) if step.is_reshaping() => false,
            (Step::SetPolicy(Policy::None, _), _) => {
                let needed = 2 * largest(&before.entries) + self.capacity() / 64;
                match error {
                    ErrorKind::Vetoed => is_vetoed && before.room() < needed,
                    ErrorKind::TooSmall(_) => {
                        let unexpired = bytes_of(before.entries.iter().filter(|it| !it.is_stale()));
                        !can_move_all(before) || unexpired + needed > self.capacity()
                    }
                    _ => false,
                }
            }
            (Step::Direct(Op::Evict(_) | Op::EvictNext), ErrorKind::Vetoed) => is_vetoed,
            (_, ErrorKind::Vetoed) => is_vetoed && self.needs_a_victim(),
            (Step::Direct(_), ErrorKind::Dirty) => effect.drops_dirty,
            (_, ErrorKind::OutOfRange { limit, .. }) => match limit {
                Limit::Entry => effect.written.iter().any(|it| self.is_too_large(it)),
                Limit::TransactionBytes => effect.bytes > self.capacity(),
                Limit::TransactionEntries => {
                    let is_written = |old: &&Entry| {
                        effect.written.iter().any(|new| new.item.key == old.item.key)
                    };
                    let old = before.entries.iter().filter(is_written).count();
                    (old + effect.written.len()) as u64 > before.limit().1
                }
                _ => false,
            },
            (_, ErrorKind::Full) => is_none && self.pinned_leave_no_room(),
            (Step::Direct(_), ErrorKind::FullOfDirty) => !is_none && self.pinned_leave_no_room(),
            (Step::Direct(_), _) => false,
            (Step::BackedWrite(..), ErrorKind::TooSmall(_)) => {
                self.capacity() < 1024 && self.after.stats.dirty_entries() == 0
            }
            (step, ErrorKind::Store(_) | ErrorKind::Timeout { .. }) => {
                let needs_room = matches!(step, Step::BackedWrite(..)) && self.refusal().is_some();
                self.store_is_out_of_reach && (!needs_room || self.pinned_leave_no_room())
            }
            _ => false,
        }
    }

    fn capacity(&self) -> u64 {
        self.before.limit().0
    }

    fn is_too_large(&self, entry: &Entry) -> bool {
        let size = (entry.item.key.len() + entry.item.value.len()) as u64;
        size > entry_limit(self.capacity(), self.before.policy(), entry.dirty)
    }

    fn is_pinned(&self, entry: &Entry) -> bool {
        entry.dirty || self.before.policy() == Policy::None && !entry.has_expired()
    }

    /// The bytes of the step's records, with those that log its write-backs or purges.
    fn commit_bytes(&self) -> u64 {
        let purged = self.before.entries.iter().filter(|it| self.step.is_purge() && it.is_stale());
        let cleaned = self.sent.iter().map(|key| record_len(key, &[], &[]));
        self.effect.bytes + purged.map(removal_len).chain(cleaned).sum::<u64>()
    }

    /// The free bytes that are held back so that any entry, old or new, can be moved.
    fn reserve(&self) -> u64 {
        let entries = || self.before.entries.iter().chain(&self.effect.written);
        let (largest, slack) = (largest(entries()), self.capacity() / 64);
        match self.before.policy() {
            Policy::None => largest + slack,
            _ if entries().any(|it| it.dirty) => largest.min(self.longest_movable()) + slack,
            Policy::Fifo => 0,
            _ => largest.min(self.longest_movable()),
        }
    }

    /// Only `fifo` takes a longer record, which is never dirty and so need not be moved.
    fn longest_movable(&self) -> u64 {
        self.capacity() / 4 + 56
    }

    /// The free bytes that the step may evict for. Those beyond the commit and the reserve spread
    /// the work of moving dirty entries over many puts.
    fn wanted(&self) -> u64 {
        self.commit_bytes() + self.reserve() + self.before.stats.dirty_bytes() / 12
    }

    fn fits_beside(&self, bytes: u64) -> bool {
        bytes + self.wanted() <= self.capacity()
    }

    fn is_short_of_space(&self) -> bool {
        let (before, live) = (self.before, self.before.stats.live_bytes());
        // A write-through of a dirty key stores its value, and then commits a clean record.
        let is_two_commits = matches!(self.step, Step::BackedWrite(Route::Through, change)
            if before.is_dirty(&change.key));
        let stored = bytes_of(&self.effect.added).saturating_sub(bytes_of(&self.effect.displaced));
        let keeps_all = before.policy() != Policy::Fifo
            && (live + u64::from(is_two_commits) * stored) * 100
                <= self.capacity() * KEEP_ALL_PERCENT
            && self.fits_beside(live)
            && can_move_all(before);
        // Where it has not promised to keep all, the cache may go by its bound on the largest entry.
        let excess =
            if self.reserve() > 0 { before.largest_bound - largest(&before.entries) } else { 0 };
        let commits = self.commit_bytes() > 0 || self.step.is_transaction();
        let lead = live.saturating_sub(SHORT_RUN) / 12;
        commits && before.free_bytes() < self.wanted() + excess + lead && !keeps_all
    }

    /// Whether the step's entries do not fit beside those of the old ones that `stays`.
    fn passes_entry_limit(&self, stays: impl Fn(&Entry) -> bool) -> bool {
        self.passes_entry_limit_with(0, stays)
    }

    /// The slots that a cache may keep free, so as to cross a long run of entries in small steps.
    fn slot_lead(&self) -> u64 {
        let stats = &self.before.stats;
        (stats.live_bytes() + stats.dirty_bytes()) / SHORT_RUN
    }

    fn passes_entry_limit_with(&self, spare: u64, stays: impl Fn(&Entry) -> bool) -> bool {
        // A transaction may add entries before it removes others.
        let old = if self.step.is_transaction() { &self.before.entries } else { &self.effect.kept };
        let entries = old.iter().filter(|it| stays(it)).count() + self.effect.written.len();
        entries as u64 + spare > self.before.limit().1
    }

    fn needs_a_victim(&self) -> bool {
        let needed = self.commit_bytes() + self.reserve();
        self.passes_entry_limit(|_| true)
            || self.before.room() < needed
            || self.leave_no_room(|it| it.dirty || self.before.policy() == Policy::None)
    }

    fn must_keep_displaced(&self) -> bool {
        let is_put = matches!(
            self.step,
            Step::Direct(Op::Write(Write::Put(_)) | Op::Touch(..))
                | Step::BackedWrite(Route::Back | Route::BackCleanFirst, _)
        );
        let pinned = self.effect.kept.iter().filter(|it| self.is_pinned(it));
        // The clean records of a put that writes others back are commits of their own.
        is_put
            && self.sent.is_empty()
            && self.before.policy() != Policy::Fifo
            && can_move_all(self.before)
            && self.fits_beside(bytes_of(pinned.chain(&self.effect.displaced)))
    }

    fn pinned_leave_no_room(&self) -> bool {
        self.leave_no_room(|it| self.is_pinned(it))
    }

    /// Whether the commit cannot fit beside the entries that `stays` picks. A lone removal can.
    fn leave_no_room(&self, stays: impl Fn(&Entry) -> bool) -> bool {
        let (old, Effect { written, bytes, .. }) = (&self.before.entries, &self.effect);
        let pinned = bytes_of(old.iter().filter(|it| stays(it)));
        // No record that removes an entry is longer than the entry's own.
        let removal = largest(old.iter().chain(written));
        let needed = pinned + bytes + self.reserve() + removal;
        (self.step.is_transaction() || !written.is_empty())
            && (needed > self.capacity() || self.passes_entry_limit(stays))
    }

    /// Whether the step shrinks a limit so far that it may evict, or be refused.
    fn is_too_small_for_copy(&self) -> bool {
        let (_, (capacity, max_entries)) = self.new_limits();
        let kept = Vec::from_iter(self.effect.kept.iter().filter(|it| !it.is_stale()));
        let kept = || kept.iter().copied();
        let is_roomy = bytes_of(kept()) * 100 <= capacity * KEEP_ALL_PERCENT
            && bytes_of(kept()) + 2 * largest(kept()) + capacity / 64 <= capacity
            && largest(kept()) <= capacity / 4;
        self.lowers_a_limit() && (kept().count() as u64 > max_entries || !is_roomy)
    }
}

fn can_move_all(cache: &Snapshot) -> bool {
    cache.room() >= largest(&cache.entries)
}

/// The longest record that removes an entry or marks it clean.
fn removal_len(entry: &Entry) -> u64 {
    record_len(&entry.item.key, &[], &[entry.ordinal != 0])
}
