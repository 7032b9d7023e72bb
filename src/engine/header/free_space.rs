//! What is known of the bytes that hold no record. Forgetting any of it costs only time.

use super::SharedHeader;
use crate::format::{FileOffset, Position, Word};

/// `ALLOCATED` once the whole ring has disk space.
const WHOLE_RING: u64 = u64::MAX;

pub(in crate::engine) struct FreeSpace<'a>(pub(super) &'a SharedHeader);

impl FreeSpace<'_> {
    /// The ring has disk space up to this position.
    #[inline]
    pub fn allocated(&self) -> Position {
        self.0.position(Word::ALLOCATED)
    }

    /// `None` stands for the whole ring, in every lap.
    pub fn set_allocated(&self, until: Option<Position>) {
        self.0.set(Word::ALLOCATED, until.map_or(WHOLE_RING, Position::to_word));
    }

    pub fn forget_allocated(&self) {
        self.0.set(Word::ALLOCATED, 0);
    }

    /// From the end of the layout up to this offset, the file is zeros that have disk space.
    pub fn prepared(&self) -> FileOffset {
        FileOffset(self.0.get(Word::PREPARED))
    }

    pub fn set_prepared(&self, until: FileOffset) {
        self.0.set(Word::PREPARED, until.0);
    }

    pub fn forget_prepared(&self) {
        self.0.set(Word::PREPARED, 0);
    }

    /// Where the tail was when the rest of the ring was last all zeros, if that is known.
    pub fn wiped_at(&self) -> Option<Position> {
        let word = self.0.get(Word::WIPED);
        (word != 0).then(|| Position::from_word(word))
    }

    /// Says that the ring is zeros but for the log.
    pub fn note_wiped(&self) {
        self.0.set(Word::WIPED, self.0.tail().to_word() | 1);
    }

    /// Comes with whatever may leave bytes beyond the head, as a kill does.
    pub fn forget_wiped(&self) {
        self.0.set(Word::WIPED, 0);
    }

    /// The free pages up to this position are in memory.
    #[inline]
    pub fn blanked(&self) -> Position {
        self.0.position(Word::BLANKED)
    }

    pub fn set_blanked(&self, until: Position) {
        self.0.set_position(Word::BLANKED, until);
    }
}
