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

/// A reader feature: the history of policy `adaptive` lies between the index and the ring.
const HISTORY: u64 = 1;
/// A writer feature: disk space for the ring is allocated as the head advances.
const SPARSE: u64 = 1;
/// A writer feature: a full file is replaced by a larger one, and nothing is evicted.
const GROWS: u64 = 2;
/// An optional feature: the entry limit is one that growth arrived at, and not the user's choice.
const LIMIT_NOT_CHOSEN: u64 = 1;

/// What a growing cache starts with, unless it is told.
const FIRST_CAPACITY: u64 = 1 << 20;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Size {
    pub capacity: u64,
    pub max_entries: u64,
}

/// The range in which a growing cache moves.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Growth {
    pub least_capacity: u64,
    pub most: Size,
}

pub(crate) fn default_max_entries(capacity: u64) -> u64 {
    (capacity / 128).clamp(16, 1 << 25)
}

impl Size {
    pub fn holds(self, other: Self) -> bool {
        self.capacity >= other.capacity && self.max_entries >= other.max_entries
    }

    fn check(self) -> Result<()> {
        Limit::Capacity.check_range(self.capacity, MIN_CAPACITY, MAX_CAPACITY)?;
        Limit::MaxEntries.check_range(self.max_entries, 1, MAX_ENTRIES)
    }
}

impl Growth {
    /// With no entry limit, the cache takes as many entries as its capacity holds.
    pub fn new(least: Option<u64>, capacity: u64, max_entries: Option<u64>) -> Result<Self> {
        let max_entries = max_entries.unwrap_or(capacity / Header::SMALLEST_RECORD);
        let most = Size { capacity, max_entries };
        most.check()?;
        let least_capacity = least.unwrap_or(FIRST_CAPACITY.min(capacity));
        Limit::Capacity.check_range(least_capacity, MIN_CAPACITY, capacity)?;
        Ok(Self { least_capacity, most })
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Superblock {
    /// The most that the head may be ahead of the tail.
    pub capacity: u64,
    pub max_entries: u64,
    pub buckets: u64,
    pub seed: u64,
    pub growth: Option<Growth>,
    pub has_history: bool,
    writer_features: u64,
    optional_features: u64,
}

impl Superblock {
    pub fn new(size: Size, growth: Option<Growth>, sparse: bool, seed: u64) -> Result<Self> {
        size.check()?;
        let Size { capacity, max_entries } = size;
        let most_that_fit = capacity / Header::SMALLEST_RECORD;
        let slots = (max_entries.min(most_that_fit) * 4).div_ceil(3);
        Ok(Self {
            capacity,
            max_entries,
            buckets: next_prime(slots.div_ceil(SLOTS_PER_BUCKET as u64)),
            seed,
            growth,
            has_history: false,
            writer_features: (u64::from(sparse) * SPARSE) | (u64::from(growth.is_some()) * GROWS),
            optional_features: 0,
        })
    }

    /// For a file that will take this one's entries. It keeps the seed, since flights go by hash.
    pub fn with(&self, size: Size, growth: Option<Growth>) -> Result<Self> {
        Ok(Self::new(size, growth, self.is_sparse(), self.seed)?.with_history(self.has_history))
    }

    pub fn with_history(self, has_history: bool) -> Self {
        Self { has_history, ..self }
    }

    /// The same for a file of this capacity that grows no more.
    pub fn fixed(&self) -> Result<Self> {
        let (chosen, default) = (self.chosen_max_entries(), default_max_entries(self.capacity));
        let max_entries = chosen.unwrap_or(self.max_entries.max(default));
        let optional_features = u64::from(chosen.is_none()) * LIMIT_NOT_CHOSEN;
        Ok(Self { optional_features, ..self.with(Size { max_entries, ..self.size() }, None)? })
    }

    pub fn size(&self) -> Size {
        Size { capacity: self.capacity, max_entries: self.max_entries }
    }

    /// The size that the cache may reach.
    #[inline]
    pub fn limit(&self) -> Size {
        self.growth.map_or(self.size(), |growth| growth.most)
    }

    /// The entry limit, unless it is the one that follows from the capacity.
    pub fn chosen_max_entries(&self) -> Option<u64> {
        let Size { capacity, max_entries } = self.limit();
        let default = match self.growth {
            Some(_) => capacity / Header::SMALLEST_RECORD,
            None => default_max_entries(capacity),
        };
        (max_entries != default && self.optional_features & LIMIT_NOT_CHOSEN == 0)
            .then_some(max_entries)
    }

    pub fn encode(&self) -> [u8; SUPERBLOCK_LEN] {
        let reader_features = u64::from(self.has_history) * HISTORY;
        let [least, capacity, max_entries] = self
            .growth
            .map_or([0; 3], |it| [it.least_capacity, it.most.capacity, it.most.max_entries]);
        sealed(&[
            MAGIC,
            VERSION,
            reader_features,
            self.writer_features,
            self.optional_features,
            self.capacity,
            self.max_entries,
            self.buckets,
            self.seed,
            least,
            capacity,
            max_entries,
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
        let [_, version, reader_features, writer_features, optional_features, rest @ ..] =
            words_of::<12>(copy);
        let [capacity, max_entries, buckets, seed, least_capacity, most @ ..] = rest;
        let (size, most) =
            (Size { capacity, max_entries }, Size { capacity: most[0], max_entries: most[1] });
        let growth = (writer_features & GROWS != 0).then_some(Growth { least_capacity, most });
        // A later version may seal its superblock differently, so this comes first.
        if version > VERSION {
            return Err(ErrorKind::NewerVersion { version }.into());
        }
        let plausible = version == VERSION
            && size.check().is_ok()
            && (growth.is_none()
                || most.check().is_ok()
                    && most.holds(size)
                    && (MIN_CAPACITY..=capacity).contains(&least_capacity))
            && (2..=MAX_ENTRIES).contains(&buckets);
        if !is_sealed(copy) || !plausible {
            return Err(ErrorKind::HeaderDamaged.into());
        }
        require_known(reader_features & !HISTORY)?;
        Ok(Self {
            capacity,
            max_entries,
            buckets,
            seed,
            growth,
            has_history: reader_features & HISTORY != 0,
            writer_features,
            optional_features,
        })
    }

    pub fn require_writable(&self) -> Result<()> {
        require_known(self.writer_features & !(SPARSE | GROWS))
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

    pub fn history_offset(&self) -> FileOffset {
        self.index_offset() + self.index_len()
    }

    /// One for each entry that the cache can hold, of 16 bits each.
    pub fn history_cells(&self) -> u64 {
        u64::from(self.has_history) * self.max_entries.min(self.capacity / Header::SMALLEST_RECORD)
    }

    pub fn history_len(&self) -> u64 {
        (self.history_cells() * 2).next_multiple_of(SECTION_ALIGN)
    }

    #[inline]
    pub fn ring_offset(&self) -> FileOffset {
        self.history_offset() + self.history_len()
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
