//! Winning back the space of dead records a few at a time, before any plan calls for it.
//!
//! Usually these steps keep up, and they cost little, as the put would be waiting for memory
//! anyway. They lose no unexpired entry and cannot fail, so no commit depends on them.

use std::sync::atomic::Ordering::Relaxed;

use super::plan::{Demand, LEAST_BUDGET, State};
use crate::engine::Writer;
use crate::engine::log::ring::Step;
use crate::format::{KeyHash, Position};
use crate::types::EvictionReason;

/// About what a put must pass, dead and live, when two thirds of the ring are live.
const STEPS_PER_PUT: usize = 2;
/// The buckets of the records in this many bytes after the tail have been prefetched.
const SCOUT_LEAD: u64 = 1024;

impl Writer<'_> {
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
            let steps = if headroom < batch { 2 * STEPS_PER_PUT } else { STEPS_PER_PUT };
            return self.take_steps(steps, put.bytes, key);
        }
        self.prefetch_record(key);
    }

    #[inline(never)]
    fn take_steps(&mut self, steps: usize, put_len: u64, key: KeyHash) {
        if self.may_fail_to_write(steps as u64 * LEAST_BUDGET + put_len) {
            return;
        }
        let head = self.header.head();
        for taken in 0..steps {
            let tail = self.header.tail();
            if tail >= head {
                break;
            }
            let step = self.ring.step(tail, head);
            if step.end() - tail > LEAST_BUDGET || !self.tidy(step) {
                break;
            }
            if taken == 0 {
                self.prefetch_record(key);
            }
        }
        let scouted =
            Position::from_word(self.local.hints.scouted.load(Relaxed)).max(self.header.tail());
        if scouted - self.header.tail() < SCOUT_LEAD {
            self.local.hints.scouted.store(self.scout(scouted, head).1.to_word(), Relaxed);
        }
    }

    /// Moves the tail past `step`, evicting it only if it has expired. False if it cannot.
    #[inline(always)]
    pub(super) fn tidy(&mut self, step: Step) -> bool {
        match self.live_at(step) {
            None => self.pass(step),
            Some(live) if !live.is_reclaimable() => return self.keep(&live).is_ok(),
            Some(live) if self.hook_allows(&live.record, EvictionReason::Expired) => {
                self.evict(&live, Some(EvictionReason::Expired));
            }
            Some(_) => return false,
        }
        true
    }
}
