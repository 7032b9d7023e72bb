//! The bytes of a cache file, as `format-spec/` describes them. Nothing here does I/O.
//!
//! ```text
//! | header, 64 KiB | index of 64-byte buckets | ring of records |
//! ```
//!
//! That is a new file. Growth adds more of the ring, and larger indexes, at its end.

mod label;
mod layout;
mod limits;
mod mark;
mod position;
#[cfg(test)]
mod properties;
mod record;
mod slot;
mod sum;
mod superblock;
mod ticket;
mod word;

pub(crate) use label::{LABEL_LEN, LABEL_OFFSETS, Label};
pub(crate) use layout::{
    Extent, LATEST_LAYOUT_OFFSETS, Layout, MARKED_LAYOUT_OFFSETS, Table, parts_of, ring_len_for,
};
pub(crate) use limits::{Limits, Size, default_max_entries};
pub(crate) use mark::{Identity, MARK_LEN, MARK_OFFSETS, Mark};
pub(crate) use position::{FileOffset, Position};
pub(crate) use record::{Era, Header, Kind, MAX_HEADER_WORDS, MAX_KEY_LEN, Record};
pub(crate) use slot::{BUCKET_WORDS, KeyHash, SLOTS_PER_BUCKET, Slot, Usage};
pub(crate) use sum::{value_sum, value_sum_of_pieces};
pub(crate) use superblock::{SUPERBLOCK_LEN, SUPERBLOCK_OFFSETS, Superblock, VERSION};
pub(crate) use ticket::{Ending, FlightKind, Ticket, Turn};
pub(crate) use word::{FLIGHT_SETS, FLIGHT_WAYS, LockByte, STRIPES, Word};

/// Every section starts at a multiple of this, so the file suits any page size up to it.
pub(crate) const SECTION_ALIGN: u64 = 64 << 10;
pub(crate) const HEADER_LEN: u64 = SECTION_ALIGN;
/// The unit of atomic access. Records start at multiples of it.
pub(crate) const WORD_LEN: u64 = 8;

/// Splits a block into little-endian words.
fn words_of<const N: usize>(block: &[u8]) -> [u64; N] {
    let (words, _) = block.as_chunks();
    std::array::from_fn(|i| u64::from_le_bytes(words[i]))
}

/// Lays `words` out at the start of a block whose last word is the hash of the rest.
fn sealed<const LEN: usize>(words: &[u64]) -> [u8; LEN] {
    let mut block = [0; LEN];
    for (bytes, word) in block.as_chunks_mut().0.iter_mut().zip(words) {
        *bytes = word.to_le_bytes();
    }
    let (body, seal) = block.split_at_mut(LEN - 8);
    seal.copy_from_slice(&seal_of(body));
    block
}

fn is_sealed(block: &[u8]) -> bool {
    let (body, seal) = block.split_at(block.len() - 8);
    seal == seal_of(body)
}

fn seal_of(body: &[u8]) -> [u8; 8] {
    sum::hash(body, 0).to_le_bytes()
}
