//! The checksum of a value: the low half of its XXH3.
//!
//! A CRC will not do. It is linear, so all values of one length that end in their own CRC, as many
//! block formats do, have the same one, and any of them could pass for another.

use xxhash_rust::xxh3::{Xxh3Default, xxh3_64};

#[inline]
pub(crate) fn value_sum(value: &[u8]) -> u32 {
    xxh3_64(value) as u32
}

/// The same for a value that `pieces` gives, in order, to the function that it is handed.
#[inline(never)]
pub(crate) fn value_sum_of_pieces(pieces: impl FnOnce(&mut dyn FnMut(&[u8]))) -> u32 {
    let mut hasher = Xxh3Default::new();
    pieces(&mut |piece| hasher.update(piece));
    hasher.digest() as u32
}
