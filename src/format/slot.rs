//! The index's unit: one word that a single store changes.

use super::{Position, WORD_LEN, sum};

pub(crate) const SLOTS_PER_BUCKET: usize = 7;
/// The slots, then a word of four 16-bit counts of entries that overflowed past the bucket.
pub(crate) const BUCKET_WORDS: usize = 8;

const TAG_BITS: u32 = 10;
const USAGE_SHIFT: u32 = TAG_BITS;
const USAGE_BITS: u32 = 14;
const SEVERAL: u64 = 1 << 24;
const DIRTY: u64 = 1 << 25;
const POSITION_SHIFT: u32 = 26;
/// A slot holds a position modulo this, which is twice the largest ring.
const POSITION_RANGE: u64 = WORD_LEN << (64 - POSITION_SHIFT);

const _: () = assert!(1 << (USAGE_SHIFT + USAGE_BITS) == SEVERAL && POSITION_RANGE == 2 << 40);

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct KeyHash(pub u64);

impl KeyHash {
    #[inline]
    pub fn of(key: &[u8], seed: u64) -> Self {
        Self(sum::hash(key, seed))
    }

    /// Never zero, so that an occupied slot is never zero.
    #[inline]
    pub fn tag(self) -> u32 {
        (self.0 as u32 & Slot::TAG_MASK).max(1)
    }

    /// Where this key's overflow count lies in a bucket's last word.
    #[inline]
    pub fn overflow_shift(self) -> u32 {
        (self.0 >> TAG_BITS & 3) as u32 * 16
    }

    #[inline]
    pub fn home(self, buckets: u64) -> u64 {
        scale(self.0, buckets)
    }

    /// This key's cell in the history.
    #[inline]
    pub fn cell(self, cells: u64) -> u64 {
        scale(self.0, cells)
    }

    /// The distance between probes after the second.
    pub fn stride(self, buckets: u64) -> u64 {
        1 + scale(self.0.rotate_left(32), buckets - 1)
    }
}

#[inline]
fn scale(fraction: u64, range: u64) -> u64 {
    ((u128::from(fraction) * u128::from(range)) >> 64) as u64
}

/// The eviction policy's notes on an entry. A hint: any value is valid.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Usage(pub u64);

impl Usage {
    pub const MAX: u64 = (1 << USAGE_BITS) - 1;
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Slot(pub u64);

impl Slot {
    pub const EMPTY: Self = Self(0);
    pub const TAG_MASK: u32 = (1 << TAG_BITS) - 1;

    pub fn new(key: KeyHash, position: Position, usage: Usage) -> Self {
        Self(u64::from(key.tag()) | (position.to_word() / WORD_LEN) << POSITION_SHIFT)
            .with_usage(usage)
    }

    pub fn is_empty(self) -> bool {
        self == Self::EMPTY
    }

    #[inline]
    pub fn tag(self) -> u32 {
        self.0 as u32 & Self::TAG_MASK
    }

    /// The first position at or after `tail` that the slot can stand for.
    #[inline]
    pub fn position(self, tail: Position) -> Position {
        let low_bits = (self.0 >> POSITION_SHIFT) * WORD_LEN;
        tail + low_bits.wrapping_sub(tail.to_word()) % POSITION_RANGE
    }

    pub fn usage(self) -> Usage {
        Usage(self.0 >> USAGE_SHIFT & Usage::MAX)
    }

    pub fn with_usage(self, usage: Usage) -> Self {
        Self(self.0 & !(Usage::MAX << USAGE_SHIFT) | (usage.0 & Usage::MAX) << USAGE_SHIFT)
    }

    /// The key may have other values. When it has, all its slots say so.
    pub fn is_one_of_several(self) -> bool {
        self.0 & SEVERAL != 0
    }

    pub fn one_of_several(self, several: bool) -> Self {
        self.with_flag(SEVERAL, several)
    }

    pub fn is_dirty(self) -> bool {
        self.0 & DIRTY != 0
    }

    pub fn dirty(self, dirty: bool) -> Self {
        self.with_flag(DIRTY, dirty)
    }

    fn with_flag(self, flag: u64, set: bool) -> Self {
        if set { Self(self.0 | flag) } else { Self(self.0 & !flag) }
    }
}
