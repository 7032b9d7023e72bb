//! One open cache file, and every rule for reading and changing it.
//!
//! The ring is a log and the only truth; the index is a view of it that can be rebuilt. A change
//! is records appended at the head (`commit`) and then applied to the index (`replay`). Room comes
//! only from the tail (`room`, `compact`, `evict`). Readers take no lock (`read`, `walk`), and
//! writers take one (`lock`) whose next holder finishes what a dead one began (`recover`).
//!
//! [`Engine`] can read. [`Writer`] is the proof of holding the lock, and can also change.

mod dirty;
mod header;
mod index;
mod label;
mod locks;
mod log;
mod open;
mod recovery;
mod space;

use std::fs::{File, Metadata};
use std::ops::Deref;
use std::os::unix::fs::MetadataExt;
use std::sync::atomic::AtomicU64;

pub(crate) use dirty::{StoreAccess, StoreLock};
pub(crate) use index::read::has_expired;
pub(crate) use index::walk::Cursor;
pub(crate) use locks::frozen::{Frozen, SharedLock};
pub(crate) use locks::wait::{Deadline, Hold, Holding};
pub(crate) use locks::word::Lock;
pub(crate) use log::commit::{Draft, Parts, entry_limit};
pub(crate) use open::Access;
pub(crate) use space::tail::EvictionHook;

use crate::format::{Identity, KeyHash, Superblock};

pub(crate) struct Engine {
    pub file: File,
    pub superblock: Superblock,
    pub identity: Identity,
    pub header: header::SharedHeader,
    pub ring: log::ring::Ring,
    pub freshness: open::Freshness,
    index: index::buckets::Index,
    access: Access,
    owner: locks::word::OwnerCell,
    clock_rate: space::score::ClockRate,
    hints: Hints,
}

/// Positions that this handle remembers for the sake of speed. Any value is safe.
struct Hints {
    /// How far compaction has prefetched.
    scouted: AtomicU64,
    /// The head at the latest sync.
    synced: AtomicU64,
}

impl Default for Hints {
    fn default() -> Self {
        Self { scouted: 0.into(), synced: u64::MAX.into() }
    }
}

impl Engine {
    #[inline]
    pub fn hash(&self, key: &[u8]) -> KeyHash {
        KeyHash::of(key, self.superblock.seed)
    }

    pub fn is_file(&self, metadata: &Metadata) -> bool {
        (metadata.dev(), metadata.ino()) == self.identity.file()
    }

    /// Whether this handle may change the file's bytes.
    #[inline]
    pub fn is_writable(&self) -> bool {
        matches!(self.access, Access::ReadWrite | Access::Volatile)
    }
}

/// An engine that no other writer, in any process, is changing. It is two words, so that it
/// travels in registers.
#[derive(Clone, Copy)]
pub(crate) struct Writer<'a> {
    engine: &'a Engine,
    hook: Option<&'a EvictionHook>,
}

impl<'a> Writer<'a> {
    /// For a caller that holds the lock, or whose engine nobody else can reach.
    fn new(engine: &'a Engine) -> Self {
        Self { engine, hook: None }
    }

    #[inline]
    pub fn with_hook(self, hook: Option<&'a EvictionHook>) -> Self {
        Self { hook, ..self }
    }
}

impl Deref for Writer<'_> {
    type Target = Engine;

    #[inline]
    fn deref(&self) -> &Engine {
        self.engine
    }
}
