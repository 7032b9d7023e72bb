//! Single flight in two halves, for callers that wait in their own way.

use std::fmt;

use crate::cache::Cache;
use crate::cache::value::{self, AsValue};
use crate::engine::{Deadline, Draft, Engine, HoldNote, KeyLock};
use crate::error::Result;
use crate::types::Entry;

/// What [`Cache::get_or_claim`] found.
#[derive(Debug)]
#[must_use = "dropping a claim lets another caller load the key"]
#[non_exhaustive]
pub enum Flight {
    /// The key has a value.
    Ready(Entry<'static>),
    /// The caller is now the key's one loader.
    Claimed(Claim),
    /// Another caller is loading it. Wait a little, and ask again.
    Loading,
}

/// The right to load a key, which no other thread or process has meanwhile.
///
/// It may move between threads. If it is dropped or its process dies, another caller takes over.
#[must_use = "dropping a claim lets another caller load the key"]
pub struct Claim {
    pub(super) cache: Cache,
    key: Vec<u8>,
    /// None once it is complete, and on a read-only handle.
    lock: Option<KeyLock>,
    is_watched: bool,
}

impl Cache {
    /// Gives the key's value, or else the right to load it, or else word that another has that.
    ///
    /// This is the first half of [`get_or_insert_with`](Self::get_or_insert_with). It never waits
    /// for a loader. To take a claim it needs the writer lock for a moment, so a caller that must
    /// not block at all uses a [timeout](Self::with_lock_timeout) of zero.
    ///
    /// It is meant to be repeated, and so counts as neither a hit nor a miss. Start with a get.
    ///
    /// ```
    /// # let cache = ringcache::Cache::options().create_volatile(std::env::temp_dir())?;
    /// use ringcache::Flight;
    ///
    /// let Flight::Claimed(mut claim) = cache.get_or_claim("answer")? else { panic!() };
    /// assert!(matches!(cache.get_or_claim("answer")?, Flight::Loading));
    /// std::thread::spawn(move || claim.complete("42")).join().unwrap()?;
    /// assert!(matches!(cache.get_or_claim("answer")?, Flight::Ready(_)));
    /// # Ok::<(), ringcache::Error>(())
    /// ```
    pub fn get_or_claim(&self, key: impl AsRef<[u8]>) -> Result<Flight> {
        self.get_or_claim_if(key, |_| false)
    }

    /// The same, but a value that `is_stale` picks counts as none. Gets still give that value until
    /// the claim is completed.
    pub fn get_or_claim_if(
        &self,
        key: impl AsRef<[u8]>,
        is_stale: impl Fn(&Entry<'_>) -> bool,
    ) -> Result<Flight> {
        self.named(|| self.try_claim(key.as_ref(), is_stale, &mut self.deadline()))
    }

    pub(super) fn try_claim(
        &self,
        key: &[u8],
        is_stale: impl Fn(&Entry<'_>) -> bool,
        deadline: &mut Deadline,
    ) -> Result<Flight> {
        Draft::check_key(key)?;
        let newest = |engine: &Engine| {
            engine.read_newest(key, engine.hash(key), |found| engine.copy_entry(&found.record))
        };
        let ready = || -> Result<_> {
            let entry = self.read(|engine| Ok(newest(engine)))?;
            Ok(entry.filter(|entry| !is_stale(entry)).map(Flight::Ready))
        };
        if let Some(ready) = ready()? {
            return Ok(ready);
        }
        let mut claim =
            Claim { cache: self.clone(), key: key.to_vec(), lock: None, is_watched: false };
        while claim.lock.is_none() && self.last_engine().is_writable() {
            let engine = self.engine()?;
            let Some(key_lock) = self.try_lock_key(&engine, key)? else {
                return Ok(Flight::Loading);
            };
            let lock = self.lock_word(deadline)?;
            if lock.engine().identity == engine.identity {
                claim.is_watched = lock.bookkeeper()?.begin_flight(engine.hash(key))?;
                claim.lock = Some(key_lock);
            } else {
                deadline.allow_retry()?;
            }
        }
        // The last loader may have finished just before. Any later write cancels the flight.
        Ok(ready()?.unwrap_or(Flight::Claimed(claim)))
    }
}

impl Claim {
    /// Stores the value and gives up the claim. It returns false, and stores nothing, if the key was
    /// written or removed since it was claimed, or if the claim [is not watched](Self::is_watched).
    ///
    /// After an error the claim is still held, so the call can be repeated.
    pub fn complete(&mut self, value: impl AsValue) -> Result<bool> {
        self.land(&value)
    }

    /// Whether the cache notes writes to the key, without which it cannot store the value safely.
    ///
    /// It has 512 places for that, in sets of 8, so some are refused once about 200 keys are being
    /// loaded at once. A read-only handle gets none.
    pub fn is_watched(&self) -> bool {
        self.is_watched
    }

    pub(super) fn land(&mut self, value: &impl AsValue) -> Result<bool> {
        let Self { cache, key, lock: Some(lock), is_watched: true } = self else {
            self.lock = None;
            return Ok(false);
        };
        let draft = cache.named(|| value::draft(key, value))?;
        let is_stored = cache.write_key(key, |writer, hash| {
            let may_land = writer.may_land(lock, hash)?;
            if may_land {
                writer.commit_one(&draft, hash)?;
            }
            Ok(may_land)
        })?;
        self.lock = None;
        Ok(is_stored)
    }

    /// Notes that a loader is about to run on this thread.
    pub(super) fn holding(&self) -> Option<(HoldNote, Option<HoldNote>)> {
        self.lock.as_ref().map(|lock| lock.holding(&self.cache.last_engine()))
    }
}

impl fmt::Debug for Claim {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let key = self.key.escape_ascii().to_string();
        f.debug_struct("Claim").field("cache", &self.cache).field("key", &key).finish()
    }
}
