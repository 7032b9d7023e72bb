//! How large a cache may become, which its users choose.

use super::Header;
use crate::error::{Limit, Result};

const MIN_CAPACITY: u64 = 512;
const MAX_CAPACITY: u64 = 1 << 40;
pub(super) const MAX_ENTRIES: u64 = 1 << 35;

/// What a growing cache starts with, unless it is told.
const FIRST_CAPACITY: u64 = 1 << 20;

/// The bytes of a ring, and the entries of an index.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Size {
    pub capacity: u64,
    pub max_entries: u64,
}

impl Size {
    pub fn holds(self, other: Self) -> bool {
        self.capacity >= other.capacity && self.max_entries >= other.max_entries
    }

    /// The most entries that both the index and the ring have room for.
    #[inline]
    pub fn most_entries(self) -> u64 {
        self.max_entries.min(self.capacity / Header::SMALLEST_RECORD)
    }

    pub(super) fn check(self) -> Result<()> {
        Limit::Capacity.check_range(self.capacity, MIN_CAPACITY, MAX_CAPACITY)?;
        Limit::MaxEntries.check_range(self.max_entries, 1, MAX_ENTRIES)
    }
}

pub(crate) fn default_max_entries(capacity: u64) -> u64 {
    (capacity / 128).clamp(16, 1 << 25)
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Limits {
    /// The capacity that a growing cache starts with, and shrinks to. A fixed cache has none.
    pub least_capacity: Option<u64>,
    pub most: Size,
    /// The entry limit is one that growth arrived at, and not the user's choice.
    pub(super) is_entry_limit_unchosen: bool,
}

impl Limits {
    pub fn fixed(capacity: u64, max_entries: Option<u64>) -> Result<Self> {
        let max_entries = max_entries.unwrap_or(default_max_entries(capacity));
        let most = Size { capacity, max_entries };
        Self { least_capacity: None, most, is_entry_limit_unchosen: false }.checked()
    }

    /// With no entry limit, the cache takes as many entries as its capacity holds.
    pub fn growing(least: Option<u64>, capacity: u64, max_entries: Option<u64>) -> Result<Self> {
        let max_entries = max_entries.unwrap_or(capacity / Header::SMALLEST_RECORD);
        let least_capacity = Some(least.unwrap_or(FIRST_CAPACITY.min(capacity)));
        let most = Size { capacity, max_entries };
        Self { least_capacity, most, is_entry_limit_unchosen: false }.checked()
    }

    /// These limits with room for at least so many entries, unless the user has chosen a number.
    pub fn with_room_for(self, entries: u64) -> Self {
        if self.chosen_max_entries().is_some() || self.most.max_entries >= entries {
            return self;
        }
        let most = Size { max_entries: entries, ..self.most };
        Self { most, is_entry_limit_unchosen: true, ..self }
    }

    pub fn grows(&self) -> bool {
        self.least_capacity.is_some()
    }

    /// The capacity that the cache has even when it is empty.
    pub fn first_capacity(&self) -> u64 {
        self.least_capacity.unwrap_or(self.most.capacity)
    }

    /// The entry limit, unless it is one that follows from the capacity.
    pub fn chosen_max_entries(&self) -> Option<u64> {
        let Size { capacity, max_entries } = self.most;
        let default = if self.grows() {
            capacity / Header::SMALLEST_RECORD
        } else {
            default_max_entries(capacity)
        };
        (max_entries != default && !self.is_entry_limit_unchosen).then_some(max_entries)
    }

    pub(super) fn checked(self) -> Result<Self> {
        self.most.check()?;
        Limit::Capacity.check_range(self.first_capacity(), MIN_CAPACITY, self.most.capacity)?;
        Ok(self)
    }
}
