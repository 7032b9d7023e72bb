//! Telling when damage has cost a write that a backing store never got.
//!
//! The store still has the older value, so a miss would be answered wrongly. While a damaged entry
//! has its slot, only keys with its tag are in doubt. Once the slot is gone nothing says which key
//! it was, so all are, until a repair accepts the loss.

use std::collections::HashSet;

use super::recover::Run;
use crate::engine::index::buckets::{Occupied, SlotNumber};
use crate::engine::log::ring::Step;
use crate::engine::{Engine, Writer};
use crate::error::{Error, Result};
use crate::format::{KeyHash, Kind, Position, Word};

pub(in crate::engine) const LOST_WRITE: &str =
    "a dirty entry is unreadable, so a write that the store never got is lost";

impl Engine {
    /// Fails if a key that is not in the cache may be stale in the store.
    pub fn require_store_has_newest(&self, key: KeyHash) -> Result<()> {
        let has_no_record = |at: Occupied| self.is_dirty_and_damaged(at.number, false);
        self.require_no_loss(self.index.matches(key).any(has_no_record))
    }

    /// Fails if any write is lost. It is quick if no dirty entry lies before `written_until`.
    pub fn require_no_lost_write(&self, written_until: Position) -> Result<()> {
        let is_damaged = |at: Occupied| self.is_dirty_and_damaged(at.number, true);
        self.require_no_loss(
            self.header.dirty_entries() > 0
                && self.oldest_dirty() < written_until
                && self.index.occupied_from(0).any(is_damaged),
        )
    }

    /// Call it before the slot goes, since readers look at the slots first.
    #[cold]
    pub(in crate::engine) fn note_lost_write(&self) {
        self.header.set(Word::DIRTY_LOST, 1);
        // Later records can hide the damage from a rebuild. A failure here fails the next sync.
        let _ = self.sync_header();
    }

    fn require_no_loss(&self, found_in_index: bool) -> Result<()> {
        match found_in_index || self.header.get(Word::DIRTY_LOST) != 0 {
            true => Err(Error::damaged(LOST_WRITE)),
            false => Ok(()),
        }
    }

    fn is_dirty_and_damaged(&self, number: SlotNumber, in_its_value_too: bool) -> bool {
        loop {
            let tail = self.header.tail();
            let at = Occupied { number, slot: self.index.get(number) };
            if !at.slot.is_dirty() {
                return false;
            }
            let Ok(record) = self.pointed_at(at, tail) else { continue };
            let Some(record) = record else { return true };
            let damaged = in_its_value_too && !self.ring.is_intact(&record);
            if !self.has_passed(record.position) {
                return damaged;
            }
        }
    }
}

impl Writer<'_> {
    /// Follows the rebuild of a damaged run. `had_dirty` is what the old tally said, which reached
    /// the disk with the mark.
    #[cold]
    pub(super) fn account_for_damage(self, run: &Run, had_dirty: bool) {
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
            if let Some(live) = doubtful.filter(|live| self.pinned(live.tally()).0 == 0) {
                self.unlink(&live, self.header.tail());
            }
        }
        let has_gap = run.whole_from > self.header.tail();
        let is_write_back = had_dirty || self.header.dirty_entries() > 0;
        if has_gap && is_write_back || !torn_and_unwritten.is_empty() {
            self.note_lost_write();
        }
    }
}
