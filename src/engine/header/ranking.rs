//! The eviction policy, and what it keeps between calls. Any value of these words is safe.

use std::sync::atomic::Ordering::Relaxed;

use super::SharedHeader;
use crate::format::Word;
use crate::types::Policy;

/// A tick of the clock is `1 << FRACTION_BITS` of what [`Ranking::pass_time`] takes.
const FRACTION_BITS: u32 = 40;
const FRACTION_MASK: u64 = (1 << FRACTION_BITS) - 1;

/// The bits of `SAMPLE_FLAGS`.
const TAILORED: u64 = 1;
const EXPIRED_AHEAD: u64 = 2;

impl SharedHeader {
    /// A damaged word must not start evictions. The next writer notices it and recovers.
    #[inline]
    pub fn policy(&self) -> Policy {
        self.ranking().sound_policy().unwrap_or(Policy::None)
    }
}

/// The outcome of the latest sample of the entries.
#[derive(Clone, Copy)]
pub(in crate::engine) struct Sample {
    /// An entry that scores more is a favourite.
    pub threshold: u64,
    /// The threshold suits only the sweep that it was made for.
    pub is_tailored: bool,
    /// There are expired entries worth reaching.
    pub has_expired_ahead: bool,
}

pub(in crate::engine) struct Ranking<'a>(pub(super) &'a SharedHeader);

impl Ranking<'_> {
    pub const TICK: u64 = 1 << FRACTION_BITS;

    #[inline]
    pub fn sound_policy(&self) -> Option<Policy> {
        Policy::from_word(self.0.get(Word::POLICY))
    }

    pub fn set_policy(&self, policy: Policy) {
        self.0.set(Word::POLICY, policy.to_word());
        self.discard_sample();
    }

    /// The time of the policies `lru` and `adaptive`.
    #[inline]
    pub fn clock(&self) -> u64 {
        self.0.get(Word::CLOCK)
    }

    /// Advances the clock, and returns the time before. It needs no lock.
    #[inline]
    pub fn tick(&self) -> u64 {
        self.0.atomic(Word::CLOCK).fetch_add(1, Relaxed)
    }

    /// Adds parts of a [tick](Self::TICK), and returns the whole ticks that are now due.
    #[inline]
    pub fn pass_time(&self, parts: u64) -> u64 {
        let passed = (self.0.get(Word::CLOCK_FRACTION) & FRACTION_MASK) + parts;
        self.0.set(Word::CLOCK_FRACTION, passed & FRACTION_MASK);
        passed >> FRACTION_BITS
    }

    /// How little policy `adaptive` now goes by counts of uses.
    #[inline]
    pub fn distrust(&self) -> u64 {
        self.0.get(Word::DISTRUST)
    }

    pub fn set_distrust(&self, distrust: u64) {
        self.0.set(Word::DISTRUST, distrust);
    }

    /// For a copy of the file, whose entries' usage must mean what it meant in the original.
    pub fn inherit(&self, original: &Ranking<'_>) {
        self.0.set(Word::CLOCK, original.clock());
        self.set_distrust(original.distrust());
    }

    #[inline]
    pub fn sample(&self) -> Sample {
        let flags = self.0.get(Word::SAMPLE_FLAGS);
        Sample {
            threshold: self.0.get(Word::SAMPLE_THRESHOLD),
            is_tailored: flags & TAILORED != 0,
            has_expired_ahead: flags & EXPIRED_AHEAD != 0,
        }
    }

    /// Keeps a sample for so many further uses.
    pub fn set_sample(&self, sample: Sample, uses: u64) {
        let tailored = if sample.is_tailored { TAILORED } else { 0 };
        let expired_ahead = if sample.has_expired_ahead { EXPIRED_AHEAD } else { 0 };
        self.0.set(Word::SAMPLE_THRESHOLD, sample.threshold);
        self.0.set(Word::SAMPLE_FLAGS, tailored | expired_ahead);
        self.0.set(Word::SAMPLE_STEPS_LEFT, uses);
    }

    pub fn sample_uses_left(&self) -> u64 {
        self.0.get(Word::SAMPLE_STEPS_LEFT)
    }

    /// Counts a use of the sample. False if it is used up, and another must be taken.
    #[inline]
    pub fn use_sample(&self) -> bool {
        let left = self.sample_uses_left();
        if left > 0 {
            self.0.set(Word::SAMPLE_STEPS_LEFT, left - 1);
        }
        left > 0
    }

    pub fn discard_sample(&self) {
        self.0.set(Word::SAMPLE_STEPS_LEFT, 0);
    }

    /// The number of the slot at which the next sample starts.
    pub fn sample_cursor(&self) -> usize {
        self.0.get(Word::SAMPLE_CURSOR) as usize
    }

    pub fn set_sample_cursor(&self, slot: usize) {
        self.0.set(Word::SAMPLE_CURSOR, slot as u64);
    }
}
