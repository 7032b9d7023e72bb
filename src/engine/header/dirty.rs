//! What write-back knows of the dirty entries, beside their totals.

use std::sync::atomic::Ordering::Relaxed;

use super::SharedHeader;
use crate::format::{FileOffset, Position, Word};

pub(in crate::engine) struct Dirty<'a>(pub(super) &'a SharedHeader);

impl Dirty<'_> {
    /// Where `check` reports a lost write.
    pub const LOSS_OFFSET: FileOffset = Word::DIRTY_LOST.offset();

    /// No dirty record lies before this position. Records become dirty only at the head.
    pub fn none_before(&self) -> Position {
        self.0.position(Word::DIRTY_FROM)
    }

    /// It needs no lock, since an older value is only less helpful.
    pub fn note_none_before(&self, position: Position) {
        self.0.atomic(Word::DIRTY_FROM).store(position.to_word(), Relaxed);
    }

    /// Whether damage has cost a dirty or pinned entry its slot. Only a repair undoes that.
    pub fn has_lost_a_write(&self) -> bool {
        self.0.get(Word::DIRTY_LOST) != 0
    }

    pub fn note_lost_write(&self) {
        self.0.set(Word::DIRTY_LOST, 1);
    }

    /// The entries that the holder of the store lock is writing back, or that a dead one was.
    pub fn in_flight(&self) -> u64 {
        self.0.get(Word::IN_FLIGHT)
    }

    pub fn set_in_flight(&self, entries: u64) {
        self.0.set(Word::IN_FLIGHT, entries);
    }
}
