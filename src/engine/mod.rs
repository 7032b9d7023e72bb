//! One open cache file, and every rule for reading and changing it.
//!
//! The ring is a log and the only truth; the index is a view of it that can be rebuilt. A change is
//! records appended at the head and then applied to the index (`log`). Readers take no lock
//! (`index`). Room comes only from the tail (`space`). Writers take one lock (`locks`), whose next
//! holder finishes what a dead one began (`recovery`). A file that lives on disk is read in as it
//! is needed (`paging`). The ring and the index grow in place (`layout`).
//!
//! The header's words belong to the small types of `header`. Neither they nor the ring can be
//! reached from outside this module.
//!
//! An [`Engine`] can read. A [`Bookkeeper`] holds the lock word, and can also sync. A [`Writer`]
//! has waited for the shared guards too, and can change entries.

mod adopt;
mod dirty;
mod figures;
mod freshness;
mod header;
mod index;
mod layout;
mod locks;
mod log;
mod open;
mod paging;
mod recovery;
mod retire;
mod space;
mod touch;

use std::fs::Metadata;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64};

pub(crate) use index::read::{Found, has_expired};
pub(crate) use index::values::ValueInRing;
pub(crate) use index::walk::Cursor;
pub(crate) use locks::copier::CopierLock;
pub(crate) use locks::flight::{Seat, Takeoff};
pub(crate) use locks::frozen::{Frozen, SharedLock};
pub(crate) use locks::held::{Bookkeeper, EntryLock, EvictionHook, Writer};
#[cfg(feature = "disk")]
pub(crate) use locks::sole::SoleUse;
pub(crate) use locks::store::{StoreAccess, StoreLock};
pub(crate) use locks::wait::{Deadline, Hold, HoldNote};
pub(crate) use locks::word::Lock;
pub(crate) use log::draft::{Draft, Parts};
pub(crate) use open::Access;
pub(crate) use recovery::copy::Copier;
pub(crate) use recovery::{check::check, inspect::inspect};
pub(crate) use space::{DirtyVictim, Occupancy, entry_limit};

use crate::error::{Context, Result};
use crate::format::{Identity, KeyHash, Layout, Superblock};
use crate::sys::descriptor::{Descriptor, Opened, id_of};
use crate::sys::host::{self, FileSystem};
use crate::sys::lock::LockFile;
use crate::sys::mapping::Words;
use crate::types::{Residence, Rights};

pub(crate) struct Engine {
    pub file: Arc<Descriptor>,
    pub superblock: Superblock,
    pub layout: Layout,
    pub identity: Identity,
    header: header::SharedHeader,
    ring: log::ring::Ring,
    index: index::buckets::Index,
    /// These two are `None` unless the file has one and is writable.
    next_index: Option<index::buckets::Index>,
    history: Option<Words>,
    flight_tables: Vec<Words>,
    access: Access,
    file_system: FileSystem,
    boot: Option<u128>,
    /// As it was asked for, which a copy of the file inherits.
    pub residence: Residence,
    clock_rate: space::policy::ClockRate,
    local: Arc<Local>,
    remapping: layout::Remapping,
    retirement: Arc<retire::Retirement>,
}

/// What a handle keeps of one file through every change of its layout.
struct Local {
    freshness: freshness::Freshness,
    first_metadata: Metadata,
    /// Whether the handle has found the file adopted, which it then stays.
    is_adopted: AtomicBool,
    /// `None` unless it is writable.
    lock_file: Option<LockFile>,
    owner: locks::owner::OwnerCell,
    hints: Hints,
    touched: touch::Touched,
}

/// Places that this handle remembers for the sake of speed. Any value is safe.
#[derive(Default)]
struct Hints {
    /// How far compaction has prefetched.
    scouted: AtomicU64,
    /// How far the tail's pages have been asked for and waited for.
    tail_asked: AtomicU64,
    tail_touched: AtomicU64,
    /// One more than the head at the latest sync.
    synced: AtomicU64,
    /// The number of the slot that had the largest entry.
    witness: AtomicU64,
    /// The time before which growth is not tried again.
    grow_after_millis: AtomicU64,
    /// The share of the live bytes that a sample found expired, and the head up to which it serves.
    expired_percent: AtomicU64,
    sampled_until: AtomicU64,
    /// The damaged records that a handle has met which cannot count them in the file.
    damaged: AtomicU64,
}

/// An engine's file, for one who needs none of its mappings.
pub(crate) struct UnmappedFile(Arc<Descriptor>, Arc<Local>);

impl UnmappedFile {
    /// As it is or, if the descriptor has been lost, as it was.
    pub fn metadata(&self) -> Metadata {
        self.0.metadata().unwrap_or_else(|_| self.1.first_metadata.clone())
    }

    pub fn rights(&self) -> Rights {
        let file = self.0.get().ok();
        Rights::new(&self.metadata(), host::is_writable_by_list(file.as_deref().map(|it| &**it)))
    }
}

impl Engine {
    #[inline]
    pub fn hash(&self, key: &[u8]) -> KeyHash {
        KeyHash::of(key, self.superblock.seed)
    }

    pub fn is_file(&self, metadata: &Metadata) -> bool {
        id_of(metadata) == self.identity.file()
    }

    pub fn unmapped(&self) -> UnmappedFile {
        UnmappedFile(Arc::clone(&self.file), Arc::clone(&self.local))
    }

    /// Whether this handle may change the file's bytes.
    #[inline]
    pub fn is_writable(&self) -> bool {
        self.access != Access::ReadOnly
    }

    #[inline(always)]
    pub fn locks(&self) -> locks::Locks<'_> {
        locks::Locks(self)
    }

    #[inline(always)]
    fn pager(&self) -> paging::Pager<'_> {
        paging::Pager(self)
    }

    /// The file, for a system call that is made at once.
    fn opened(&self) -> Result<Arc<Opened>> {
        self.file.get().context("use the file")
    }
}
