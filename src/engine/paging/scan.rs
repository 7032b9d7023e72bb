//! Asking for the log ahead of a scan, and further ahead the longer it runs.

use crate::engine::Engine;
use crate::format::Position;

const LEAST_AHEAD: u64 = 128 << 10;
const MOST_AHEAD: u64 = 16 << 20;
/// Reading this much of the index in order costs about as much as one fault in it.
const INDEX_BYTES_PER_FAULT: u64 = 256 << 10;

#[derive(Clone, Copy)]
pub(in crate::engine) struct ReadAhead {
    start: Position,
    end: Position,
    asked: Position,
    /// The records after which the whole index is asked for, or zero once it has been.
    until_index: u64,
}

impl ReadAhead {
    pub fn new(engine: &Engine, start: Position, end: Position) -> Self {
        let until_index = engine.superblock.index_len().div_ceil(INDEX_BYTES_PER_FAULT).max(256);
        Self { start, end, asked: start, until_index }
    }

    /// The scan has come to a record at `position`, and may read all of it and its bucket.
    #[inline]
    pub fn reach(&mut self, engine: &Engine, position: Position) {
        if engine.ring.is_on_disk() {
            self.ask(engine, position);
        }
    }

    /// The scan is about to use most of the index.
    pub fn turn_to_index(&mut self, engine: &Engine) {
        if std::mem::take(&mut self.until_index) > 0 {
            engine.index.ask_for_all();
        }
    }

    #[inline(never)]
    fn ask(&mut self, engine: &Engine, position: Position) {
        match self.until_index {
            2.. => self.until_index -= 1,
            _ => self.turn_to_index(engine),
        }
        let (from, ahead) =
            (self.asked.max(position), 4 * (position - self.start).min(MOST_AHEAD / 4));
        if (position + ahead) - from >= LEAST_AHEAD && from < self.end {
            self.asked = self.end.min(position + ahead);
            engine.ring.ask_for(from, self.asked - from);
        }
    }
}
