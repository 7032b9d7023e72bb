//! `adaptive`: an entry's usage is the time of its last use and a count of its uses.
//!
//! An entry ranks by its age, with a bonus if it has been used again or is small. So a key that is
//! used once soon goes, and a scan displaces little. An evicted key leaves a *ghost* in the history.
//! If it comes back, that counts as a use, and also tells whether the bonus is doing good: a key
//! that returns within one cacheful is one that `lru` would have kept. Many of those lower the
//! policy's *trust* in the bonus, until it is `lru` itself. So it follows a working set that moves.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use super::clock::PERIOD;
use crate::engine::Engine;
use crate::format::{KeyHash, Usage};

/// A time is the clock without these bits, so a cacheful of writes takes [`LAP`].
const CLOCK_SHIFT: u32 = 1;
const LAP: u64 = 128;
const TIME_BITS: u32 = 12;
const TIME_MASK: u64 = (1 << TIME_BITS) - 1;
/// An entry older than this is made this old.
const OLD: u64 = 15 * LAP;
/// A use counts if this long has passed since the last, or a multiple of [`ERA`] has. So a burst
/// counts once, and a key that never rests still counts.
const BURST: u64 = LAP / 16;
const ERA: u64 = LAP / 4;
/// How much younger an entry ranks at full trust: for each count of uses, and for each halving of
/// its size, from 16 times the mean to a sixteenth of it.
const BONUS: [u64; 4] = [0, 3 * LAP, 5 * LAP, 8 * LAP];
const BONUS_PER_HALVING: f32 = LAP as f32;
const MOST_HALVINGS: f32 = 4.0;
/// How much younger an entry ranks with no trust, until it is used again. Victims are taken a little
/// sooner than by exact LRU, which would cost the second use of each key in a stream that just fits.
const GRACE: f32 = 12.0;
/// The part of the entries that count as victims, with no trust and with all. The bonus sets the
/// best entries far apart, so there a wide net costs no hits and saves copying.
const VICTIMS_PERCENT: [u64; 2] = [13, 28];

const _: () = assert!(OLD + (PERIOD >> CLOCK_SHIFT) <= TIME_MASK);

/// The word `DISTRUST` runs from zero to this, at which there is no bonus.
const WHOLE: u64 = 1 << 40;
/// The bonus goes from whole to nothing once a twelfth of a cacheful of keys have returned early.
/// Late returns win it back more slowly, since losing to `lru` is the worse fault.
const LEARNING_RATE: u64 = 12;

/// A ghost is a fingerprint that is never zero, and under that the top bits of a time.
const GHOST_TIME_BITS: u32 = 6;
const GHOST_TIME_SHIFT: u32 = 4;
const GHOST_TIME_MASK: u64 = (1 << GHOST_TIME_BITS) - 1;
const CELL_BITS: u64 = 16;
const CELL_MASK: u64 = (1 << CELL_BITS) - 1;

#[inline]
pub(super) fn used(engine: &Engine, usage: Option<Usage>) -> Usage {
    let now = now(engine);
    match usage {
        None => pack(0, now),
        Some(usage) => {
            let age = age(now, usage);
            let counts = age >= BURST || age > now % ERA;
            pack((count(usage) + usize::from(counts)).min(BONUS.len() - 1), now)
        }
    }
}

/// Relative to now, so that a threshold stays a fixed age as the clock runs.
#[inline]
pub(super) fn score(engine: &Engine, usage: Usage, len: u64) -> u64 {
    let mean_len = engine.header.live_bytes().max(1) as f32 / engine.header.entries().max(1) as f32;
    let halvings = (mean_len / len as f32).log2().clamp(-MOST_HALVINGS, MOST_HALVINGS);
    let bonus = BONUS[count(usage)] as f32 + halvings * BONUS_PER_HALVING;
    let grace = if count(usage) == 0 { GRACE } else { 0.0 };
    // Squared, since even a small share of the largest bonus outlasts a working set that has gone.
    let trusted = grace + (bonus - grace) * (trust(engine) as f32 / WHOLE as f32).powi(2);
    (2 * TIME_MASK - age(now(engine), usage)).saturating_add_signed(trusted as i64)
}

pub(super) fn victims_percent(engine: &Engine) -> u64 {
    let [least, most] = VICTIMS_PERCENT;
    least + (most - least) * trust(engine) / WHOLE
}

pub(super) fn capped(clock: u64, usage: Usage) -> Usage {
    let now = clock >> CLOCK_SHIFT;
    if age(now, usage) > OLD { pack(count(usage), now.wrapping_sub(OLD)) } else { usage }
}

/// The usage of a key that has had no entry. It is for the holder of the writer lock.
pub(super) fn admitted(engine: &Engine, key: KeyHash) -> Usage {
    let now = now(engine);
    let Some(cell) =
        Cell::of(engine, key).filter(|it| it.get() >> GHOST_TIME_BITS == fingerprint(key))
    else {
        return pack(0, now);
    };
    let age =
        ((now >> GHOST_TIME_SHIFT).wrapping_sub(cell.get()) & GHOST_TIME_MASK) << GHOST_TIME_SHIFT;
    cell.set(0);
    let step = LEARNING_RATE * WHOLE / engine.header.entries().max(LEARNING_RATE);
    let distrust = WHOLE - trust(engine);
    // The age is rounded, and one that may be within a lap counts as early.
    let distrust = if age <= LAP { distrust + step } else { distrust.saturating_sub(step / 4 * 3) };
    engine.header.ranking().set_distrust(distrust);
    pack(1, now.wrapping_sub(age))
}

/// Leaves a ghost, unless the entry is older than one can say.
pub(super) fn evicted(engine: &Engine, key: KeyHash, usage: Usage) {
    if age(now(engine), usage) >> GHOST_TIME_SHIFT <= GHOST_TIME_MASK
        && let Some(cell) = Cell::of(engine, key)
    {
        cell.set(
            fingerprint(key) << GHOST_TIME_BITS | usage.0 >> GHOST_TIME_SHIFT & GHOST_TIME_MASK,
        );
    }
}

/// The bits are not those that pick the cell.
fn fingerprint(key: KeyHash) -> u64 {
    (key.0 & CELL_MASK >> GHOST_TIME_BITS).max(1)
}

/// A key's 16 bits of the history.
struct Cell<'a> {
    word: &'a AtomicU64,
    shift: u64,
}

impl<'a> Cell<'a> {
    fn of(engine: &'a Engine, key: KeyHash) -> Option<Self> {
        let bit = key.cell(engine.layout.index.cells) * CELL_BITS;
        let word = engine.history.as_ref()?.get().get((bit / 64) as usize)?;
        Some(Self { word, shift: bit % 64 })
    }

    fn get(&self) -> u64 {
        self.word.load(Relaxed) >> self.shift & CELL_MASK
    }

    fn set(&self, ghost: u64) {
        let others = self.word.load(Relaxed) & !(CELL_MASK << self.shift);
        self.word.store(others | ghost << self.shift, Relaxed);
    }
}

#[inline]
fn trust(engine: &Engine) -> u64 {
    WHOLE.saturating_sub(engine.header.ranking().distrust())
}

#[inline]
fn now(engine: &Engine) -> u64 {
    engine.header.ranking().clock() >> CLOCK_SHIFT
}

#[inline]
fn pack(count: usize, time: u64) -> Usage {
    Usage((count as u64) << TIME_BITS | time & TIME_MASK)
}

#[inline]
fn count(usage: Usage) -> usize {
    (usage.0 >> TIME_BITS) as usize % BONUS.len()
}

#[inline]
fn age(now: u64, usage: Usage) -> u64 {
    now.wrapping_sub(usage.0) & TIME_MASK
}
