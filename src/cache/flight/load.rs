//! Filling a miss, once for all who miss.

use super::claim::Flight;
use crate::cache::Cache;
use crate::cache::value::{self, AsValue};
use crate::engine::Hold;
use crate::error::{Context, Error, ErrorKind, Result};
use crate::types::Entry;

/// Whom a wait for a key's lock is for.
pub(crate) const LOADER: &str = "the loader of this key";

impl Cache {
    /// Gets the key's value, or makes it with `loader` and stores it.
    ///
    /// Of all the threads and processes that miss one key, one runs its loader while the others
    /// wait, each up to its lock timeout. If that one panics or dies, another takes over. Other
    /// keys are not held up, and the loader may use the cache.
    ///
    /// The caller gets the loader's value even if it is not stored: because it does not fit, or
    /// because the key was written or removed while the loader ran.
    ///
    /// ```
    /// # let cache = ringcache::Cache::options().create_volatile(std::env::temp_dir())?;
    /// assert_eq!(cache.get_or_insert_with("answer", || "42")?, b"42");
    /// assert_eq!(cache.get_or_insert_with("answer", || "not run")?, b"42");
    /// # Ok::<(), ringcache::Error>(())
    /// ```
    pub fn get_or_insert_with<V: AsValue>(
        &self,
        key: impl AsRef<[u8]>,
        loader: impl FnOnce() -> V,
    ) -> Result<Vec<u8>> {
        self.try_get_or_insert_with(key, || Ok(loader()))
    }

    /// The same with a loader that can fail. Its error goes to its own caller alone, and a waiting
    /// one takes over.
    pub fn try_get_or_insert_with<V: AsValue, E: From<Error>>(
        &self,
        key: impl AsRef<[u8]>,
        loader: impl FnOnce() -> Result<V, E>,
    ) -> Result<Vec<u8>, E> {
        let (key, mut value) = (key.as_ref(), Vec::new());
        if !self.get_cached(key, &mut value)? {
            value = self.load(key, || loader().map(Some))?.unwrap_or_default();
        }
        Ok(value)
    }

    /// After a miss, puts the miss hook's value in `buffer`, or else empties it.
    #[inline]
    pub(in crate::cache) fn fill_miss(&self, key: &[u8], buffer: &mut Vec<u8>) -> Result<bool> {
        buffer.clear();
        if self.shared.options.on_miss.is_none() {
            Ok(false)
        } else {
            self.ask_miss_hook(key, buffer)
        }
    }

    #[inline(never)]
    fn ask_miss_hook(&self, key: &[u8], buffer: &mut Vec<u8>) -> Result<bool> {
        let (Some(hook), engine) = (&self.shared.options.on_miss, self.last_engine()) else {
            return Ok(false);
        };
        // From inside a hook, a guard or this key's own loader, nothing could be stored.
        let holds = [Hold::Key(engine.hash(key)), Hold::Exclusive, Hold::Shared];
        if holds.into_iter().any(|hold| engine.locks().this_thread_holds(hold)) {
            return Ok(false);
        }
        drop(engine);
        let mut was_asked = false;
        let loaded = self.load(key, || {
            was_asked = true;
            self.named(|| hook(key).context("load the missing value"))
        });
        let loaded = match loaded {
            // This thread began to load the key in a file that has since been replaced.
            Err(error) if !was_asked && matches!(error.kind(), ErrorKind::Deadlock) => None,
            loaded => loaded?,
        };
        Ok(loaded.map(|value| *buffer = value).is_some())
    }

    /// Runs `loader` in single flight. If it gives `None`, nothing is stored.
    pub(crate) fn load<V: AsValue, E: From<Error>>(
        &self,
        key: &[u8],
        loader: impl FnOnce() -> Result<Option<V>, E>,
    ) -> Result<Option<Vec<u8>>, E> {
        let loader = || loader().map(|loaded| (loaded.as_ref().map(value::to_vec), loaded));
        self.load_as(key, |entry| Ok(Some(entry.into_pair().1)), loader)
    }

    /// Gives what `found` makes of an entry that another has loaded. Or else `loader` gives the
    /// result, and any value to store.
    pub(crate) fn load_as<T, V: AsValue, E: From<Error>>(
        &self,
        key: &[u8],
        found: impl FnOnce(Entry<'static>) -> Result<T>,
        loader: impl FnOnce() -> Result<(T, Option<V>), E>,
    ) -> Result<T, E> {
        let deadline = &mut self.deadline();
        let mut claim = loop {
            match self.named(|| self.try_claim(key, |_| false, deadline))? {
                Flight::Ready(entry) => return Ok(found(entry)?),
                Flight::Claimed(claim) => break claim,
                Flight::Loading => self.named(|| deadline.pause(LOADER))?,
            }
        };
        let _holding = claim.holding();
        let (result, loaded) = loader()?;
        match loaded.map(|loaded| claim.land(&loaded)) {
            Some(Err(error)) if !is_not_storable(&error) => Err(error.into()),
            _ => Ok(result),
        }
    }
}

/// Whether the error says only that a value cannot be cached now.
pub(crate) fn is_not_storable(error: &Error) -> bool {
    matches!(error.kind(), ErrorKind::OutOfRange { .. } | ErrorKind::Dirty)
        || error.io_kind() == std::io::ErrorKind::StorageFull
}
