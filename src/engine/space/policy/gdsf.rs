//! `gdsf`: the credit of `lfu`, for each byte that the entry takes.

use super::lfu;
use crate::format::Usage;

/// Keeps precision when a credit is divided by a length.
const PER_BYTE_SHIFT: u32 = 32;

#[inline]
pub(super) fn score(usage: Usage, len: u64) -> u64 {
    (lfu::score(usage) << PER_BYTE_SHIFT) / len
}

#[inline]
pub(super) fn aged(usage: Usage, len: u64, threshold: u64) -> Usage {
    lfu::aged(usage, threshold.saturating_mul(len).div_ceil(1 << PER_BYTE_SHIFT))
}
