//! The handle, a group of its methods in each file, and the types that its calls take and give.
//!
//! Beneath them, `file` makes, follows and replaces the file, and `flight` has the loaders.

// The documentation lists the methods in this order.
mod file;
mod read;
mod write;

mod flight;
mod remove;

mod durability;
mod guard;
mod upkeep;

mod chore;
mod iter;
mod options;
mod reader;
mod spool;
mod transaction;
mod update;
mod value;

use std::fmt;
use std::panic::{RefUnwindSafe, UnwindSafe};
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::time::Duration;

use arc_swap::ArcSwap;

pub(crate) use chore::Chore;
use durability::Unsynced;
pub(crate) use file::follow::Current;
use file::location::Location;
pub use flight::claim::{Claim, Flight};
pub(crate) use flight::load::{Loaded, is_not_storable};
pub use flight::waiter::Waiter;
pub use guard::{ExclusiveGuard, SharedGuard, View, Walk};
pub use iter::Iter;
pub use options::Options;
use options::Timeouts;
pub use read::Excerpt;
pub use reader::ValueReader;
pub use spool::Spooled;
pub use transaction::Transaction;
pub use value::{AsValue, Expiry, Slices, Value};

use crate::engine::{Deadline, Engine};
use crate::error::Result;
use crate::types::Autosync;

/// An open cache.
///
/// It is `Send + Sync`, clones are cheap, and it keeps working in a forked child. A call on one
/// key takes effect at one instant for all threads and processes. So do a commit and a clear.
///
/// A key is 1 to 65,536 bytes. It holds one value, or several if [`append`](Self::append) is
/// used; each value is one *entry*. An expired entry is absent to every call.
#[derive(Clone)]
pub struct Cache {
    shared: Arc<Shared>,
    timeouts: Timeouts,
    pub(crate) autosync: Autosync,
}

struct Shared {
    /// Swapped when the path comes to lead to another file, or the file has grown.
    engine: ArcSwap<Engine>,
    location: Location,
    options: Options,
    unsynced: Unsynced,
    /// A thread is waiting to store an async loader's value. One is enough to get past shared guards.
    has_lander: AtomicBool,
}

impl Cache {
    fn new(engine: Engine, location: Location, options: &Options) -> Result<Self> {
        let engine = ArcSwap::from_pointee(engine);
        let shared = Shared {
            engine,
            location,
            options: options.clone(),
            unsynced: Unsynced::default(),
            has_lander: false.into(),
        };
        let cache = Self {
            shared: Arc::new(shared),
            timeouts: options.timeouts,
            autosync: options.autosync,
        };
        cache.engine()?;
        Ok(cache)
    }

    /// The path that the cache was opened by, if any.
    pub fn path(&self) -> Option<&Path> {
        self.shared.location.given().map(AsRef::as_ref)
    }

    /// A clone with another [lock timeout](Options::lock_timeout).
    #[must_use]
    pub fn with_lock_timeout(&self, timeout: impl Into<Option<Duration>>) -> Self {
        Self { timeouts: Timeouts::given(timeout.into()), ..self.clone() }
    }

    /// The path, for what outlives a borrow of the handle and must name the file in errors.
    fn shared_path(&self) -> Option<Arc<Path>> {
        self.shared.location.given().cloned()
    }

    pub(crate) fn directory(&self) -> &Path {
        self.shared.location.directory()
    }

    #[inline]
    pub(crate) fn deadline(&self) -> Deadline {
        Deadline::after(self.timeouts.for_locks)
    }

    /// Runs `action`, and names the file in its error.
    #[inline]
    pub(crate) fn named<T>(&self, action: impl FnOnce() -> Result<T>) -> Result<T> {
        action().map_err(|error| error.in_file(self.path()))
    }
}

impl fmt::Debug for Cache {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Cache").field("path", &self.path()).finish_non_exhaustive()
    }
}

// Any call may be cut short by a kill, so one that a panic cuts short does no harm either.
impl UnwindSafe for Cache {}
impl RefUnwindSafe for Cache {}
