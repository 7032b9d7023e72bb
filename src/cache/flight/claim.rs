//! Single flight in two halves, for callers that wait in their own way.

use std::time::Duration;
use std::{fmt, thread};

use super::load::is_not_storable;
use super::waiter::{LOADER, Waiter};
use crate::cache::Cache;
use crate::cache::value::{self, AsValue};
use crate::engine::{Deadline, Draft, HoldNote, Seat, Takeoff, Writer};
use crate::error::Result;
use crate::format::{Ending, FlightKind, KeyHash};
use crate::types::Entry;

/// How long a claim that ends waits for a replacement of the file. If that is too little, the flight
/// seems to go on until the others that were begun in the old file have ended.
const WAIT_TO_END: Duration = Duration::from_secs(1);

/// What [`Cache::get_or_claim`] found.
#[derive(Debug)]
#[must_use = "dropping a claim lets another caller load the key"]
#[non_exhaustive]
pub enum Flight {
    /// The key has a value.
    Ready(Entry<'static>),
    /// The caller is to load the key.
    Claimed(Claim),
    /// Another caller is loading it. Wait a little, and ask again.
    Loading,
}

/// The right to load a key, for which other threads and processes wait.
///
/// It may move between threads. If it is dropped or its process dies, one of them takes over.
#[must_use = "dropping a claim lets another caller load the key"]
pub struct Claim {
    pub(super) cache: Cache,
    key: Vec<u8>,
    /// None once it is complete, and if nothing can be stored, as on a read-only handle.
    seat: Option<Seat>,
    ending: Ending,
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
        self.poll_claim(key, &mut Waiter::new(None), is_stale)
    }

    /// The same for a caller that repeats the call with one `waiter`, and sleeps for its
    /// [pauses](Waiter::next_pause) in between.
    ///
    /// Such a caller never queues. Once the loader that it has waited for has [failed](Claim::fail),
    /// or its time is up, it gets a claim even if another has one. The first to be completed stores.
    ///
    /// ```
    /// # let cache = ringcache::Cache::options().create_volatile(std::env::temp_dir())?;
    /// use ringcache::{Flight, Waiter};
    /// use std::time::Duration;
    ///
    /// let _stuck = cache.get_or_claim("answer")?;
    /// let mut waiter = Waiter::new(Duration::from_millis(5));
    /// loop {
    ///     match cache.poll_claim("answer", &mut waiter, |_| false)? {
    ///         Flight::Claimed(mut claim) => assert!(claim.complete("42")?),
    ///         Flight::Ready(_) => break,
    ///         _ => std::thread::sleep(waiter.next_pause().unwrap_or_default()),
    ///     }
    /// }
    /// # Ok::<(), ringcache::Error>(())
    /// ```
    pub fn poll_claim(
        &self,
        key: impl AsRef<[u8]>,
        waiter: &mut Waiter,
        is_stale: impl Fn(&Entry<'_>) -> bool,
    ) -> Result<Flight> {
        let key = key.as_ref();
        self.named(|| {
            Draft::check_key(key)?;
            if let Some(entry) = self.uncounted_entry(key)?.filter(|entry| !is_stale(entry)) {
                return Ok(Flight::Ready(entry));
            }
            let seat = match self.try_to_load(key)? {
                None => None,
                Some((Takeoff::Begun(seat), _)) => Some(seat),
                Some((Takeoff::Behind(flight), _)) if waiter.stays_for(flight) => {
                    return Ok(Flight::Loading);
                }
                Some((Takeoff::Behind(flight), hash)) => Seat::beside(hash, flight),
            };
            let claim = self.claim_with(key, seat);
            // The last loader may have finished just before. Any later write cancels the flight.
            let entry = self.uncounted_entry(key)?.filter(|entry| !is_stale(entry));
            Ok(entry.map_or(Flight::Claimed(claim), Flight::Ready))
        })
    }

    fn uncounted_entry(&self, key: &[u8]) -> Result<Option<Entry<'static>>> {
        self.read(|engine| {
            Ok(engine.read_newest(key, engine.hash(key), |found| engine.copy_entry(&found.record)))
        })
    }

    /// With the key's hash. `None` on a read-only handle, which can begin no flight.
    fn try_to_load(&self, key: &[u8]) -> Result<Option<(Takeoff, KeyHash)>> {
        let (engine, path) = (self.engine()?, self.shared.location.absolute());
        if !engine.is_writable() {
            return Ok(None);
        }
        engine.locks().require_no_guard()?;
        // Waiting for a loader takes no lock.
        let hash = engine.hash(key);
        if let Some(flight) = engine.locks().flight_ahead(hash, path)? {
            return Ok(Some((Takeoff::Behind(flight), hash)));
        }
        drop(engine);

        let lock = self.lock_word(&mut self.deadline())?;
        let hash = lock.engine().hash(key);
        if let Some(takeoff) = lock.bookkeeper()?.try_begin_flight(hash, FlightKind::Load, path)? {
            return Ok(Some((takeoff, hash)));
        }
        drop(lock);
        self.write(0, |writer| {
            let hash = writer.hash(key);
            Ok(Some((writer.begin_flight(hash, FlightKind::Load, path)?, hash)))
        })
    }

    /// Removes a key whose value in a store is about to change, and keeps loaders from it. It waits
    /// only for another write-through, since the removal cancels a loader.
    pub(crate) fn claim_to_write_through(
        &self,
        key: &[u8],
        deadline: &mut Deadline,
    ) -> Result<Claim> {
        let path = self.shared.location.absolute();
        let begin = |writer: &mut Writer<'_>, hash| {
            let ahead = writer.locks().flight_ahead(hash, path)?;
            if ahead.is_some_and(|flight| flight.kind() == FlightKind::WriteThrough) {
                return Ok(None);
            }
            writer.uncache(key, hash)?;
            Ok(match writer.begin_flight(hash, FlightKind::WriteThrough, path)? {
                Takeoff::Begun(seat) => Some(self.claim_with(key, Some(seat))),
                Takeoff::Behind(_) => None,
            })
        };
        deadline.wait_for(LOADER, || self.write_key(key, begin))
    }

    pub(super) fn claim_with(&self, key: &[u8], seat: Option<Seat>) -> Claim {
        Claim { cache: self.clone(), key: key.to_vec(), seat, ending: Ending::HandOn }
    }
}

impl Claim {
    /// Stores the value and gives up the claim. It returns false, and stores nothing, if the key was
    /// written or removed since it was claimed, or if the handle is read-only.
    ///
    /// After an error the claim is still held, so the call can be repeated. If the value does not
    /// fit, dropping the claim counts as a [failure](Self::fail).
    pub fn complete(&mut self, value: impl AsValue) -> Result<bool> {
        self.land(&value)
    }

    /// Gives up the claim, and says that there is no value to wait for. All who are waiting then
    /// load the key at once, where dropping the claim would have them do so in turn.
    pub fn fail(mut self) {
        self.ending = Ending::Final;
    }

    pub(super) fn land(&mut self, value: &impl AsValue) -> Result<bool> {
        let Self { cache, key, seat: Some(seat), .. } = self else { return Ok(false) };
        let landed = cache.named(|| value::draft(key, value)).and_then(|draft| {
            cache.write_key(key, |writer, hash| {
                let may_land = writer.may_land(seat, hash);
                if may_land {
                    writer.commit_one(&draft, hash)?;
                }
                seat.leave(writer, if may_land { Ending::Final } else { Ending::HandOn });
                Ok(may_land)
            })
        });
        match &landed {
            Ok(_) => self.seat = None,
            Err(error) if is_not_storable(error) => self.ending = Ending::Final,
            Err(_) => {}
        }
        landed
    }

    /// Notes that a loader is about to run on this thread.
    pub(crate) fn holding(&self) -> Option<HoldNote> {
        self.seat.as_ref().map(|seat| seat.holding(&self.cache.last_engine()))
    }
}

impl Drop for Claim {
    fn drop(&mut self) {
        let Some(seat) = self.seat.take() else { return };
        let ending = if thread::panicking() { Ending::Final } else { self.ending };
        if !seat.leave(&self.cache.last_engine(), ending)
            && !self.cache.engine().is_ok_and(|followed| seat.leave(&followed, ending))
            && let Ok(lock) = self.cache.lock_word(&mut Deadline::after(Some(WAIT_TO_END)))
        {
            seat.leave(lock.engine(), ending);
        }
    }
}

impl fmt::Debug for Claim {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let key = self.key.escape_ascii().to_string();
        f.debug_struct("Claim").field("cache", &self.cache).field("key", &key).finish()
    }
}
