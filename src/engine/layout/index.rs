//! Filling a larger index, a few records at a time.
//!
//! Readers use the old index until the next is complete. Each write *backfills* the next with the
//! live records of a further stretch of the log. A change to a slot is made to
//! its twin in the next index first, if it has one. Doing either twice does no harm, so whoever
//! takes over from a dead writer goes on from where that one stopped.

use super::UNLIMITED;
use crate::engine::index::buckets::Index;
use crate::engine::log::replay::Live;
use crate::engine::log::ring::Step;
use crate::engine::{Engine, Writer};
use crate::error::Result;
use crate::format::{Layout, Record, Slot};

/// How many records are backfilled together. A write does at least one group, so that few pay for
/// keeping two indexes.
const GROUP: usize = 64;

impl Writer<'_> {
    /// Prepares `budget` bytes of an index for so many entries, and begins to fill it once it is
    /// all there.
    pub(in crate::engine) fn begin_index(&mut self, entries: u64, budget: u64) -> Result<()> {
        let table = self.layout.index.resized(entries, self.layout.end());
        let end = table.extent().end();
        self.require_disk_until(end)?;
        if self.prepare(end, budget)? < end {
            return Ok(());
        }
        self.header.layouts().restart_backfill();
        self.header.layouts().set_paged_in(0);
        self.publish(Layout { next_index: Some(table), ..self.layout.successor() })
    }

    /// Backfills a group of records and at least so many bytes of the log, and switches to the next
    /// index if that completes it.
    pub(in crate::engine) fn backfill(&mut self, bytes: u64) -> Result<()> {
        let Some(next) = &self.engine().next_index else { return Ok(()) };
        let (from, head) = (self.header.layouts().backfilled(), self.header.head());
        let (mut position, mut group) = (from, Vec::with_capacity(GROUP));
        loop {
            // The buckets of a whole group are on their way before the first is needed.
            for step in self.ring.scan(position, head).take(GROUP) {
                position = step.end();
                if let Step::Record(record) = step {
                    self.index.prefetch(record.hash);
                    next.prefetch(record.hash);
                    group.push(record);
                }
            }
            for live in group.drain(..).filter_map(|record| self.live(record)) {
                self.give_twin(next, &live);
            }
            self.header.layouts().set_backfilled(position);
            if position >= head || position - from >= bytes {
                break;
            }
        }
        self.pager().before_backfill(from, self.header.layouts().backfilled());
        match self.layout.next_index {
            Some(table) if self.header.layouts().backfilled() == head => {
                let (old, mut layout) = (self.engine(), self.layout.successor());
                layout.switch_to(table);
                self.publish(layout)?;
                self.blind_readers_of_version_1(old);
                Ok(())
            }
            _ => Ok(()),
        }
    }

    /// For a rebuild, whose log does not fit the index. The new one has twice the room.
    pub(in crate::engine) fn replace_index(&mut self) -> Result<()> {
        let table = self.layout.index.resized(2 * self.layout.index.slots(), self.layout.end());
        let mut layout = self.layout.successor();
        layout.switch_to(table);
        self.require_disk_until(table.extent().end())?;
        // What `forget_later_layouts` has overwritten would fit a longer file or a later layout, so
        // it must be gone from the disk first. A failure is kept for the rebuild's own sync.
        let _ = self.sync_header();
        self.prepare(table.extent().end(), UNLIMITED)?;
        self.publish(layout)
    }

    /// Comes before the slot of `record` is given the content `slot`.
    #[inline(always)]
    pub(in crate::engine) fn change_twin(&self, record: &Record, slot: Slot) {
        if let Some(next) = &self.next_index {
            change_slot_in(next, record, slot);
        }
    }

    /// Follows a kill. An eviction is the one change that is not made again, so the oldest entry may
    /// have lost its twin and stayed.
    pub(in crate::engine) fn restore_oldest_twin(&self) {
        let oldest = self.ring.scan(self.header.tail(), self.header.head()).next();
        if let (Some(next), Some(live)) = (&self.next_index, oldest.and_then(|it| self.live_at(it)))
        {
            self.give_twin(next, &live);
        }
    }

    /// Comes before slots are emptied whose keys are not known.
    pub(in crate::engine) fn restart_backfill(&self) {
        if let Some(next) = &self.next_index {
            self.header.layouts().restart_backfill();
            next.clear();
        }
    }

    #[inline]
    fn give_twin(&self, next: &Index, live: &Live) {
        if next.locate(&live.record).is_some() {
            return;
        }
        match next.reserve(live.record.hash) {
            Some(number) => next.set(number, live.at.slot),
            None => self.count_damage(),
        }
    }

    /// A read-only handle of an earlier release holds no lock by which it could be noticed, and
    /// would go on finding overwritten values through the first index.
    fn blind_readers_of_version_1(&self, old: &Engine) {
        let is_first = old.layout.index == self.superblock.first_layout().index;
        if is_first && self.header.layouts().superblock().is_ok_and(|it| it.was_upgraded) {
            old.index.clear();
        }
    }
}

#[inline(never)]
fn change_slot_in(next: &Index, record: &Record, slot: Slot) {
    if let Some(twin) = next.locate(record) {
        next.set(twin.number, slot);
        if slot.is_empty() {
            next.release(record.hash, twin.number);
        }
    }
}
