//! `lfu`: an entry's usage is a count of its uses, and a credit that each use restores.
//!
//! The score is the credit. A survivor pays the threshold out of it, which is how old favourites
//! age.

use crate::format::Usage;

const CREDIT_BITS: u32 = 10;
const MAX_USES: u64 = Usage::MAX >> CREDIT_BITS;
const CREDIT_PER_USE: u64 = 64;

#[inline]
pub(super) fn used(usage: Usage) -> Usage {
    let uses = ((usage.0 >> CREDIT_BITS) + 1).min(MAX_USES);
    Usage((uses << CREDIT_BITS) | (uses * CREDIT_PER_USE))
}

#[inline]
pub(super) fn score(usage: Usage) -> u64 {
    usage.0 & ((1 << CREDIT_BITS) - 1)
}

#[inline]
pub(super) fn aged(usage: Usage, threshold: u64) -> Usage {
    Usage(usage.0 - threshold.min(score(usage)))
}
