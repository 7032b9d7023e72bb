use std::time::Duration;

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
