use std::sync::Arc;
use std::time::Duration;

use super::{Backed, Store};
use crate::cache::Cache;
use crate::error::{Error, Result};
use crate::types::Autosync;

const DEFAULT_AUTOSYNC: Autosync =
    Autosync::After { writes: 65_536, interval: Duration::from_secs(1) };

/// What a write through a [`Backed`] cache does. Gets read through in every mode.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Mode {
    /// A write is refused: the store is only read.
    ReadThrough,
    /// A write returns once the store has it durably. A failed write leaves the key uncached.
    WriteThrough,
    /// A write returns once the cache has the change, as a *dirty* entry. No process drops a dirty
    /// entry before the store has it durably.
    WriteBack,
}

/// How to attach a store to a cache. Get one from [`Backed::options`].
#[derive(Clone, Debug)]
#[must_use]
pub struct BackedOptions {
    pub(super) mode: Mode,
    pub(super) ttl: Option<Duration>,
    pub(super) low_percent: u64,
    pub(super) high_percent: u64,
    pub(super) max_in_flight: usize,
    pub(super) evict_clean_first: bool,
    pub(super) sync_each_write: bool,
    pub(super) drain_on_drop: bool,
    autosync: Option<Autosync>,
}

impl BackedOptions {
    pub(super) fn new(mode: Mode) -> Self {
        Self {
            mode,
            ttl: None,
            low_percent: 45,
            high_percent: 50,
            max_in_flight: 256,
            evict_clean_first: false,
            sync_each_write: false,
            drain_on_drop: false,
            autosync: None,
        }
    }

    /// How long a cached copy is served, counted from the start of the call that cached it. This
    /// bounds staleness when others write to the store. The default is no limit.
    pub fn ttl(self, ttl: impl Into<Option<Duration>>) -> Self {
        Self { ttl: ttl.into(), ..self }
    }

    /// Background write-back starts when `high` percent of the cache is dirty, by bytes or by
    /// entries, and goes on until `low` percent is. The defaults are 45 and 50.
    pub fn watermarks(self, low: u8, high: u8) -> Self {
        Self { low_percent: low.into(), high_percent: high.into(), ..self }
    }

    /// The most entries being written back at once. The default is 256.
    ///
    /// They go to the store as one batch, and a cache file has one batch in flight at a time.
    pub fn max_in_flight(self, entries: usize) -> Self {
        Self { max_in_flight: entries, ..self }
    }

    /// Evicts any clean entry before a dirty one. By default, a put whose victim is dirty writes
    /// it back first.
    pub fn evict_clean_first(self, clean_first: bool) -> Self {
        Self { evict_clean_first: clean_first, ..self }
    }

    /// Syncs the store after each entry written back. The default is once a batch.
    pub fn sync_each_write(self, each: bool) -> Self {
        Self { sync_each_write: each, ..self }
    }

    /// [Drains](Backed::drain) when the last clone is dropped. By default dirty entries wait in
    /// the file for the next user.
    pub fn drain_on_drop(self, drain: bool) -> Self {
        Self { drain_on_drop: drain, ..self }
    }

    /// When the cache file is synced, so that dirty entries survive a power cut.
    ///
    /// The default is the cache handle's own autosync. If that is off, write-back syncs after
    /// 65,536 writes or one second.
    pub fn autosync(self, autosync: Autosync) -> Self {
        Self { autosync: Some(autosync), ..self }
    }

    /// Puts `cache` in front of `store`.
    pub fn attach(&self, mut cache: Cache, store: impl Store) -> Result<Backed> {
        let refuse = |cause| cache.named(|| Err(Error::invalid(cause)));
        if self.low_percent > self.high_percent || self.high_percent > 100 {
            return refuse("the low watermark must be at most the high one, and that at most 100");
        }
        if self.max_in_flight == 0 {
            return refuse("the limit on entries in flight must be at least 1");
        }
        cache.autosync = self.autosync.unwrap_or(match (self.mode, cache.autosync) {
            (Mode::WriteBack, Autosync::Off) => DEFAULT_AUTOSYNC,
            (_, own) => own,
        });
        Ok(Backed::new(cache, Arc::new(store), self.clone()))
    }
}
