//! The three things that can happen to the oldest record: passed, evicted, or kept.

use std::sync::Arc;

use crate::engine::Writer;
use crate::engine::header::Tally;
use crate::engine::locks::wait::Hold;
use crate::engine::log::replay::Live;
use crate::engine::log::ring::Step;
use crate::error::Result;
use crate::format::{Header, Position, Record, Slot, Usage, Word};
use crate::types::{Eviction, EvictionReason, Verdict};

pub(crate) type EvictionHook = Arc<dyn Fn(&Eviction<'_>) -> Verdict + Send + Sync>;

impl Writer<'_> {
    #[inline(always)]
    pub(in crate::engine) fn live(self, record: Record) -> Option<Live> {
        let at = record.header.kind().has_value().then(|| self.index.locate(&record))??;
        Some(Live { record, at })
    }

    /// Moves the tail past `step`, unless that is a live record.
    #[inline(always)]
    pub(super) fn pass_unless_live(self, step: Step) -> Option<Live> {
        let live = step.record().and_then(|record| self.live(record));
        if live.is_none() {
            if let Step::Gap { start, end } = step {
                self.forget_gap(start, end);
            }
            self.header.set_position(Word::TAIL, step.end());
            self.end_lap_if_due();
        }
        live
    }

    /// Drops the oldest record. False if the hook was asked and vetoed.
    #[inline]
    pub(super) fn evict(self, live: &Live, reason: EvictionReason, ask: bool) -> bool {
        if ask && !self.hook_allows(&live.record, reason) {
            return false;
        }
        self.unlink(live, live.record.end());
        self.count_eviction(reason);
        self.spend_complete_sample();
        self.end_lap_if_due();
        true
    }

    #[inline]
    pub fn count_eviction(self, reason: EvictionReason) {
        self.header.add(Word::EVICTIONS.plus(reason as usize), 1);
    }

    /// Asks the hook. Nothing is half-changed meanwhile, so it may read, and it may panic.
    #[inline]
    pub fn hook_allows(self, record: &Record, reason: EvictionReason) -> bool {
        let Some(hook) = self.hook else { return true };
        let Some((key, value)) = self.frozen().borrow(record) else {
            self.count_damage();
            return true;
        };
        let _holding = self.holding(Hold::Exclusive);
        hook(&Eviction::new(key, value, self.metadata(record), reason)) == Verdict::Evict
    }

    /// Copies the oldest record to the head. False if there is no room to.
    #[inline(always)]
    pub(super) fn keep(self, live: &Live, usage: Usage) -> Result<bool> {
        let Live { record: original, at } = live;
        if self.free_bytes() < original.len() {
            return Ok(false);
        }
        // Recovery would take a damaged copy for the end of the log.
        if self.frozen().borrow(original).is_none() {
            self.drop_damaged(live);
            return Ok(true);
        }
        self.prepare_to_write(original.len())?;
        let dirty = at.slot.is_dirty();
        let header = original.header.for_copy(dirty);
        let copy = self.place(header, original.hash, self.header.head());
        self.ring.write_copy(&copy, original);
        self.header.set_position(Word::HEAD, copy.end());
        self.widen_bounds(&header);
        // The slot must lead to the copy before the tail passes the original. A kill in between
        // leaves a dead record at the tail, so this needs no journal.
        let slot = Slot::new(copy.hash, copy.position, usage);
        self.index.set(at.number, slot.one_of_several(at.slot.is_one_of_several()).dirty(dirty));
        self.header.set_position(Word::INDEXED, copy.end());
        self.header.set_position(Word::TAIL, original.end());
        self.header.add(Word::COPIED_BYTES, copy.len());
        self.end_lap_if_due();
        Ok(true)
    }

    #[cold]
    fn drop_damaged(self, live: &Live) {
        self.count_damage();
        if live.at.slot.is_dirty() {
            self.note_lost_write();
        }
        self.unlink(live, live.record.end());
    }

    /// Empties the slots that point into damage. Their keys are unreadable, so it takes a sweep.
    #[cold]
    fn forget_gap(self, start: Position, end: Position) {
        self.count_damage();
        if self.index.occupied_from(0).any(|at| at.slot.position(start) < end) {
            self.recount();
        }
    }

    /// Empties every slot that leads to no record, and counts the rest afresh.
    #[cold]
    pub(super) fn recount(self) {
        let mut tally = Tally::default();
        for at in self.index.occupied_from(0) {
            let record = self.pointed_at(at, self.header.tail()).ok().flatten();
            match record.filter(|record| record.end() <= self.header.head()) {
                Some(record)
                    if self.index.locate(&record).map(|it| it.number) == Some(at.number) =>
                {
                    tally = tally + Live { record, at }.tally();
                }
                _ => {
                    if at.slot.is_dirty() && self.header.dirty_entries() > 0 {
                        self.note_lost_write();
                    }
                    self.index.set(at.number, Slot::EMPTY);
                }
            }
        }
        self.header.set_tally_at(Word::TALLY, tally);
    }

    /// Makes the bounds on size and expiry cover a record.
    ///
    /// Bounds cannot be narrowed when a record goes, so each has a successor that covers only
    /// what was written this lap, and takes its place once the tail has passed all the rest.
    #[inline]
    pub(in crate::engine) fn widen_bounds(self, header: &Header) {
        for word in [Word::LARGEST, Word::LARGEST_NEXT] {
            if header.record_len() > self.header.get(word) {
                self.header.set(word, header.record_len());
            }
        }
        for word in [Word::EARLIEST, Word::EARLIEST_NEXT] {
            if header.expiry() != 0 && header.expiry() < self.header.get(word) {
                self.header.set(word, header.expiry());
            }
        }
    }

    #[inline]
    fn end_lap_if_due(self) {
        if self.header.tail() >= self.header.position(Word::LAP_END) {
            self.header.set(Word::LARGEST, self.header.get(Word::LARGEST_NEXT));
            self.header.set(Word::EARLIEST, self.header.get(Word::EARLIEST_NEXT));
            self.begin_lap();
        }
    }

    pub(in crate::engine) fn begin_lap(self) {
        self.header.set_position(Word::LAP_END, self.header.head());
        self.header.set(Word::LARGEST_NEXT, 0);
        self.header.set(Word::EARLIEST_NEXT, u64::MAX);
    }
}
