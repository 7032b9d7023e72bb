use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use crate::chore::Chore;

/// When a handle syncs by itself.
///
/// A killed process loses nothing either way. This bounds what a power cut loses. A sync covers
/// the writes of every process, but each handle counts only its own. If a write fails with
/// [`ErrorKind::SyncFailed`](crate::ErrorKind::SyncFailed), it may be visible all the same.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Autosync {
    /// Never. The kernel writes pages back in its own time.
    #[default]
    Off,
    /// Before each write returns. A transaction is one write.
    EveryWrite,
    /// At whichever comes first, and when the last clone of the handle is dropped. To go by one
    /// alone, give the other its maximum.
    After {
        /// When this many writes are unsynced. The last of them does the sync.
        writes: u64,
        /// When a write has been unsynced this long. A background thread does the sync, and a
        /// failure there is reported by the next one.
        interval: Duration,
    },
}

/// A handle's unsynced writes, and whether a timer is watching them. It has no lock, so a fork
/// cannot catch it held.
#[derive(Debug, Default)]
pub(crate) struct Unsynced {
    writes: AtomicU64,
    pub timer: Chore,
}

impl Unsynced {
    /// Adds writes, and returns the total.
    pub fn add(&self, writes: u64) -> u64 {
        self.writes.fetch_add(writes, SeqCst) + writes
    }

    pub fn any(&self) -> bool {
        self.writes.load(SeqCst) > 0
    }

    /// Call it under the writer lock, as [`Self::add`] is.
    pub fn clear(&self) {
        self.writes.store(0, SeqCst);
    }
}
