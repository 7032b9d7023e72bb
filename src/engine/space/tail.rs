//! The one loop that moves the tail, and the three things that it can do with the oldest record.

use crate::engine::Writer;
use crate::engine::locks::wait::{Hold, HoldNote};
use crate::engine::log::replay::Live;
use crate::engine::log::ring::Step;
use crate::error::{Error, Result};
use crate::format::{Record, Slot};
use crate::types::{Eviction, EvictionReason, Verdict};

/// What becomes of the oldest entry.
#[derive(Clone, Copy)]
pub(in crate::engine) enum Action {
    Move,
    /// With no reason it is not counted, as for an entry that is being removed anyway.
    Evict(Option<EvictionReason>),
    Stop,
}

/// A goal for the tail, with its budget.
pub(in crate::engine) trait TailGoal {
    /// Whether the goal is met or the budget spent. It is asked before each record.
    fn is_over(&self, _writer: &Writer<'_>) -> bool {
        false
    }

    /// Hears that so many dead bytes are passed.
    fn pass(&mut self, _len: u64) {}

    /// An entry may be evicted only once the hook has let it go.
    fn meet(&mut self, writer: &Writer<'_>, oldest: &Live) -> Result<Action>;
}

impl Writer<'_> {
    /// Takes the tail along `steps`, which start at it, until `goal` says that it may stop.
    #[inline(always)]
    pub(in crate::engine) fn move_tail(
        &mut self,
        mut steps: impl Iterator<Item = Step>,
        goal: &mut impl TailGoal,
    ) -> Result<()> {
        while !goal.is_over(self)
            && let Some(step) = steps.next()
        {
            if let Some(oldest) = self.live_at(step) {
                match goal.meet(self, &oldest)? {
                    Action::Move => self.move_to_head(&oldest)?,
                    Action::Evict(reason) => self.evict(&oldest, reason),
                    Action::Stop => break,
                }
            } else {
                goal.pass(step.end() - step.start());
                self.pass(step);
            }
            self.header.bounds().end_lap_if_due();
        }
        Ok(())
    }

    /// Asks the hook. Nothing is half-changed meanwhile, so the hook may read, and may panic.
    #[inline]
    pub(in crate::engine) fn hook_allows(&self, record: &Record, reason: EvictionReason) -> bool {
        let Some(hook) = self.hook else { return true };
        let Some((key, value)) = self.frozen().borrow(record) else {
            self.count_damage();
            return true;
        };
        let _note = HoldNote::new(self, Hold::Exclusive);
        hook(&Eviction::new(key, value, self.metadata(record), reason)) == Verdict::Evict
    }

    #[inline(always)]
    fn pass(&mut self, garbage: Step) {
        if let Step::Gap { start, end } = garbage {
            self.forget_gap(start, end);
        }
        self.header.log().set_tail(garbage.end());
    }

    #[inline]
    fn evict(&mut self, oldest: &Live, reason: Option<EvictionReason>) {
        self.unlink(oldest, oldest.record.end());
        if matches!(reason, Some(EvictionReason::Space | EvictionReason::Entries)) {
            super::policy::note_eviction(self, oldest);
        }
        if let Some(reason) = reason {
            self.header.counters().count_eviction(reason);
        }
    }

    #[inline(always)]
    fn move_to_head(&mut self, oldest: &Live) -> Result<()> {
        let Live { record: original, at } = oldest;
        if self.free_bytes() < original.len() {
            return Err(Error::damaged("no room to move an entry"));
        }
        // Recovery would take a damaged copy for the end of the log.
        if self.frozen().borrow(original).is_none() {
            self.drop_damaged(oldest);
            return Ok(());
        }
        self.prepare_to_write(original.len())?;
        let (log, dirty) = (self.header.log(), oldest.is_dirty());
        let copy = self.place(original.header.for_copy(dirty), original.hash, self.header.head());
        self.ring.copy_body(&copy, &self.ring, original);
        self.ring.write_header(&copy);
        log.set_head(copy.end());
        self.header.bounds().widen(&copy);
        // The slot must lead to the copy before the tail passes the original. A kill in between
        // leaves a dead record at the tail, so this needs no journal.
        let slot = Slot::new(copy.hash, copy.position, self.index.get(at.number).usage());
        let slot = slot.one_of_several(at.slot.is_one_of_several()).dirty(dirty);
        self.change_twin(original, slot);
        self.index.set(at.number, slot);
        log.set_indexed(copy.end());
        log.set_tail(original.end());
        self.header.counters().count_copied(copy.len());
        Ok(())
    }

    #[cold]
    fn drop_damaged(&mut self, oldest: &Live) {
        self.count_damage();
        if oldest.is_dirty() {
            self.note_lost_write();
        }
        self.unlink(oldest, oldest.record.end());
    }
}
