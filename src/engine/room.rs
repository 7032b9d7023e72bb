//! The one place that makes room.
//!
//! Only the tail frees space. There a dead record is passed, and a live one is evicted or copied
//! to the head. Copying needs free space, so a *reserve* is held back. An entry that may not be
//! evicted (a dirty one, or any under policy `none`) is *pinned*, and while there is one the
//! reserve is binding: a commit that would eat into it is refused.
//!
//! Copying frees nothing, so crossing a long run of live records must start well before the ring
//! is full. *Compaction* does that, a budget's worth with each put.

use super::commit::entry_limit;
use super::header::Tally;
use super::read::has_expired;
use super::replay::Live;
use super::ring::Step;
use super::{Engine, Writer};
use crate::error::{ErrorKind, Result};
use crate::format::{Header, KeyHash, MAX_KEY_LEN, Position, WORD_LEN, Word};
use crate::hook::EvictionReason;
use crate::policy::Policy;
use crate::sys::clock;

/// Up to this share of the ring live, no live entry is evicted for its bytes.
const KEEP_ALL_PERCENT: u64 = 72;
/// Above this share, compaction would cost more than the entries that it saves.
const COMPACT_PERCENT: u64 = 80;
/// A put may copy this many times its own size.
const BUDGET_FACTOR: u64 = 16;
const LEAST_BUDGET: u64 = 8 << 10;
/// The budget when the right victim is known to exist: an expired entry, or a small cache's worst.
const SEARCH_BUDGET: u64 = 1 << 20;
/// Eviction works in batches, but of at most this share of the cache, so small ones are exact.
const BATCH_DIVISOR: u64 = 256;
const BATCH_ENTRIES: u64 = 128;
const BATCH_BYTES: u64 = 16 << 10;
/// With pinned entries this share stays free. It is how far the head gets between forced syncs.
const PINNED_SLACK_DIVISOR: u64 = 64;
/// From this lap of one search on, the policy's wishes are ignored.
const FORCED_LAP: u32 = 2;

/// What a commit needs.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Demand {
    /// The length of its records.
    pub bytes: u64,
    /// The length of its largest value record.
    pub largest: u64,
    /// What its keys hold afterwards, and before.
    pub added: Tally,
    pub removed: Tally,
    /// Slots needed on the way, if more than at the end.
    pub peak_growth: u64,
    pub subject: Subject,
}

/// The key that a commit of one record is about.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) enum Subject {
    #[default]
    Unknown,
    Written(KeyHash),
    Removed(KeyHash),
    Cleared,
}

impl Demand {
    /// Adds a record, assuming that it replaces nothing.
    #[inline]
    pub fn and(mut self, header: &Header) -> Self {
        let len = header.record_len();
        self.bytes += len;
        if header.kind.has_value() {
            self.largest = self.largest.max(len);
            self.added = self.added + Tally::one(len, header.dirty);
        }
        self
    }

    #[inline]
    fn growth(&self) -> u64 {
        (self.added - self.removed).entries.max(self.peak_growth)
    }
}

/// The state that making room must reach.
#[derive(Clone, Copy, Debug)]
struct Goal {
    free: u64,
    entries: u64,
    /// The free bytes must come from dead and expired records alone.
    keep_all: bool,
}

impl Engine {
    #[inline]
    pub fn free_bytes(&self) -> u64 {
        self.superblock.capacity.saturating_sub(self.header.head() - self.header.tail())
    }

    #[inline]
    pub fn dead_bytes(&self) -> u64 {
        (self.header.head() - self.header.tail()).saturating_sub(self.header.tally().bytes)
    }

    /// Whether any live record may have expired.
    pub fn may_hold_expired(&self) -> bool {
        self.header.get(Word::EARLIEST) <= clock::now_nanos()
    }

    /// The entries and bytes of `tally` that may not be evicted.
    #[inline]
    pub(super) fn pinned(&self, tally: Tally) -> (u64, u64) {
        match self.header.policy() {
            Policy::None => (tally.entries, tally.bytes),
            _ => (tally.dirty_entries, tally.dirty_bytes),
        }
    }
}

impl Writer<'_> {
    /// Whether [`Self::make_room`] would have nothing to do.
    #[inline]
    pub(super) fn has_room(self, demand: &Demand) -> bool {
        let goal = self.goal(demand);
        self.meets(goal) && self.compaction_target(goal).is_none() && self.admits(demand)
    }

    pub(super) fn make_room(self, demand: &Demand) -> Result<()> {
        self.require_admission(demand)?;
        // Before any eviction, so that a full disk costs no entries.
        self.allocate_for(demand.bytes)?;
        let goal = self.goal(demand);
        let budget = (BUDGET_FACTOR * demand.largest.max(self.mean_len())).max(LEAST_BUDGET);
        if let Some(target) = self.compaction_target(goal) {
            self.compact(goal, target, budget)?;
        }
        if self.meets(goal) { Ok(()) } else { self.evict_until(goal, demand, budget, None) }
    }

    /// Evicts the policy's next victim. False if there is none.
    pub fn evict_next(self) -> Result<bool> {
        let tally = self.header.tally();
        if self.pinned(tally).0 >= tally.entries {
            return Ok(false);
        }
        let goal = Goal { free: 0, entries: tally.entries - 1, keep_all: false };
        let budget = BUDGET_FACTOR * self.mean_len();
        let reason = Some(EvictionReason::Requested);
        self.evict_until(goal, &Demand::default(), budget, reason).map(|()| true)
    }

    /// Frees the reserve that policy `none` needs, so that the cache can change to it.
    pub(super) fn make_room_to_pin_all(self) -> Result<()> {
        let largest = self.largest(&Demand::default());
        let free = self.pinned_reserve(largest) + largest_removal(largest);
        if self.header.tally().bytes + free > self.superblock.capacity {
            return Err(ErrorKind::Unsupported(
                "the cache is too full for policy `none`, which needs room to move and remove \
                 entries; remove some, or use a larger capacity",
            )
            .into());
        }
        let goal = Goal { free, entries: u64::MAX, keep_all: true };
        if self.meets(goal) { Ok(()) } else { self.evict_until(goal, &Demand::default(), 0, None) }
    }

    fn mean_len(self) -> u64 {
        let tally = self.header.tally();
        tally.bytes / tally.entries.max(1)
    }

    #[inline]
    fn largest(self, demand: &Demand) -> u64 {
        self.header.get(Word::LARGEST).min(self.superblock.capacity).max(demand.largest)
    }

    #[inline]
    fn pinned_reserve(self, largest: u64) -> u64 {
        largest + self.superblock.capacity / PINNED_SLACK_DIVISOR
    }

    /// The longest record that may be pinned, if any is or will be.
    #[inline]
    fn largest_pinned(self, demand: &Demand) -> Option<u64> {
        let largest = self.largest(demand);
        match self.header.policy() {
            Policy::None => Some(largest),
            _ if self.header.tally().dirty_entries + demand.added.dirty_entries == 0 => None,
            policy => {
                let payload = entry_limit(self.superblock.capacity, policy, true);
                Some(largest.min(payload + Header::MAX_LEN + WORD_LEN))
            }
        }
    }

    /// Whether the commit fits beside what is pinned, and leaves room for a later removal.
    #[inline]
    fn admits(self, demand: &Demand) -> bool {
        let Some(largest) = self.largest_pinned(demand) else { return true };
        let room = self.superblock.capacity.saturating_sub(self.pinned_reserve(largest));
        let tally = self.header.tally();
        let (entries, bytes) = self.pinned(tally);
        let (_, bytes_after) = self.pinned(tally - demand.removed + demand.added);
        bytes + demand.bytes <= room
            && (demand.largest == 0
                || bytes_after + largest_removal(largest) <= room
                    && entries + demand.growth() <= self.superblock.max_entries.max(entries))
    }

    fn require_admission(self, demand: &Demand) -> Result<()> {
        if self.admits(demand) {
            return Ok(());
        }
        // One lap finds what has expired, and whether the reserve is for a record that is gone.
        let largest = self.largest(&Demand::default());
        let reserve_may_shrink = largest > self.superblock.capacity / PINNED_SLACK_DIVISOR
            && self.dead_bytes() >= largest;
        if self.header.policy() == Policy::None && self.may_hold_expired() || reserve_may_shrink {
            self.begin_lap();
            self.tidy_while(|_| !self.admits(demand))?;
        }
        if self.admits(demand) { Ok(()) } else { Err(self.full().into()) }
    }

    fn full(self) -> ErrorKind {
        if self.header.policy() == Policy::None { ErrorKind::Full } else { ErrorKind::FullOfDirty }
    }

    #[inline]
    fn goal(self, demand: &Demand) -> Goal {
        let (capacity, policy) = (self.superblock.capacity, self.header.policy());
        let live = self.header.tally().bytes;
        let spare = capacity.saturating_sub(live + demand.bytes);
        let roomy = policy != Policy::Fifo && live * 100 <= capacity * KEEP_ALL_PERCENT;
        let largest = self.largest(demand);
        let reserve = match self.largest_pinned(demand) {
            Some(largest) => self.pinned_reserve(largest),
            None if policy == Policy::Fifo => 0,
            None if largest <= capacity / 64 => largest,
            // A full cache gives up an outsized record sooner than keep its room free.
            None => {
                largest.min((2 * self.mean_len()).max(capacity / 64).max(spare * u64::from(roomy)))
            }
        };
        Goal {
            free: (demand.bytes + reserve).min(capacity),
            entries: match demand.growth() {
                0 => u64::MAX,
                growth => self.superblock.max_entries.saturating_sub(growth),
            },
            keep_all: policy == Policy::None || roomy && reserve <= spare,
        }
    }

    #[inline]
    fn meets(self, goal: Goal) -> bool {
        self.free_bytes() >= goal.free && self.header.tally().entries <= goal.entries
    }

    /// The free bytes that compaction should reach, if it is due.
    #[inline]
    fn compaction_target(self, goal: Goal) -> Option<u64> {
        let target = goal.free + self.dead_bytes() / 4;
        let worthwhile = || {
            let live = self.header.tally().bytes;
            goal.keep_all
                || self.header.policy() != Policy::Fifo
                    && live * 100 <= self.superblock.capacity * COMPACT_PERCENT
        };
        (self.free_bytes() < target && target > goal.free && worthwhile()).then_some(target)
    }

    fn compact(self, goal: Goal, target: u64, mut budget: u64) -> Result<()> {
        if goal.keep_all {
            // Fast enough to cross every live record before the free space runs out.
            let size = budget / BUDGET_FACTOR;
            let puts_left = self.free_bytes().saturating_sub(goal.free) / size;
            budget = budget.max(self.header.tally().bytes / (puts_left + BUDGET_FACTOR));
        }
        let batch = (self.superblock.capacity / BATCH_DIVISOR).min(BATCH_BYTES);
        let target = target + batch.min(self.dead_bytes() / 4);
        self.tidy_while(|copied| self.free_bytes() < target && copied < budget)
    }

    /// Advances the tail by up to a lap, evicting only what has expired.
    fn tidy_while(self, wanted: impl Fn(u64) -> bool) -> Result<()> {
        let head = self.header.head();
        for step in self.scan_ahead(self.header.tail(), head) {
            if !wanted(self.header.head() - head) {
                break;
            }
            let Some(live) = self.pass_unless_live(step) else { continue };
            let advanced = match is_reclaimable(&live) {
                true => self.evict(&live, EvictionReason::Expired, true),
                false => self.keep(&live, live.at.slot.usage())?,
            };
            if !advanced {
                break;
            }
        }
        Ok(())
    }

    /// The goal and a batch more, so that the next puts find room waiting.
    fn with_batch(self, goal: Goal) -> Goal {
        let mut batch = goal;
        if self.free_bytes() < goal.free && !goal.keep_all {
            batch.free += (self.superblock.capacity / BATCH_DIVISOR).min(BATCH_BYTES);
        }
        if self.header.tally().entries > goal.entries && self.header.policy() != Policy::None {
            let more = (self.superblock.max_entries / BATCH_DIVISOR).min(BATCH_ENTRIES);
            batch.entries = goal.entries.saturating_sub(more.saturating_sub(1));
        }
        batch
    }

    fn evict_until(
        self,
        goal: Goal,
        demand: &Demand,
        budget: u64,
        reason: Option<EvictionReason>,
    ) -> Result<()> {
        // A hook is asked about no entry that could have stayed.
        let batch =
            if self.hook.is_none() && reason.is_none() { self.with_batch(goal) } else { goal };
        let batch_bytes =
            (batch.free - goal.free).max((goal.entries - batch.entries) * self.mean_len());
        let budget = budget + BUDGET_FACTOR * batch_bytes;
        let start = self.header.head();
        let mut approved_until = Position::default();

        for lap in 0..FORCED_LAP + 2 {
            for step in self.scan_ahead(self.header.tail(), self.header.head()) {
                let copied = self.header.head() - start;
                let needed = !self.meets(goal);
                if !needed && (copied >= budget || self.meets(batch)) {
                    return Ok(());
                }
                let Some(live) = self.pass_unless_live(step) else { continue };
                let Live { record, at } = live;
                let for_entries = self.header.tally().entries > batch.entries;
                let approved = record.position < approved_until;
                let own = [Subject::Written(record.hash), Subject::Removed(record.hash)]
                    .contains(&demand.subject);

                if own && !needed {
                    return Ok(());
                }
                let reason = if is_reclaimable(&live) {
                    EvictionReason::Expired
                } else if self.pinned(live.tally()).0 > 0 {
                    match self.keep(&live, at.slot.usage())? {
                        true => continue,
                        false => return Err(ErrorKind::Damaged("no room to move an entry").into()),
                    }
                } else {
                    let fifo = self.header.policy() == Policy::Fifo;
                    let keep = if fifo || approved || lap >= FORCED_LAP {
                        None
                    } else if own || goal.keep_all && !for_entries {
                        Some(at.slot.usage())
                    } else {
                        self.judge(&live, |sure| {
                            copied < budget.max(SEARCH_BUDGET * u64::from(sure))
                        })
                    };
                    if let Some(usage) = keep
                        && self.keep(&live, usage)?
                    {
                        continue;
                    }
                    if keep.is_some() && !needed {
                        return Ok(());
                    }
                    let pressure =
                        if for_entries { EvictionReason::Entries } else { EvictionReason::Space };
                    reason.unwrap_or(pressure)
                };

                if demand.subject == Subject::Written(record.hash) && !approved {
                    approved_until = self.ask_ahead(goal)?;
                }
                let unwanted =
                    [Subject::Removed(record.hash), Subject::Cleared].contains(&demand.subject);
                if !self.evict(&live, reason, !unwanted && record.position >= approved_until) {
                    return Err(ErrorKind::Vetoed.into());
                }
            }
            if self.meets(goal) {
                return Ok(());
            }
            if lap == FORCED_LAP {
                // Everything evictable is gone, so a goal still unmet means that the tally is off.
                self.recount();
            }
        }
        Err(self.full().into())
    }

    /// The key being written is about to lose its old value. A veto after that would leave it with
    /// neither, so the hook first hears of every victim. Returns where they end.
    fn ask_ahead(self, goal: Goal) -> Result<Position> {
        let mut end = self.header.tail();
        let mut missing = goal.free.saturating_sub(self.free_bytes());
        let mut surplus = self.header.tally().entries.saturating_sub(goal.entries);
        for step in self.ring.scan(end, self.header.head()) {
            if self.hook.is_none() || missing == 0 && surplus == 0 {
                break;
            }
            let live = Step::record(step).and_then(|record| self.live(record));
            let stays =
                live.is_some_and(|live| self.pinned(live.tally()).0 > 0 && !is_reclaimable(&live));
            if let Some(live) = live.filter(|_| !stays) {
                let reason = if is_reclaimable(&live) {
                    EvictionReason::Expired
                } else {
                    EvictionReason::Space
                };
                if !self.hook_allows(&live.record, reason) {
                    return Err(ErrorKind::Vetoed.into());
                }
                surplus = surplus.saturating_sub(1);
            }
            missing = missing.saturating_sub(if stays { 0 } else { step.end() - end });
            end = step.end();
        }
        Ok(end)
    }
}

/// The longest record that removes a key, given the longest that stores one.
fn largest_removal(largest: u64) -> u64 {
    largest.min(Header::MAX_LEN + MAX_KEY_LEN)
}

pub(super) fn is_reclaimable(live: &Live) -> bool {
    has_expired(&live.record.header) && !live.at.slot.is_dirty()
}
