//! One open cache file, and every rule for reading and changing it.
//!
//! The ring is a log and the only truth; the index is a view of it that can be rebuilt. A change
//! is records appended at the head (`commit`) and then applied to the index (`replay`). Room comes
//! only from the tail (`room`, `compact`, `evict`). Readers take no lock (`read`, `walk`), and
//! writers take one (`lock`) whose next holder finishes what a dead one began (`recover`).
//!
//! [`Engine`] can read. [`Writer`] is the proof of holding the lock, and can also change.

mod admit;
mod check;
mod commit;
mod compact;
mod copy;
mod dirty;
mod edit;
mod evict;
mod flight;
mod frozen;
mod get;
mod head;
mod header;
mod index;
mod inspect;
mod label;
mod lock;
mod loss;
mod open;
mod read;
mod recover;
mod replay;
mod ring;
mod room;
mod score;
mod sync;
mod tail;
mod wait;
mod walk;

use std::fs::{File, Metadata};
use std::ops::Deref;
use std::os::unix::fs::MetadataExt;
use std::sync::atomic::AtomicU64;

pub(crate) use commit::{Draft, Parts, entry_limit};
pub(crate) use dirty::{StoreAccess, StoreLock};
pub(crate) use frozen::{Frozen, SharedLock};
pub(crate) use lock::Lock;
pub(crate) use open::Access;
pub(crate) use read::has_expired;
pub(crate) use tail::EvictionHook;
pub(crate) use wait::{Deadline, Hold, Holding};
pub(crate) use walk::Cursor;

use crate::format::{Identity, KeyHash, Superblock};

pub(crate) struct Engine {
    pub file: File,
    pub superblock: Superblock,
    pub identity: Identity,
    pub header: header::SharedHeader,
    pub ring: ring::Ring,
    pub freshness: open::Freshness,
    index: index::Index,
    access: Access,
    owner: lock::OwnerCell,
    clock_rate: score::ClockRate,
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
