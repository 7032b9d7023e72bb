//! Getting the log ahead of a scan that may stop at any point, and more of it the longer it runs.

use crate::engine::Engine;
use crate::format::Position;
use crate::sys::mapping::page_size;

const LEAST_AHEAD: u64 = 128 << 10;
/// A scan that has come this far leaves the reading to the kernel, and keeps this far behind it.
const LONG_SCAN: u64 = 2 << 20;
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
        let until_index = engine.layout.index.index_len().div_ceil(INDEX_BYTES_PER_FAULT).max(256);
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
        let (from, travelled) = (self.asked.max(position), position - self.start);
        if from >= self.end {
            return;
        }
        if travelled < LONG_SCAN && (position + travelled) - from >= LEAST_AHEAD {
            self.asked = self.end.min(position + travelled);
            engine.ring.ask_for(from, self.asked - from);
        } else if travelled >= LONG_SCAN && (position + LONG_SCAN) - from >= LEAST_AHEAD {
            self.asked = self.end.min(position + LONG_SCAN);
            let offsets = (0..self.asked - from).step_by(page_size() as usize);
            engine.ring.with_read_ahead(|| offsets.for_each(|it| engine.ring.touch(from + it)));
        }
    }
}
