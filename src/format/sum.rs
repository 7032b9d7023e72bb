//! Every hash and checksum in the format is XXH3.
//!
//! A CRC will not do for values. It is linear, so all values of one length that end in their own
//! CRC, as many block formats do, have the same one, and any of them could pass for another.

use std::hash::Hasher;

use twox_hash::XxHash3_64;
use twox_hash::xxhash3_64::{RawHasher, SecretBuffer};

#[inline]
pub(super) fn hash(bytes: &[u8], seed: u64) -> u64 {
    XxHash3_64::oneshot_with_seed(seed, bytes)
}

#[inline]
pub(crate) fn value_sum(value: &[u8]) -> u32 {
    XxHash3_64::oneshot(value) as u32
}

/// The [`value_sum`] of a value in pieces. `pieces` passes them, in order, to its argument.
#[inline(never)]
pub(crate) fn value_sum_of_pieces(pieces: impl FnOnce(&mut dyn FnMut(&[u8]))) -> u32 {
    let mut hasher = RawHasher::new(SecretBuffer::default());
    pieces(&mut |piece| hasher.write(piece));
    hasher.finish() as u32
}
