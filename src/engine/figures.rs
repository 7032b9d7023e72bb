//! What the header says of the cache as a whole. None of this takes a lock.

use std::sync::atomic::Ordering::Relaxed;

use super::header::Tally;
use super::{Engine, entry_limit};
use crate::error::{Limit, Result};
use crate::format::{Header, Label, Position};
use crate::sys::clock;
use crate::types::{Policy, Stats};

impl Engine {
    pub fn policy(&self) -> Policy {
        self.header.policy()
    }

    pub fn tally(&self) -> Tally {
        self.header.tally()
    }

    pub fn label(&self) -> Option<Label> {
        self.header.label()
    }

    /// Every write takes this further.
    pub fn head(&self) -> Position {
        self.header.head()
    }

    /// Readers can find every record before this position through the index.
    pub fn indexed_until(&self) -> Position {
        self.header.indexed()
    }

    /// The tail, the indexed part and the head. Every change of an entry moves one of them.
    #[inline]
    pub fn ends(&self) -> [Position; 3] {
        [self.header.tail(), self.header.indexed(), self.header.head()]
    }

    /// Whether a transaction was committed to the log and has not been replayed.
    pub fn needs_replay(&self) -> bool {
        self.header.log().pending_until() > self.header.indexed()
    }

    /// Whether the index holds no half-applied change.
    #[inline]
    pub fn is_settled(&self) -> bool {
        !self.header.journal().is_open() && !self.header.log().replay().is_under_way()
    }

    /// Whether the words that a writer depends on could be true. It is safe to ask during writes.
    #[inline]
    pub fn is_plausible(&self) -> bool {
        let header = &self.header;
        let (tail, indexed, head) = (header.tail(), header.indexed(), header.head());
        tail <= indexed
            && indexed <= head
            && head.is_reachable()
            && head - header.tail() <= self.layout.capacity
            && header.layouts().sequence() <= self.layout.sequence
            && header.log().epoch() != 0
            && header.ranking().sound_policy().is_some()
    }

    /// The number of entries, expired or not, unless a replay is changing it.
    pub fn steady_entries(&self) -> Option<u64> {
        let (before, entries) = (self.header.log().replay(), self.header.entries());
        (!before.is_under_way() && self.header.log().replay() == before).then_some(entries)
    }

    /// Whether any live record may have expired.
    pub fn may_hold_expired(&self) -> bool {
        self.header.bounds().earliest_expiry().is_some_and(|it| it <= clock::now_nanos())
    }

    /// The most bytes of key and value in a clean entry, if need be after growing.
    pub fn max_entry_bytes(&self) -> u64 {
        entry_limit(self.layout.limits.most.capacity, self.policy(), false)
    }

    /// Whether the cache takes an entry of this size, if need be after growing.
    #[inline]
    pub fn check_size(&self, header: &Header) -> Result<()> {
        if !header.kind().has_value() {
            return Ok(());
        }
        let limit = entry_limit(self.layout.limits.most.capacity, self.policy(), header.is_dirty());
        Limit::Entry.check(header.payload_len(), limit)
    }

    pub fn stats(&self) -> Stats {
        let (layout, tally, counts) = (&self.layout, self.tally(), self.header.counters().read());
        let growth_failure = self.header.layouts().growth_failure();
        let privately_damaged = self.local.hints.damaged.load(Relaxed);
        Stats {
            capacity: layout.capacity,
            max_capacity: layout.limits.most.capacity,
            growth_errno: growth_failure.and_then(|it| it.raw_os_error()).unwrap_or(0),
            max_entries: layout.limits.most.max_entries,
            max_entry_bytes: self.max_entry_bytes(),
            file_bytes: layout.end().0,
            policy: self.policy(),
            entries: tally.entries,
            live_bytes: tally.bytes,
            dead_bytes: self.dead_bytes(),
            free_bytes: self.free_bytes(),
            dirty_entries: tally.dirty_entries,
            dirty_bytes: tally.dirty_bytes,
            index_slots: layout.index.slots(),
            puts: counts.puts,
            removals: counts.removals,
            hits: counts.hits,
            misses: counts.misses,
            copied_bytes: counts.copied_bytes,
            laps: counts.written_bytes / layout.capacity,
            recoveries: counts.recoveries,
            damaged_records: self.header.counters().damaged().wrapping_add(privately_damaged),
            evictions: counts.evictions,
        }
    }

    #[inline]
    pub(super) fn free_bytes(&self) -> u64 {
        self.layout.capacity.saturating_sub(self.header.head() - self.header.tail())
    }

    pub(super) fn dead_bytes(&self) -> u64 {
        (self.header.head() - self.header.tail()).saturating_sub(self.header.live_bytes())
    }

    /// The time, or zero if no record has an expiry, which saves reading the clock.
    pub(super) fn time_for_expiry(&self) -> u64 {
        self.header.bounds().earliest_expiry().map_or(0, |_| clock::now_nanos())
    }

    /// Whether an entry, dirty or not, may not be evicted.
    pub(super) fn is_pinned(&self, dirty: bool) -> bool {
        dirty || self.policy() == Policy::None
    }

    pub(super) fn holds_pinned(&self) -> bool {
        self.header.entries() > 0 && self.is_pinned(self.header.dirty_entries() > 0)
    }
}
