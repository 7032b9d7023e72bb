//! Winning back the space of dead records, without evicting live ones.
//!
//! Copying frees nothing, so crossing a long run of live records must start well before the ring
//! is full. Compaction keeps a *lead* of free bytes for that. Usually a few steps with each put
//! are enough, and they cost little, as the put would be waiting for memory anyway. If the lead
//! is lost, each put spends a whole budget.

use std::sync::atomic::Ordering::Relaxed;

use super::room::{BUDGET_FACTOR, Goal, LEAST_BUDGET, Subject, is_reclaimable};
use crate::engine::Writer;
use crate::engine::log::replay::GROUP;
use crate::engine::log::ring::Step;
use crate::error::Result;
use crate::format::{KeyHash, Position};
use crate::types::{EvictionReason, Policy};

/// Above this share of the ring live, compaction would cost more than the entries that it saves.
const COMPACT_PERCENT: u64 = 80;
/// The lead is this share of the dead bytes.
const LEAD_DIVISOR: u64 = 4;
/// About what a put must pass, dead and live, when two thirds of the ring are live.
const STEPS_PER_PUT: usize = 2;
/// The buckets of the records in this many bytes after the tail have been prefetched.
const SCOUT_LEAD: u64 = 1024;

impl Writer<'_> {
    #[inline]
    pub(super) fn compaction_lead(self) -> u64 {
        self.dead_bytes() / LEAD_DIVISOR
    }

    #[inline]
    fn is_worth_compacting(self) -> bool {
        self.header.policy() != Policy::Fifo
            && self.header.live_bytes() * 100 <= self.superblock.capacity * COMPACT_PERCENT
    }

    /// Takes a few steps while a put waits for its key's bucket, and then for its old record.
    ///
    /// They start two batches before `headroom` runs out, and double in the second. A put that
    /// follows a sync takes none, since a record that is alone is synced with one flush.
    #[inline]
    pub(super) fn compact_meanwhile(self, headroom: u64, key: KeyHash) -> Result<()> {
        let batch = self.batch_bytes();
        if headroom < 2 * batch
            && self.compaction_lead() >= 2 * batch
            && self.is_worth_compacting()
            && !self.has_just_synced()
        {
            return self
                .take_steps(if headroom < batch { 2 * STEPS_PER_PUT } else { STEPS_PER_PUT }, key);
        }
        self.prefetch_record(key);
        Ok(())
    }

    #[inline(never)]
    fn take_steps(self, steps: usize, key: KeyHash) -> Result<()> {
        let head = self.header.head();
        for taken in 0..steps {
            let tail = self.header.tail();
            if tail >= head {
                break;
            }
            let step = self.ring.step(tail, head);
            if step.end() - tail > LEAST_BUDGET || !self.tidy(step, Subject::Nothing)? {
                break;
            }
            if taken == 0 {
                self.prefetch_record(key);
            }
        }
        let scouted = Position::from_word(self.hints.scouted.load(Relaxed)).max(self.header.tail());
        if scouted - self.header.tail() < SCOUT_LEAD {
            self.hints.scouted.store(self.scout(scouted, head).to_word(), Relaxed);
        }
        Ok(())
    }

    /// Prefetches the buckets of a group of records for later puts. Returns where it ends.
    #[inline(never)]
    fn scout(self, mut position: Position, head: Position) -> Position {
        let (mut keys, mut count) = ([KeyHash(0); GROUP], 0);
        while count < GROUP
            && position < head
            && let Some((key, len)) = self.ring.glimpse(position)
        {
            self.ring.prefetch(position + GROUP as u64 * len);
            (keys[count], count, position) = (key, count + 1, position + len);
        }
        keys[..count].iter().for_each(|&key| self.index.prefetch(key));
        position
    }

    /// The free bytes that compaction should reach, if it is due.
    #[inline]
    pub(super) fn compaction_target(self, goal: Goal) -> Option<u64> {
        let target = goal.free + self.compaction_lead();
        let due = self.free_bytes() < target && target > goal.free;
        (due && (goal.keep_all || self.is_worth_compacting())).then_some(target)
    }

    pub(super) fn compact(
        self,
        goal: Goal,
        subject: Subject<'_>,
        target: u64,
        mut budget: u64,
    ) -> Result<()> {
        if goal.keep_all {
            // Fast enough to cross every live record before the free space runs out.
            let size = budget / BUDGET_FACTOR;
            let puts_left = self.free_bytes().saturating_sub(goal.free) / size;
            budget = budget.max(self.header.live_bytes() / (puts_left + BUDGET_FACTOR));
        }
        let target = target + self.batch_bytes().min(self.compaction_lead());
        self.tidy_while(subject, |copied| self.free_bytes() < target && copied < budget)
    }

    /// Advances the tail by up to a lap. `wanted` is told the bytes copied so far.
    pub(super) fn tidy_while(
        self,
        subject: Subject<'_>,
        wanted: impl Fn(u64) -> bool,
    ) -> Result<()> {
        let head = self.header.head();
        for step in self.scan_ahead(self.header.tail(), head) {
            if !wanted(self.header.head() - head) || !self.tidy(step, subject)? {
                break;
            }
        }
        Ok(())
    }

    /// Moves the tail past `step`, evicting it only if it has expired. False if it cannot.
    #[inline(always)]
    fn tidy(self, step: Step, subject: Subject<'_>) -> Result<bool> {
        match self.pass_unless_live(step) {
            None => Ok(true),
            Some(live) if is_reclaimable(&live) => {
                Ok(self.evict(&live, EvictionReason::Expired, !subject.discards(live.record.hash)))
            }
            Some(live) => self.keep(&live, live.at.slot.usage()),
        }
    }
}
