//! Moving the tail with no loss of an unexpired entry.
//!
//! Growth and purges do that towards a goal of their own. Each put also takes a few steps, before
//! any plan calls for them. Usually those keep up, and they cost little, as the put would be waiting
//! for memory anyway. They cannot fail, so no commit depends on them.

use std::sync::atomic::Ordering::Relaxed;

use super::state::{Demand, LEAST_BUDGET, State};
use super::tail::{Action, TailGoal};
use crate::engine::Writer;
use crate::engine::log::replay::Live;
use crate::error::Result;
use crate::format::{KeyHash, Position};
use crate::types::{EvictionReason, Policy};

/// About what a put must pass, dead and live, when two thirds of the ring are live.
const STEPS_PER_PUT: usize = 2;
/// The buckets of the records in this many bytes after the tail have been prefetched.
const SCOUT_LEAD: u64 = 1024;

pub(super) struct Compaction {
    /// The free bytes to reach.
    pub goal: u64,
    /// The bytes that may still be copied. With none, the tail stops at the next entry.
    pub budget: u64,
    /// Otherwise an expired entry is like any other.
    pub evicts_expired: bool,
    /// A key that is being removed, whose entries are no eviction for the hook or the statistics.
    pub removed: Option<KeyHash>,
}

impl TailGoal for Compaction {
    #[inline(always)]
    fn is_over(&self, writer: &Writer<'_>) -> bool {
        writer.free_bytes() >= self.goal || (!self.evicts_expired && writer.dead_bytes() == 0)
    }

    #[inline(always)]
    fn meet(&mut self, writer: &Writer<'_>, oldest: &Live) -> Result<Action> {
        let (len, reason) = (oldest.record.len(), EvictionReason::Expired);
        if self.evicts_expired && oldest.is_reclaimable() {
            if self.removed == Some(oldest.record.hash) {
                return Ok(Action::Evict(None));
            }
            if writer.hook_allows(&oldest.record, reason) {
                return Ok(Action::Evict(Some(reason)));
            }
        }
        let keeps_its_place = writer.policy_for_room() == Policy::Fifo && !oldest.is_dirty();
        if self.budget == 0 || len > writer.free_bytes() || keeps_its_place {
            return Ok(Action::Stop);
        }
        self.budget = self.budget.saturating_sub(len);
        Ok(Action::Move)
    }
}

impl Writer<'_> {
    /// Takes the tail no further than `end`.
    pub(super) fn compact(&mut self, end: Position, compaction: &mut Compaction) -> Result<()> {
        self.move_tail(self.engine().scan_ahead(self.header.tail(), end), compaction)
    }

    /// Takes a few steps while a put waits for its key's bucket, and then for its old record.
    ///
    /// They start two batches before `headroom` runs out, and double in the second. A put that
    /// follows a sync takes none, since a record that is alone is synced with one flush.
    #[inline(always)]
    pub(super) fn compact_meanwhile(
        &mut self,
        state: &State,
        put: &Demand,
        headroom: u64,
        key: KeyHash,
    ) {
        let batch = state.batch_bytes();
        if headroom < 2 * batch && state.has_garbage(put) && !self.has_just_synced() {
            let count = if headroom < batch { 2 * STEPS_PER_PUT } else { STEPS_PER_PUT };
            return self.take_steps(count, put.bytes, key);
        }
        self.prefetch_record(key);
    }

    #[inline(never)]
    fn take_steps(&mut self, count: usize, put_len: u64, key: KeyHash) {
        let budget = count as u64 * LEAST_BUDGET;
        if self.may_fail_to_write(budget + put_len) {
            return;
        }
        let (engine, head) = (self.engine(), self.header.head());
        // Finding the buckets of a whole group would cost more than so few steps.
        let mut scan = engine.ring.scan(self.header.tail(), head);
        let steps = (0..count).map_while(|taken| {
            if taken == 1 {
                engine.prefetch_record(key);
            }
            scan.next().filter(|step| step.end() - step.start() <= LEAST_BUDGET)
        });
        let mut compaction =
            Compaction { goal: u64::MAX, budget, evicts_expired: true, removed: None };
        let _ = self.move_tail(steps, &mut compaction);

        let (hint, tail) = (&self.local.hints.scouted, self.header.tail());
        let scouted = Position::from_word(hint.load(Relaxed)).max(tail);
        if scouted - tail < SCOUT_LEAD {
            hint.store(self.scout(scouted, head).1.to_word(), Relaxed);
        }
    }
}
