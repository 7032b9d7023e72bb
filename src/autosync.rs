use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicU32, AtomicU64};
use std::time::Duration;

use crate::sys::fork;

/// When a handle syncs by itself.
///
/// A killed process loses nothing either way. This bounds what a power cut loses. A sync covers
/// the writes of every process, but each handle counts only its own.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Autosync {
    /// Never. The kernel writes pages back in its own time.
    #[default]
    Off,
    /// Before each write returns. A transaction is one write.
    EveryWrite,
    /// At whichever comes first, and when the last clone of the handle is dropped.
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
    /// The fork generation in which a timer thread runs, or zero.
    timer: AtomicU32,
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

    /// True if the caller is now the one to run the timer.
    pub fn claim_timer(&self) -> bool {
        let ours = fork::generation();
        self.timer.load(SeqCst) != ours && self.timer.swap(ours, SeqCst) != ours
    }

    /// Gives the timer up, unless a write has come that counted on it. True if it is given up.
    pub fn release_timer(&self) -> bool {
        self.timer.store(0, SeqCst);
        !(self.any() && self.claim_timer())
    }

    pub fn abandon_timer(&self) {
        self.timer.store(0, SeqCst);
    }
}
