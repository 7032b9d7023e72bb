use super::{Entry, Metadata};

/// An entry that is about to be evicted, as [`Options::on_evict`](crate::Options::on_evict)
/// shows it.
#[derive(Debug)]
pub struct Eviction<'a> {
    entry: Entry<'a>,
    reason: EvictionReason,
}

impl<'a> Eviction<'a> {
    pub(crate) fn new(
        key: &'a [u8],
        value: &'a [u8],
        metadata: Metadata,
        reason: EvictionReason,
    ) -> Self {
        Self { entry: Entry::new(key, value, metadata), reason }
    }

    /// The entry, borrowed from the file.
    pub fn entry(&self) -> &Entry<'a> {
        &self.entry
    }

    /// Why it is to go.
    pub fn reason(&self) -> EvictionReason {
        self.reason
    }
}

/// Why an entry is evicted.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum EvictionReason {
    /// The ring is full.
    Space = 0,
    /// The cache is at its entry limit.
    Entries = 1,
    /// Its expiry has passed.
    Expired = 2,
    /// [`Cache::evict`](crate::Cache::evict) or [`evict_next`](crate::Cache::evict_next) asked.
    Requested = 3,
}

/// An eviction hook's answer.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Verdict {
    /// Let the entry go.
    Evict,
    /// Keep it. The write that needed its room fails with
    /// [`ErrorKind::Vetoed`](crate::ErrorKind::Vetoed).
    Veto,
}
