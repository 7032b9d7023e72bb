//! What a file is, and the size that it was created with. Stored twice.

use super::layout::{Layout, Table};
use super::limits::{Limits, MAX_ENTRIES, Size};
use super::{FileOffset, HEADER_LEN, is_sealed, sealed, words_of};
use crate::error::{ErrorKind, Result};

pub(crate) const VERSION: u64 = 2;
pub(crate) const SUPERBLOCK_LEN: usize = 128;
pub(crate) const SUPERBLOCK_OFFSETS: [FileOffset; 2] = [FileOffset(0), FileOffset(60 << 10)];

const MAGIC: u64 = u64::from_le_bytes(*b"\x89RINGC\r\n");
const DCACHE_MAGIC: &[u8] = b"\0DCache\x81";

/// A reader feature: the history of policy `adaptive` follows the index.
const HISTORY: u64 = 1;
/// A writer feature: disk space for the ring is allocated as the head advances.
const SPARSE: u64 = 1;
/// A writer feature: the cache grows before it evicts.
const GROWS: u64 = 2;
/// An optional feature: the entry limit is one that growth arrived at, and not the user's choice.
const LIMIT_NOT_CHOSEN: u64 = 1;
/// An optional feature: the file was of version 1, whose readers may still have it mapped.
const UPGRADED: u64 = 2;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Superblock {
    pub version: u64,
    pub seed: u64,
    pub is_sparse: bool,
    pub was_upgraded: bool,
    // These give the first layout. Growth leaves them as they are.
    size: Size,
    buckets: u64,
    limits: Limits,
    has_history: bool,
    unknown_writer_features: u64,
}

impl Superblock {
    /// For a new file. A growing cache starts at `size`, and a fixed one at its limits.
    pub fn new(limits: Limits, size: Size, is_sparse: bool, seed: u64) -> Self {
        let size = if limits.grows() { size } else { limits.most };
        Self {
            version: VERSION,
            seed,
            is_sparse,
            was_upgraded: false,
            size,
            buckets: Table::buckets_for(size.most_entries()),
            limits,
            has_history: false,
            unknown_writer_features: 0,
        }
    }

    pub fn with_history(self, has_history: bool) -> Self {
        Self { has_history, ..self }
    }

    /// This superblock as it must be once the file has a layout that version 1 cannot describe.
    pub fn upgraded(self) -> Self {
        Self { version: VERSION, was_upgraded: true, ..self }
    }

    /// The header, the index and the ring, end to end.
    pub fn first_layout(&self) -> Layout {
        let cells = if self.has_history { self.size.most_entries() } else { 0 };
        let index = Table { offset: FileOffset(HEADER_LEN), buckets: self.buckets, cells };
        Layout::first(self.limits, self.size.capacity, index)
    }

    pub fn encode(&self) -> [u8; SUPERBLOCK_LEN] {
        let flag = |is_set: bool, bit: u64| if is_set { bit } else { 0 };
        let Limits { least_capacity, most, is_entry_limit_unchosen } = self.limits;
        let [least, capacity, max_entries] =
            least_capacity.map_or([0; 3], |least| [least, most.capacity, most.max_entries]);
        sealed(&[
            MAGIC,
            self.version,
            flag(self.has_history, HISTORY),
            flag(self.is_sparse, SPARSE) | flag(self.limits.grows(), GROWS),
            flag(is_entry_limit_unchosen, LIMIT_NOT_CHOSEN) | flag(self.was_upgraded, UPGRADED),
            self.size.capacity,
            self.size.max_entries,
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
        // A later version may seal its superblock differently, so this comes first.
        if version > VERSION {
            return Err(ErrorKind::NewerVersion { version }.into());
        }
        let [capacity, max_entries, buckets, seed, least, most @ ..] = rest;
        let (size, grows) = (Size { capacity, max_entries }, writer_features & GROWS != 0);
        let limits = Limits {
            least_capacity: grows.then_some(least),
            most: if grows { Size { capacity: most[0], max_entries: most[1] } } else { size },
            is_entry_limit_unchosen: optional_features & LIMIT_NOT_CHOSEN != 0,
        };
        let plausible = version > 0
            && size.check().is_ok()
            && limits.checked().is_ok()
            && limits.most.holds(size)
            && limits.first_capacity() <= capacity
            && (2..=MAX_ENTRIES).contains(&buckets);
        if !is_sealed(copy) || !plausible {
            return Err(ErrorKind::HeaderDamaged.into());
        }
        require_known(reader_features & !HISTORY)?;
        Ok(Self {
            version,
            seed,
            is_sparse: writer_features & SPARSE != 0,
            was_upgraded: optional_features & UPGRADED != 0,
            size,
            buckets,
            limits,
            has_history: reader_features & HISTORY != 0,
            unknown_writer_features: writer_features & !(SPARSE | GROWS),
        })
    }

    pub fn require_writable(&self) -> Result<()> {
        require_known(self.unknown_writer_features)
    }
}

fn require_known(unknown_features: u64) -> Result<()> {
    match unknown_features {
        0 => Ok(()),
        bits => Err(ErrorKind::UnknownFeatures { bits }.into()),
    }
}
