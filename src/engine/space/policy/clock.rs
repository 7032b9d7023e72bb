//! The clock of `lru` and `adaptive`, which writes advance.

use crate::engine::Engine;
use crate::engine::header::Ranking;
use crate::format::{Layout, Usage};

/// The clock ticks this often while a cacheful is written.
const TICKS_PER_LAP: u64 = 256;
/// Every entry's time is looked at once in this many ticks, a quarter of the range that it has.
pub(super) const PERIOD: u64 = (Usage::MAX + 1) / 4;

/// How far a write advances the fine clock: by its share of whichever limit it uses up faster.
pub(in crate::engine) struct ClockRate {
    per_byte: u64,
    per_entry: u64,
}

impl ClockRate {
    pub fn new(layout: &Layout) -> Self {
        let lap = TICKS_PER_LAP * Ranking::TICK;
        Self { per_byte: lap / layout.capacity, per_entry: lap / layout.max_entries() }
    }
}

/// For the holder of the writer lock, after it has written a record of this length. `capped` brings
/// an old time forward, before the clock can come round to it.
#[inline]
pub(super) fn advance(engine: &Engine, len: u64, capped: fn(u64, Usage) -> Usage) {
    let ClockRate { per_byte, per_entry } = engine.clock_rate;
    for _ in 0..engine.header.ranking().pass_time((len * per_byte).max(per_entry)) {
        tick(engine, capped);
    }
}

/// Each tick has its own part of the index to look after.
#[cold]
fn tick(engine: &Engine, capped: fn(u64, Usage) -> Usage) {
    let now = engine.header.ranking().tick().wrapping_add(1);
    let boundary = |part: u64| (engine.index.end() as u64 * part / PERIOD) as usize;
    for at in engine.index.occupied_in(boundary(now % PERIOD)..boundary(now % PERIOD + 1)) {
        engine.index.note_usage(at, capped(now, at.slot.usage()));
    }
}
