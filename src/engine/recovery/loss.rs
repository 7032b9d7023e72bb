//! Telling when damage has cost a write that a backing store never got.
//!
//! The store still has the older value, so a miss would be answered wrongly. While a damaged entry
//! has its slot, only keys with its tag are in doubt. Once the slot is gone nothing says which key
//! it was, so all are, until a repair accepts the loss.
//!
//! A slot that has been wiped shows only in the tally, which then counts more dirty entries than
//! the log and the index lead to. Comparing them is too slow for a get, so write-back does it.

use std::collections::HashSet;

use super::survey::Run;
use crate::engine::header::Tally;
use crate::engine::index::buckets::{Occupied, SlotNumber};
use crate::engine::log::replay::Live;
use crate::engine::log::ring::Step;
use crate::engine::{Engine, Writer};
use crate::error::{Error, Result};
use crate::format::{Kind, Position};

pub(in crate::engine) const LOST_WRITE: &str =
    "a dirty or pinned entry is unreadable, so a write is lost";
pub(in crate::engine) const LOST_VALUE: &str =
    "a dirty value fails its checksum, so a write is lost unless its key is written again";

/// Fails if the caller has found a loss, or one has been noted.
pub(in crate::engine) fn require_none(engine: &Engine, has_found_one: bool) -> Result<()> {
    if has_found_one || engine.header.dirty().has_lost_a_write() {
        return Err(Error::damaged(LOST_WRITE));
    }
    Ok(())
}

pub(in crate::engine) fn is_dirty_with_no_record(engine: &Engine, number: SlotNumber) -> bool {
    loop {
        let tail = engine.header.tail();
        let at = Occupied { number, slot: engine.index.get(number) };
        if !at.slot.is_dirty() {
            return false;
        }
        if let Ok(record) = engine.pointed_at(at, tail) {
            return record.is_none();
        }
    }
}

impl Writer<'_> {
    /// Comes before the entry's slot goes, since readers look at the slots first.
    #[cold]
    pub(in crate::engine) fn note_lost_write(&self) {
        self.header.dirty().note_lost_write();
        // Later records can hide the damage from a rebuild. A failure here fails the next sync.
        let _ = self.sync_header();
    }

    /// Fails if any write is lost. It reads the log from the oldest dirty entry on, and checks the
    /// values of those before `written_until`, so it is quick after a write-back.
    pub fn require_no_lost_write(&self, written_until: Position) -> Result<()> {
        let recorded = self.header.tally();
        if recorded.dirty_entries == 0 {
            return require_none(self, false);
        }
        // The first is a hint, which may be damaged too.
        for from in [self.oldest_dirty(), self.header.tail()] {
            let (mut found, mut damaged) = (Tally::default(), false);
            let entries =
                self.scan_ahead(from, self.header.head()).filter_map(|it| self.live_at(it));
            for live in entries.filter(Live::is_dirty) {
                found = found + live.tally();
                damaged |=
                    live.record.position < written_until && !self.ring.is_intact(&live.record);
            }
            if found.dirty_entries >= recorded.dirty_entries {
                return require_none(self, damaged);
            }
        }
        if !self.index.occupied().any(|at| is_dirty_with_no_record(self, at.number)) {
            self.recount();
            return require_none(self, false);
        }
        require_none(self, true)
    }

    /// Follows the rebuild of a damaged run. `had_dirty` is what the old tally said, which reached
    /// the disk with the mark.
    #[cold]
    pub(super) fn account_for_damage(&self, run: &Run, had_dirty: bool) {
        let mut torn_and_unwritten = HashSet::new();
        for record in self.ring.scan(self.header.tail(), run.head).filter_map(Step::record) {
            if record.header.kind() == Kind::Clear {
                torn_and_unwritten.clear();
            } else if record.header.is_dirty() && run.torn.binary_search(&record.position).is_ok() {
                torn_and_unwritten.insert(record.hash);
            } else {
                torn_and_unwritten.remove(&record.hash);
            }
            // It was trusted for being dirty, but has been written back and so may go.
            let doubtful = self.live(record).filter(|_| record.position < run.whole_from);
            if let Some(live) = doubtful.filter(|live| !self.is_pinned(live.is_dirty())) {
                self.unlink(&live, self.header.tail());
            }
        }
        let has_gap = run.whole_from > self.header.tail();
        let is_write_back = had_dirty || self.header.dirty_entries() > 0;
        if (has_gap && is_write_back) || !torn_and_unwritten.is_empty() {
            self.note_lost_write();
        }
    }
}
