//! The ends of the log, and how far readers may see it.

use super::SharedHeader;
use crate::format::{Era, FileOffset, Position, Word};

// Nearly every part of the engine reads these three.
impl SharedHeader {
    #[inline]
    pub fn tail(&self) -> Position {
        self.position(Word::TAIL)
    }

    #[inline]
    pub fn head(&self) -> Position {
        self.position(Word::HEAD)
    }

    /// Records before this position are in the index.
    #[inline]
    pub fn indexed(&self) -> Position {
        self.position(Word::INDEXED)
    }
}

/// Only the holder of the writer lock changes these words.
pub(in crate::engine) struct Log<'a>(pub(super) &'a SharedHeader);

impl Log<'_> {
    /// Where `check` reports ends that contradict each other.
    pub const OFFSET: FileOffset = Word::HEAD.offset();

    /// Comes before any byte of the freed space is reused.
    #[inline]
    pub fn set_tail(&self, tail: Position) {
        self.0.set_position(Word::TAIL, tail);
    }

    /// Comes after the records up to `head` have been written.
    #[inline]
    pub fn set_head(&self, head: Position) {
        self.0.set_position(Word::HEAD, head);
    }

    #[inline]
    pub fn set_indexed(&self, position: Position) {
        self.0.set_position(Word::INDEXED, position);
    }

    /// Takes the head past a transaction that nobody is to see until it is replayed.
    pub fn leave_pending_until(&self, head: Position) {
        self.set_head(head);
        self.0.set_position(Word::LOGGED, head);
    }

    /// The head as the latest [`Self::leave_pending_until`] left it.
    pub fn pending_until(&self) -> Position {
        self.0.position(Word::LOGGED)
    }

    /// Makes the log up to the head visible at once, by sending readers to look in it.
    pub fn begin_replay(&self) {
        self.0.set(Word::REPLAY, self.0.head().to_word() | 1);
    }

    /// Says that the index has the log up to `head`, whether or not a replay was begun.
    #[inline]
    pub fn finish_replay(&self, head: Position) {
        self.set_indexed(head);
        if self.replay().is_under_way() {
            self.0.set_position(Word::REPLAY, head);
        }
    }

    #[inline]
    pub fn replay(&self) -> Replay {
        Replay(self.0.get(Word::REPLAY))
    }

    /// Makes the records from `tail` to `head` the log, visible and with none of them indexed.
    pub fn restart(&self, tail: Position, head: Position) {
        self.0.set(Word::LOGGED, 0);
        self.0.set(Word::REPLAY, if head > tail { head.to_word() | 1 } else { head.to_word() });
        self.set_tail(tail);
        self.set_indexed(tail);
        self.set_head(head);
    }

    /// It changes with each rebuild, and is zero during one.
    #[inline]
    pub fn epoch(&self) -> u64 {
        self.0.get(Word::EPOCH)
    }

    /// From here until [`Self::begin_epoch`], a kill leads the next writer to rebuild.
    pub fn end_epoch(&self) {
        self.0.set(Word::EPOCH, 0);
    }

    pub fn begin_epoch(&self, epoch: u64) {
        self.0.set(Word::EPOCH, epoch);
    }

    /// What a new record is marked with.
    #[inline]
    pub fn era(&self) -> Era {
        Era::new(self.epoch(), self.0.get(Word::ATTEMPT))
    }

    /// Keeps the records that a dead writer left beyond the head from joining later ones.
    pub fn begin_attempt(&self) {
        self.0.add(Word::ATTEMPT, 1);
    }
}

/// The latest replay that changed several slots. A reader that sees two of them has overlapped one.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(in crate::engine) struct Replay(u64);

impl Replay {
    #[inline]
    pub fn is_under_way(self) -> bool {
        self.0 & 1 == 1
    }

    /// The log is visible up to here, indexed or not.
    pub fn end(self) -> Position {
        Position::from_word(self.0)
    }
}
