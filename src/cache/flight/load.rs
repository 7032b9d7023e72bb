//! Filling a miss, once for all who miss.

use std::{io, thread};

use super::claim::{Claim, Flight};
use super::waiter::Waiter;
use crate::cache::Cache;
use crate::cache::value::{self, AsValue};
use crate::error::{Context, Error, ErrorKind, Result};
use crate::types::Entry;

/// What a loader gives: its caller's result, and any value to store.
pub(crate) type Loaded<T, V> = (T, Option<V>);

impl Cache {
    /// Gets the key's value, or makes it with `loader` and stores it.
    ///
    /// Of all the threads and processes that miss one key, one runs its loader while the others
    /// wait. If that one dies, one of them takes over. If it panics, or its value does not fit, they
    /// all run their own at once. So does one that has waited for ten minutes, or for the
    /// [lock timeout](crate::Options::lock_timeout) if one was given. Other keys are not held up, and
    /// the loader may use the cache.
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

    /// The same with a loader that can fail. Its error goes to its own caller alone, and those
    /// who were waiting all run their own at once.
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
        let Some(hook) = &self.shared.options.on_miss else { return Ok(false) };
        let mut was_asked = false;
        let loaded = self.load(key, || {
            was_asked = true;
            self.named(|| hook(key).context("load the missing value"))
        });
        let loaded = match loaded {
            // From inside a hook, a guard or this key's own loader, nothing could be stored.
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
        loader: impl FnOnce() -> Result<Loaded<T, V>, E>,
    ) -> Result<T, E> {
        let mut waiter = self.waiter();
        loop {
            match self.poll_to_load(key, &mut waiter)? {
                Flight::Ready(entry) => return Ok(found(entry)?),
                Flight::Claimed(claim) => return claim.run(loader),
                Flight::Loading => thread::sleep(waiter.next_pause().unwrap_or_default()),
            }
        }
    }

    /// [`Self::poll_claim`] for a caller whose loader must run even if the flight finds no room.
    pub(crate) fn poll_to_load(&self, key: &[u8], waiter: &mut Waiter) -> Result<Flight> {
        match self.poll_claim(key, waiter, |_| false) {
            Err(error) if is_lack_of_room(&error) => {
                Ok(Flight::Claimed(self.claim_with(key, None)))
            }
            polled => polled,
        }
    }
}

impl Claim {
    /// Runs the loader on this thread, and stores its value if it gives one.
    pub(crate) fn run<T, V: AsValue, E: From<Error>>(
        mut self,
        loader: impl FnOnce() -> Result<Loaded<T, V>, E>,
    ) -> Result<T, E> {
        let holding = self.holding();
        let loaded = loader();
        drop(holding);
        match loaded {
            Ok((result, Some(value))) => {
                let landed = self.land(&value);
                self.conclude(result, landed)
            }
            no_value => {
                self.fail();
                no_value.map(|(result, _)| result)
            }
        }
    }

    /// The caller gets its result even if that could not be stored for lack of room.
    pub(super) fn conclude<T, E: From<Error>>(
        self,
        result: T,
        landed: Result<bool>,
    ) -> Result<T, E> {
        self.fail();
        match landed {
            Err(error) if !is_not_storable(&error) => Err(error.into()),
            _ => Ok(result),
        }
    }
}

/// Whether the error says only that a value cannot be cached now.
pub(crate) fn is_not_storable(error: &Error) -> bool {
    matches!(error.kind(), ErrorKind::OutOfRange { .. } | ErrorKind::Dirty)
        || error.io_kind() == io::ErrorKind::StorageFull
}

/// Whether the file could not grow: for lack of disk or of the right to more, or because an earlier
/// release has it open.
fn is_lack_of_room(error: &Error) -> bool {
    use io::ErrorKind::{FileTooLarge, QuotaExceeded, ResourceBusy, StorageFull};
    matches!(error.io_kind(), StorageFull | QuotaExceeded | FileTooLarge | ResourceBusy)
}
