use std::ops::{Add, Sub};

use super::WORD_LEN;

/// A place in the log. Positions only grow; the ring holds the stretch from tail to head.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Position(u64);

impl Position {
    /// Takes a position from the file. Any bits give an aligned one that is safe to add to.
    pub fn from_word(word: u64) -> Self {
        Self(word & (u64::MAX >> 1) & !(WORD_LEN - 1))
    }

    /// Whether writes could have got this far. At a gigabyte a second they would take a century.
    #[inline]
    pub fn is_reachable(self) -> bool {
        self.0 < 1 << 62
    }

    pub fn to_word(self) -> u64 {
        self.0
    }

    pub fn back(self, len: u64) -> Self {
        Self(self.0.saturating_sub(len))
    }
}

impl Add<u64> for Position {
    type Output = Self;

    fn add(self, len: u64) -> Self {
        Self(self.0 + len)
    }
}

/// The length of the stretch between two positions, or zero if they are out of order.
impl Sub for Position {
    type Output = u64;

    fn sub(self, earlier: Self) -> u64 {
        self.0.saturating_sub(earlier.0)
    }
}

/// A distance from the first byte of the file.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct FileOffset(pub u64);

impl Add<u64> for FileOffset {
    type Output = Self;

    fn add(self, len: u64) -> Self {
        Self(self.0 + len)
    }
}
