//! `lru`: an entry's usage is the time of its last use, on a clock of 14 bits.
//!
//! Writes advance the clock, so gets between two writes share a time. But in a cache so small that
//! its order is plain to see, each use takes a tick of its own, at the price of a cache line that
//! readers share. Either way, old times are brought forward before the clock can come round to them.

use super::clock::PERIOD;
use crate::engine::Engine;
use crate::engine::index::buckets::Occupied;
use crate::engine::space::state::FEW_ENTRIES;
use crate::format::Usage;

/// An entry older than this is then made about this old.
const OLD: u64 = 2 * PERIOD;

#[inline]
pub(super) fn used(engine: &Engine, usage: Option<Usage>) -> Usage {
    if is_exact(engine) { tick(engine, usage) } else { time(engine.header.ranking().clock()) }
}

/// Relative to now, so that a threshold stays a fixed age as the clock runs.
#[inline]
pub(super) fn score(engine: &Engine, usage: Usage) -> u64 {
    Usage::MAX - age(engine.header.ranking().clock(), usage)
}

#[inline]
pub(super) fn is_exact(engine: &Engine) -> bool {
    engine.layout.limits.most.max_entries <= FEW_ENTRIES
}

/// The usage with its time brought forward, if that is old.
pub(super) fn capped(now: u64, usage: Usage) -> Usage {
    if age(now, usage) > OLD { time(now.wrapping_sub(OLD)) } else { usage }
}

#[inline(never)]
fn tick(engine: &Engine, usage: Option<Usage>) -> Usage {
    let ranking = engine.header.ranking();
    if let Some(newest) = usage.filter(|&usage| age(ranking.clock(), usage) == 1) {
        return newest;
    }
    let now = ranking.tick();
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
    // An index that has been outgrown may be a part of the ring by now.
    if !engine.is_mapped() {
        return;
    }
    // Read after the slots, so that none of them has a later time.
    let now = engine.header.ranking().clock();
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
