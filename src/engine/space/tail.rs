//! The three things that can happen to the oldest record: passed, evicted, or kept.

use crate::engine::Writer;
use crate::engine::locks::wait::Hold;
use crate::engine::log::replay::Live;
use crate::engine::log::ring::Step;
use crate::error::{Error, Result};
use crate::format::{Record, Slot, Word};
use crate::types::{Eviction, EvictionReason, Verdict};

impl Writer<'_> {
    /// Moves the tail past garbage.
    #[inline(always)]
    pub(in crate::engine) fn pass(&mut self, step: Step) {
        if let Step::Gap { start, end } = step {
            self.forget_gap(start, end);
        }
        self.header.set_position(Word::TAIL, step.end());
        self.end_lap_if_due();
    }

    /// Drops the oldest entry, which the hook has let go.
    #[inline]
    pub(in crate::engine) fn evict(&mut self, live: &Live, reason: Option<EvictionReason>) {
        self.unlink(live, live.record.end());
        if matches!(reason, Some(EvictionReason::Space | EvictionReason::Entries)) {
            self.note_eviction(live);
        }
        reason.inspect(|&reason| self.count_eviction(reason));
        self.end_lap_if_due();
    }

    #[inline]
    pub(in crate::engine) fn count_eviction(&self, reason: EvictionReason) {
        self.header.add(Word::EVICTIONS.plus(reason as usize), 1);
    }

    /// Asks the hook. Nothing is half-changed meanwhile, so it may read, and it may panic.
    #[inline]
    pub(in crate::engine) fn hook_allows(&self, record: &Record, reason: EvictionReason) -> bool {
        let Some(hook) = self.hook else { return true };
        let Some((key, value)) = self.frozen().borrow(record) else {
            self.count_damage();
            return true;
        };
        let _holding = self.holding(Hold::Exclusive);
        hook(&Eviction::new(key, value, self.metadata(record), reason)) == Verdict::Evict
    }

    /// Copies the oldest entry to the head.
    #[inline(always)]
    pub(super) fn keep(&mut self, live: &Live) -> Result<()> {
        let Live { record: original, at } = live;
        if self.free_bytes() < original.len() {
            return Err(Error::damaged("no room to move an entry"));
        }
        // Recovery would take a damaged copy for the end of the log.
        if self.frozen().borrow(original).is_none() {
            self.drop_damaged(live);
            return Ok(());
        }
        self.prepare_to_write(original.len())?;
        let dirty = live.is_dirty();
        let header = original.header.for_copy(dirty);
        let copy = self.place(header, original.hash, self.header.head());
        self.ring.copy_body(&copy, &self.ring, original);
        self.ring.write_header(&copy);
        self.header.set_position(Word::HEAD, copy.end());
        self.widen_bounds(&copy);
        // The slot must lead to the copy before the tail passes the original. A kill in between
        // leaves a dead record at the tail, so this needs no journal.
        let slot = Slot::new(copy.hash, copy.position, self.index.get(at.number).usage());
        let slot = slot.one_of_several(at.slot.is_one_of_several()).dirty(dirty);
        self.change_twin(original, slot);
        self.index.set(at.number, slot);
        self.header.set_position(Word::INDEXED, copy.end());
        self.header.set_position(Word::TAIL, original.end());
        self.header.add(Word::COPIED_BYTES, copy.len());
        self.end_lap_if_due();
        Ok(())
    }

    #[cold]
    fn drop_damaged(&mut self, live: &Live) {
        self.count_damage();
        if live.is_dirty() {
            self.note_lost_write();
        }
        self.unlink(live, live.record.end());
    }
}
