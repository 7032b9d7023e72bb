//! Telling when damage has cost a write that a backing store never got.
//!
//! The store still has the older value, so a miss would be answered wrongly. While a damaged entry
//! has its slot, only keys with its tag are in doubt. Once the slot is gone nothing says which key
//! it was, so all are, until a repair accepts the loss.

use super::Engine;
use super::index::{Occupied, SlotNumber};
use crate::error::{Error, Result};
use crate::format::{KeyHash, Position, Word};

pub(super) const LOST_WRITE: &str =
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
    pub(super) fn note_lost_write(&self) {
        self.header.set(Word::DIRTY_LOST, 1);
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
