//! A cache in front of something slower.
//!
//! [`Backed`] joins a [`Cache`] to a [`Store`]. A get that misses fetches from the store, once for
//! all who miss. What a put does depends on the [`Mode`]. No store call ever runs under the writer
//! lock, so a slow store holds up no get of a cached key.
//!
//! ```
//! use ringcache::backing::{Backed, DirectoryStore, Mode, Store};
//!
//! # let directory = tempfile::tempdir()?;
//! # let cache = ringcache::Cache::options().create_volatile(directory.path())?;
//! let store = DirectoryStore::open(directory.path().join("files"))?;
//! let backed = Backed::options(Mode::WriteBack).attach(cache, store)?;
//!
//! backed.put("key", "value")?;
//! assert_eq!(backed.store().fetch(b"key")?, None);
//! backed.write_back()?;
//! assert_eq!(backed.store().fetch(b"key")?.unwrap(), b"value");
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

mod directory;
mod options;
mod progress;
#[cfg(feature = "redis")]
mod redis;
mod status;
mod store;
mod through;
mod write_back;

use std::fmt;
use std::sync::Arc;
use std::task::Poll;
use std::time::Duration;

pub use directory::DirectoryStore;
pub use options::{BackedOptions, Mode};
#[cfg(feature = "redis")]
pub use redis::RedisStore;
pub use status::Status;
pub use store::{Change, Store};

use crate::cache::{Cache, Waiter};
use crate::engine::Deadline;
use crate::error::{Error, Result};

/// A cache with a store behind it. Like [`Cache`], it is cheap to clone and works after a fork.
///
/// Every process that attaches a store to one cache file must attach the same one.
#[derive(Clone)]
pub struct Backed {
    /// The owner's layer, or a copy of that layer with another lock timeout.
    layer: Arc<Layer>,
    owner: Arc<Owner>,
}

/// The users' share of the layer. The background thread holds only the layer itself, so that the
/// last user's drop is seen here, in that user's thread.
struct Owner(Arc<Layer>);

#[derive(Clone)]
struct Layer {
    cache: Cache,
    store: Arc<dyn Store>,
    options: BackedOptions,
    progress: Arc<progress::WriteBackProgress>,
    /// How long the store may refuse key after key: the first lock timeout.
    patience: Deadline,
}

impl Backed {
    /// The default options for a mode, from which to [attach](BackedOptions::attach) a store.
    pub fn options(mode: Mode) -> BackedOptions {
        BackedOptions::new(mode)
    }

    fn new(cache: Cache, store: Arc<dyn Store>, options: BackedOptions) -> Self {
        let progress = Arc::new(progress::WriteBackProgress::new());
        let layer = Arc::new(Layer { patience: cache.deadline(), cache, store, options, progress });
        layer.start_background_if_due();
        Self { owner: Arc::new(Owner(Arc::clone(&layer))), layer }
    }

    /// A clone with another [lock timeout](crate::Options::lock_timeout). Write-back in the
    /// background keeps the first one, as does [`write_back`](Self::write_back) for its store.
    #[must_use]
    pub fn with_lock_timeout(&self, timeout: impl Into<Option<Duration>>) -> Self {
        let cache = self.layer.cache.with_lock_timeout(timeout);
        let layer = Arc::new(Layer { cache, ..Layer::clone(&self.layer) });
        Self { layer, owner: Arc::clone(&self.owner) }
    }

    /// The key's value, from the cache or else from the store.
    pub fn get(&self, key: impl AsRef<[u8]>) -> Result<Option<Vec<u8>>> {
        self.layer.read_through(key.as_ref())
    }

    /// The same for a caller that waits in its own way. While another is fetching the key it gives
    /// `Pending`: sleep for the waiter's [pause](Waiter::next_pause), and call it again.
    pub fn poll_get(
        &self,
        key: impl AsRef<[u8]>,
        waiter: &mut Waiter,
    ) -> Result<Poll<Option<Vec<u8>>>> {
        self.layer.poll_read_through(key.as_ref(), waiter)
    }

    /// Stores a value, as the [`Mode`] says.
    pub fn put(&self, key: impl AsRef<[u8]>, value: impl AsRef<[u8]>) -> Result<()> {
        self.write(Change::new(key.as_ref(), Some(value.as_ref())))
    }

    /// Removes the key from both cache and store, as the [`Mode`] says. Telling whether it had a
    /// value would take a call to the store, so this does not.
    pub fn remove(&self, key: impl AsRef<[u8]>) -> Result<()> {
        self.write(Change::new(key.as_ref(), None))
    }

    /// Writes every entry that is dirty now to the store, durably.
    ///
    /// If the store refuses some keys, it writes the rest and then gives the first error. It stops
    /// early if the store is out of reach, or takes nothing for a lock timeout.
    pub fn write_back(&self) -> Result<()> {
        self.layer.write_back()
    }

    /// Writes back until nothing is dirty, then syncs the cache, after which it can be deleted.
    ///
    /// It retries a failing store, and gives up after a lock timeout with no progress. Stop the
    /// other writers first.
    pub fn drain(&self) -> Result<()> {
        self.layer.drain()
    }

    /// How much is dirty, and how write-back is going.
    pub fn status(&self) -> Result<Status> {
        self.layer.status()
    }

    /// The cache. Removing a clean key from it makes the next get fetch afresh, and
    /// [`Cache::sync`] makes dirty entries survive a power cut. What is put in it directly never
    /// reaches the store.
    pub fn cache(&self) -> &Cache {
        &self.layer.cache
    }

    /// The store.
    pub fn store(&self) -> &dyn Store {
        &*self.layer.store
    }

    fn write(&self, change: Change<'_>) -> Result<()> {
        let layer = &self.layer;
        layer.cache.named(|| match layer.options.mode {
            Mode::ReadThrough => Err(Error::unsupported("a read-through cache takes no writes")),
            Mode::WriteThrough => layer.write_through(change),
            Mode::WriteBack => {
                layer.write_dirty(change)?;
                self.owner.0.start_background_if_due();
                Ok(())
            }
        })
    }
}

impl Drop for Owner {
    fn drop(&mut self) {
        self.0.progress.close();
        if self.0.options.drain_on_drop {
            // Whatever fails stays dirty in the file. To see the error, call `drain`.
            let _ = self.0.drain();
        }
    }
}

impl fmt::Debug for Backed {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Layer { cache, options, .. } = &*self.layer;
        f.debug_struct("Backed")
            .field("cache", cache)
            .field("options", options)
            .finish_non_exhaustive()
    }
}
