//! Mending the index and the header's words where a writer finds that they disagree.

use crate::engine::header::Tally;
use crate::engine::index::buckets::SlotNumber;
use crate::engine::log::replay::Live;
use crate::engine::{Bookkeeper, Writer};
use crate::format::{Position, Record, Slot, WORD_LEN};

impl Bookkeeper<'_> {
    /// The tail, unless damage has moved it past records that the index still leads to.
    pub(super) fn oldest_indexed(&self) -> Position {
        let earliest = self.header.head().back(self.layout.capacity / WORD_LEN * WORD_LEN);
        let tail = self.header.tail();
        let positions = self.index.occupied().map(|at| at.slot.position(earliest));
        positions
            .filter(|&it| {
                it < tail && self.ring.record(it).is_some_and(|it| self.live(it).is_some())
            })
            .fold(tail, Position::min)
    }
}

impl Writer<'_> {
    /// For a log that is shorter than its live entries. Left alone, a damaged tail would get into
    /// the next record and the next mark, and let the head overwrite what it has jumped.
    #[cold]
    pub(super) fn mend_tail_or_tally(&self) {
        self.count_damage();
        self.header.log().set_tail(self.oldest_indexed());
        self.recount();
    }

    /// Empties the slots that point into damage. Their keys are unreadable, so it takes a sweep.
    #[cold]
    pub(in crate::engine) fn forget_gap(&self, start: Position, end: Position) {
        self.count_damage();
        if self.index.occupied().any(|at| at.slot.position(start) < end) {
            self.recount();
        }
    }

    /// Empties every slot that leads to no record, and counts the rest afresh.
    #[cold]
    pub(in crate::engine) fn recount(&self) {
        let (recorded, mut tally) = (self.header.tally(), Tally::default());
        self.restart_backfill();
        for at in self.index.occupied() {
            let record = self.pointed_at(at, self.header.tail()).ok().flatten();
            match record.filter(|record| record.end() <= self.header.head()) {
                Some(record)
                    if self.index.locate(&record).map(|it| it.number) == Some(at.number) =>
                {
                    tally = tally + Live { record, at }.tally();
                }
                _ => {
                    if at.slot.is_dirty() && recorded.dirty_entries > 0 {
                        self.note_lost_write();
                    }
                    self.index.set(at.number, Slot::EMPTY);
                }
            }
        }
        if tally.lacks_dirty_of(recorded) {
            self.note_lost_write();
        }
        self.header.journal().restart_from(tally);
    }

    /// For a record that finds no empty slot, which takes damage. If none can be freed it goes
    /// without, and if it is pinned that is a lost write.
    #[cold]
    pub(in crate::engine) fn last_resort_slot(&self, record: &Record) -> Option<SlotNumber> {
        self.count_damage();
        if self.header.entries() < self.index.slots() {
            self.recount();
        }
        let number = self.index.reserve(record.hash);
        if number.is_none() && self.is_pinned(record.header.is_dirty()) {
            self.note_lost_write();
        }
        number
    }
}
