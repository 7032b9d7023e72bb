//! The one place that makes room.
//!
//! Only the tail frees space. There a dead record is passed, and a live one is evicted or copied
//! to the head. Copying needs free space, so a *reserve* is held back. An entry that may not be
//! evicted (a dirty one, or any under policy `none`) is *pinned*, and while there is one the
//! reserve is binding: a commit that would eat into it is refused.

use std::collections::HashSet;

use crate::engine::header::Tally;
use crate::engine::index::read::has_expired;
use crate::engine::log::commit::entry_limit;
use crate::engine::log::replay::Live;
use crate::engine::{Engine, Writer};
use crate::error::{Error, ErrorKind, Result};
use crate::format::{Header, KeyHash, MAX_KEY_LEN, Word};
use crate::sys::clock;
use crate::types::{EvictionReason, Policy};

/// Up to this share of the ring live, no live entry is evicted for its bytes.
const KEEP_ALL_PERCENT: u64 = 72;
/// A put may copy this many times its own size.
pub(super) const BUDGET_FACTOR: u64 = 16;
pub(super) const LEAST_BUDGET: u64 = 8 << 10;
/// Eviction works in batches, but of at most this share of the cache, so small ones are exact.
const BATCH_DIVISOR: u64 = 256;
const BATCH_ENTRIES: u64 = 128;
const BATCH_BYTES: u64 = 16 << 10;
/// With pinned entries this share stays free. It is how far the head gets between forced syncs.
const PINNED_SLACK_DIVISOR: u64 = 64;

/// What a commit needs.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Demand<'a> {
    /// The length of its records.
    pub bytes: u64,
    /// The length of its largest value record.
    pub largest: u64,
    /// What its keys hold afterwards, and before.
    pub added: Tally,
    pub removed: Tally,
    /// Slots needed on the way, if more than at the end.
    pub peak_growth: u64,
    pub subject: Subject<'a>,
    pub dirty_victim: DirtyVictim,
}

/// What happens when the policy would evict a dirty entry.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(in crate::engine) enum DirtyVictim {
    #[default]
    IsKept,
    Fails,
}

/// The keys that a commit is about.
#[derive(Clone, Copy, Debug, Default)]
pub(super) enum Subject<'a> {
    #[default]
    Nothing,
    Written(KeyHash),
    Transaction(&'a HashSet<KeyHash>),
    Removed(KeyHash),
    Cleared,
}

impl Subject<'_> {
    /// Whether the key must be left as it was if the commit is refused.
    pub(super) fn writes(self, key: KeyHash) -> bool {
        match self {
            Self::Written(written) => written == key,
            Self::Transaction(keys) => keys.contains(&key),
            _ => false,
        }
    }

    /// Whether the key's entries may go without the hook being asked.
    pub(super) fn discards(self, key: KeyHash) -> bool {
        matches!(self, Self::Removed(removed) if removed == key) || matches!(self, Self::Cleared)
    }
}

impl Demand<'_> {
    /// Adds a record, assuming that it replaces nothing.
    #[inline]
    pub fn and(mut self, header: &Header) -> Self {
        let len = header.record_len();
        self.bytes += len;
        if header.kind().has_value() {
            self.largest = self.largest.max(len);
            self.added = self.added + Tally::one(len, header.is_dirty());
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
pub(super) struct Goal {
    pub free: u64,
    pub entries: u64,
    /// The free bytes must come from dead and expired records alone.
    pub keep_all: bool,
}

impl Engine {
    #[inline]
    pub fn free_bytes(&self) -> u64 {
        self.superblock.capacity.saturating_sub(self.header.head() - self.header.tail())
    }

    #[inline]
    pub fn dead_bytes(&self) -> u64 {
        (self.header.head() - self.header.tail()).saturating_sub(self.header.live_bytes())
    }

    /// Whether any live record may have expired.
    pub fn may_hold_expired(&self) -> bool {
        self.header.get(Word::EARLIEST) <= clock::now_nanos()
    }

    /// The entries and bytes of `tally` that may not be evicted.
    #[inline]
    pub(in crate::engine) fn pinned(&self, tally: Tally) -> (u64, u64) {
        match self.header.policy() {
            Policy::None => (tally.entries, tally.bytes),
            _ => (tally.dirty_entries, tally.dirty_bytes),
        }
    }
}

impl Writer<'_> {
    /// [`Self::has_room`] for one clean record in a cache with nothing pinned, in a few loads: the
    /// bytes that would still be spare after it. It may give `None` when that would say yes.
    #[inline]
    pub(super) fn headroom(self, len: u64) -> Option<u64> {
        let reserve = match self.header.policy() {
            Policy::None => return None,
            Policy::Fifo => 0,
            _ => self.header.get(Word::LARGEST).max(len).saturating_add(self.compaction_lead()),
        };
        let plain =
            self.header.dirty_entries() == 0 && self.header.entries() < self.superblock.max_entries;
        self.free_bytes().checked_sub(reserve.saturating_add(len)).filter(|_| plain)
    }

    /// Whether [`Self::make_room`] would have nothing to do.
    #[inline]
    pub(super) fn has_room(self, demand: &Demand<'_>) -> bool {
        let goal = self.goal(demand);
        self.meets(goal) && self.compaction_target(goal).is_none() && self.admits(demand)
    }

    /// Whether the commit may go ahead once it has its bytes.
    pub(super) fn is_within_limits(self, demand: &Demand<'_>) -> bool {
        self.header.entries() <= self.goal(demand).entries && self.admits(demand)
    }

    pub(super) fn make_room(self, demand: &Demand<'_>) -> Result<()> {
        self.require_admission(demand)?;
        // Before any eviction, so that a full disk costs no entries.
        self.allocate_for(demand.bytes)?;
        let goal = self.goal(demand);
        let budget = (BUDGET_FACTOR * demand.largest.max(self.mean_len())).max(LEAST_BUDGET);
        if let Some(target) = self.compaction_target(goal) {
            self.compact(goal, demand.subject, target, budget)?;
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
        if self.header.live_bytes() + free <= self.superblock.capacity {
            self.tidy_while(Subject::Nothing, |_| self.free_bytes() < free)?;
        }
        let cause = "the ring is too full for policy `none`, which needs free room to move and \
                     remove entries; resize the cache first";
        if self.free_bytes() < free { Err(Error::unsupported(cause)) } else { Ok(()) }
    }

    pub(super) fn mean_len(self) -> u64 {
        let tally = self.header.tally();
        tally.bytes / tally.entries.max(1)
    }

    #[inline]
    fn largest(self, demand: &Demand<'_>) -> u64 {
        self.header.get(Word::LARGEST).min(self.superblock.capacity).max(demand.largest)
    }

    #[inline]
    fn pinned_reserve(self, largest: u64) -> u64 {
        largest + self.superblock.capacity / PINNED_SLACK_DIVISOR
    }

    /// The longest record that may be pinned, if any is or will be.
    #[inline]
    fn largest_pinned(self, demand: &Demand<'_>) -> Option<u64> {
        let largest = self.largest(demand);
        match self.header.policy() {
            Policy::None => Some(largest),
            _ if self.header.dirty_entries() + demand.added.dirty_entries == 0 => None,
            policy => {
                let payload = entry_limit(self.superblock.capacity, policy, true);
                Some(largest.min(payload + Header::MAX_OVERHEAD))
            }
        }
    }

    /// Whether the commit fits beside what is pinned, and leaves room for a later removal.
    #[inline]
    fn admits(self, demand: &Demand<'_>) -> bool {
        let Some(largest) = self.largest_pinned(demand) else { return true };
        let room = self.superblock.capacity.saturating_sub(self.pinned_reserve(largest));
        let tally = self.header.tally();
        let (entries, bytes) = self.pinned(tally);
        let (_, bytes_after) = self.pinned(tally - demand.removed + demand.added);
        if demand.largest == 0 {
            return bytes + demand.bytes + largest <= self.superblock.capacity;
        }
        bytes + demand.bytes <= room
            && bytes_after + largest_removal(largest) <= room
            && entries + demand.growth() <= self.superblock.max_entries.max(entries)
    }

    fn require_admission(self, demand: &Demand<'_>) -> Result<()> {
        if self.admits(demand) {
            return Ok(());
        }
        // One lap finds what has expired, and whether the reserve is for a record that is gone.
        let largest = self.largest(&Demand::default());
        let reserve_may_shrink = largest > self.superblock.capacity / PINNED_SLACK_DIVISOR
            && self.dead_bytes() >= largest;
        if self.header.policy() == Policy::None && self.may_hold_expired() || reserve_may_shrink {
            self.begin_lap();
            self.tidy_while(demand.subject, |_| !self.admits(demand))?;
        }
        if self.admits(demand) { Ok(()) } else { Err(self.full().into()) }
    }

    pub(super) fn full(self) -> ErrorKind {
        if self.header.policy() == Policy::None { ErrorKind::Full } else { ErrorKind::FullOfDirty }
    }

    #[inline]
    fn goal(self, demand: &Demand<'_>) -> Goal {
        let (capacity, policy) = (self.superblock.capacity, self.header.policy());
        let live = self.header.live_bytes();
        let spare = capacity.saturating_sub(live + demand.bytes);
        let roomy = policy != Policy::Fifo && live * 100 <= capacity * KEEP_ALL_PERCENT;
        let largest = self.largest(demand);
        let reserve = match self.largest_pinned(demand) {
            // Removals may use the slack, which `admits` has then allowed for.
            Some(largest) => {
                let (_, pinned) = self.pinned(self.header.tally());
                self.pinned_reserve(largest).min(capacity.saturating_sub(pinned + demand.bytes))
            }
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
    pub(super) fn meets(self, goal: Goal) -> bool {
        self.free_bytes() >= goal.free && self.header.entries() <= goal.entries
    }

    #[inline]
    pub(super) fn batch_bytes(self) -> u64 {
        (self.superblock.capacity / BATCH_DIVISOR).min(BATCH_BYTES)
    }

    /// The goal and a batch more, so that the next puts find room waiting.
    pub(super) fn with_batch(self, goal: Goal) -> Goal {
        let mut batch = goal;
        if self.free_bytes() < goal.free && !goal.keep_all {
            batch.free += self.batch_bytes();
        }
        if self.header.entries() > goal.entries && self.header.policy() != Policy::None {
            let more = (self.superblock.max_entries / BATCH_DIVISOR).min(BATCH_ENTRIES);
            batch.entries = goal.entries.saturating_sub(more.saturating_sub(1));
        }
        batch
    }
}

/// The longest record that removes a key, given the longest that stores one.
fn largest_removal(largest: u64) -> u64 {
    largest.min(Header::MAX_LEN + MAX_KEY_LEN)
}

pub(in crate::engine) fn is_reclaimable(live: &Live) -> bool {
    has_expired(&live.record.header) && !live.at.slot.is_dirty()
}
