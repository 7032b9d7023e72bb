//! `lru`: an entry's usage is the time of its last use, on a clock of 14 bits.
//!
//! Writes advance the clock, so gets between two writes share a time. But in a cache so small that
//! its order is plain to see, each use takes a tick of its own, at the price of a cache line that
//! readers share. Either way, old times are brought forward before the clock can come round to them.

use std::sync::atomic::Ordering::Relaxed;

use crate::engine::Engine;
use crate::engine::index::buckets::Occupied;
use crate::engine::space::plan::FEW_ENTRIES;
use crate::format::{Superblock, Usage, Word};

/// The clock ticks this often while a cacheful is written.
const TICKS_PER_LAP: u64 = 256;
const FRACTION_BITS: u32 = 40;
const FRACTION_MASK: u64 = (1 << FRACTION_BITS) - 1;
/// Every entry's time is looked at once in this many ticks.
const PERIOD: u64 = (Usage::MAX + 1) / 4;
/// An entry older than this is then made about this old.
const OLD: u64 = 2 * PERIOD;

/// How far a write advances the fine clock: by its share of whichever limit it uses up faster.
pub(in crate::engine) struct ClockRate {
    per_byte: u64,
    per_entry: u64,
}

impl ClockRate {
    pub fn new(superblock: &Superblock) -> Self {
        let lap = TICKS_PER_LAP << FRACTION_BITS;
        Self { per_byte: lap / superblock.capacity, per_entry: lap / superblock.max_entries }
    }
}

#[inline]
pub(super) fn used(engine: &Engine, usage: Option<Usage>) -> Usage {
    if is_exact(engine) { tick(engine, usage) } else { time(engine.header.get(Word::CLOCK)) }
}

/// Relative to now, so that a threshold stays a fixed age as the clock runs.
#[inline]
pub(super) fn score(engine: &Engine, usage: Usage) -> u64 {
    Usage::MAX - age(engine.header.get(Word::CLOCK), usage)
}

/// For the holder of the writer lock, after it has written a record of this length.
#[inline]
pub(super) fn advance(engine: &Engine, len: u64) {
    let ClockRate { per_byte, per_entry } = engine.clock_rate;
    let passed =
        (engine.header.get(Word::CLOCK_FRACTION) & FRACTION_MASK) + (len * per_byte).max(per_entry);
    engine.header.set(Word::CLOCK_FRACTION, passed & FRACTION_MASK);
    if passed > FRACTION_MASK && !is_exact(engine) {
        (0..passed >> FRACTION_BITS).for_each(|_| tick_and_cap_ages(engine));
    }
}

#[inline]
pub(super) fn is_exact(engine: &Engine) -> bool {
    engine.superblock.max_entries <= FEW_ENTRIES
}

/// Each tick has its own part of the index to look after.
#[cold]
fn tick_and_cap_ages(engine: &Engine) {
    let now = engine.header.atomic(Word::CLOCK).fetch_add(1, Relaxed).wrapping_add(1);
    let boundary = |part: u64| (engine.index.end() as u64 * part / PERIOD) as usize;
    let part = boundary(now % PERIOD)..boundary(now % PERIOD + 1);
    for at in engine.index.occupied_in(part).filter(|at| age(now, at.slot.usage()) > OLD) {
        engine.index.note_usage(at, time(now.wrapping_sub(OLD)));
    }
}

#[inline(never)]
fn tick(engine: &Engine, usage: Option<Usage>) -> Usage {
    let clock = engine.header.atomic(Word::CLOCK);
    if let Some(newest) = usage.filter(|&usage| age(clock.load(Relaxed), usage) == 1) {
        return newest;
    }
    let now = clock.fetch_add(1, Relaxed);
    if now.is_multiple_of(PERIOD) {
        close_ranks(engine, usage);
    }
    time(now)
}

/// Gives the old entries of a small cache consecutive times, in the order that they had. The one
/// in use is left alone, or its caller would find its slot changed and drop the new time.
#[cold]
fn close_ranks(engine: &Engine, in_use: Option<Usage>) {
    let mut slots = engine.index.occupied_from(0).filter(|at| Some(at.slot.usage()) != in_use);
    let slots: [Option<Occupied>; FEW_ENTRIES as usize] = std::array::from_fn(|_| slots.next());
    // Read after the slots, so that none of them has a later time.
    let now = engine.header.get(Word::CLOCK);
    let old = || slots.iter().flatten().filter(|at| age(now, at.slot.usage()) > OLD);
    for at in old() {
        let younger = old().filter(|it| age(now, it.slot.usage()) < age(now, at.slot.usage()));
        engine.index.note_usage(*at, time(now.wrapping_sub(OLD + 1 + younger.count() as u64)));
    }
}

#[inline]
fn time(clock: u64) -> Usage {
    Usage(clock & Usage::MAX)
}

#[inline]
fn age(now: u64, usage: Usage) -> u64 {
    now.wrapping_sub(usage.0) & Usage::MAX
}
