//! What never changes about a file: version, geometry and hash seed. Stored twice.

use super::{
    BUCKET_WORDS, FileOffset, HEADER_LEN, Header, Position, SECTION_ALIGN, SLOTS_PER_BUCKET,
    WORD_LEN, is_sealed, sealed, words_of,
};
use crate::error::{ErrorKind, Limit, MAX_PAYLOAD_LEN, Result};

pub(crate) const VERSION: u64 = 1;
pub(crate) const SUPERBLOCK_LEN: usize = 128;
pub(crate) const SUPERBLOCK_OFFSETS: [FileOffset; 2] = [FileOffset(0), FileOffset(60 << 10)];

const MAGIC: u64 = u64::from_le_bytes(*b"\x89RINGC\r\n");
const DCACHE_MAGIC: &[u8] = b"\0DCache\x81";

const MIN_CAPACITY: u64 = 512;
const MAX_CAPACITY: u64 = 1 << 40;
const MAX_ENTRIES: u64 = 1 << 35;

/// A writer feature: disk space for the ring is allocated as the head advances.
const SPARSE: u64 = 1;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Superblock {
    /// The most that the head may be ahead of the tail.
    pub capacity: u64,
    pub max_entries: u64,
    pub buckets: u64,
    pub seed: u64,
    writer_features: u64,
}

impl Superblock {
    pub fn new(capacity: u64, max_entries: u64, sparse: bool, seed: u64) -> Result<Self> {
        Limit::Capacity.check_range(capacity, MIN_CAPACITY, MAX_CAPACITY)?;
        Limit::MaxEntries.check_range(max_entries, 1, MAX_ENTRIES)?;
        let most_that_fit = capacity / Header::SMALLEST_RECORD;
        let slots = (max_entries.min(most_that_fit) * 4).div_ceil(3);
        Ok(Self {
            capacity,
            max_entries,
            buckets: next_prime(slots.div_ceil(SLOTS_PER_BUCKET as u64)),
            seed,
            writer_features: if sparse { SPARSE } else { 0 },
        })
    }

    pub fn encode(&self) -> [u8; SUPERBLOCK_LEN] {
        let (reader_features, optional_features) = (0, 0);
        sealed(&[
            MAGIC,
            VERSION,
            reader_features,
            self.writer_features,
            optional_features,
            self.capacity,
            self.max_entries,
            self.buckets,
            self.seed,
        ])
    }

    /// Decodes the first intact copy, or says what the file is instead.
    pub fn decode(copies: &[[u8; SUPERBLOCK_LEN]; 2]) -> Result<Self> {
        if copies[0].starts_with(DCACHE_MAGIC) {
            return Err(ErrorKind::DcacheFile.into());
        }
        let ours = || copies.iter().filter(|copy| words_of(*copy) == [MAGIC]);
        let copy = ours().find(|copy| is_sealed(*copy)).or(ours().next());
        let copy = copy.ok_or(ErrorKind::NotACache)?;
        let [_, version, reader_features, writer_features, _, capacity, max_entries, buckets, seed] =
            words_of(copy);
        // A later version may seal its superblock differently, so this comes first.
        if version > VERSION {
            return Err(ErrorKind::NewerVersion { version }.into());
        }
        let plausible = version == VERSION
            && (MIN_CAPACITY..=MAX_CAPACITY).contains(&capacity)
            && (1..=MAX_ENTRIES).contains(&max_entries)
            && (2..=MAX_ENTRIES).contains(&buckets);
        if !is_sealed(copy) || !plausible {
            return Err(ErrorKind::HeaderDamaged.into());
        }
        require_known(reader_features)?;
        Ok(Self { capacity, max_entries, buckets, seed, writer_features })
    }

    pub fn require_writable(&self) -> Result<()> {
        require_known(self.writer_features & !SPARSE)
    }

    pub fn is_sparse(&self) -> bool {
        self.writer_features & SPARSE != 0
    }

    pub fn index_offset(&self) -> FileOffset {
        FileOffset(HEADER_LEN)
    }

    pub fn index_len(&self) -> u64 {
        (self.buckets * BUCKET_WORDS as u64 * WORD_LEN).next_multiple_of(SECTION_ALIGN)
    }

    pub fn ring_offset(&self) -> FileOffset {
        self.index_offset() + self.index_len()
    }

    pub fn ring_len(&self) -> u64 {
        self.capacity.next_multiple_of(SECTION_ALIGN)
    }

    pub fn file_len(&self) -> u64 {
        self.ring_offset().0 + self.ring_len()
    }

    pub fn offset_of(&self, position: Position) -> FileOffset {
        self.ring_offset() + position.to_word() % self.ring_len()
    }

    /// The most bytes that a record, or a lone header, can span.
    pub fn longest_record(&self) -> u64 {
        self.ring_len().min(MAX_PAYLOAD_LEN + SECTION_ALIGN)
    }
}

fn require_known(unknown_features: u64) -> Result<()> {
    match unknown_features {
        0 => Ok(()),
        bits => Err(ErrorKind::UnknownFeatures { bits }.into()),
    }
}

/// With a prime number of buckets, a probe of any stride reaches them all.
fn next_prime(at_least: u64) -> u64 {
    let mut candidate = at_least.max(2);
    while (2..=candidate.isqrt()).any(|divisor| candidate.is_multiple_of(divisor)) {
        candidate += 1;
    }
    candidate
}
