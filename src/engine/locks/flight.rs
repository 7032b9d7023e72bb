//! Single flight: one loader for a key at a time, whose result a later write cancels.
//!
//! A loader holds an fcntl lock on a byte that stands for its key, so it dies with its process.
//! It also enters the key's hash in a table in the header. Every write strikes its key from the
//! table, and the loader stores its result only if its entry is still there.
//!
//! A replacement carries the table to the new file, and the loader's beacon stands in for its lock.

use std::path::Path;

use super::beacon::{Beacon, Directory};
use super::wait::{Hold, Holding};
use crate::engine::{Bookkeeper, Engine};
use crate::error::{Context, Result};
use crate::format::{FLIGHT_SETS, FLIGHT_WAYS, Identity, KeyHash, LockByte, Word};
use crate::sys::descriptor::is_shortage;
use crate::sys::lock::ByteLock;

/// It belongs to no thread, unless one [says so](Self::holding).
pub(crate) struct KeyLock {
    /// Dropped first, so that whoever gets the key's lock next has no need to wait for it.
    beacon: Option<Beacon>,
    lock: ByteLock,
    hash: KeyHash,
    identity: Identity,
}

impl KeyLock {
    /// Notes that this thread holds it, so that the thread never waits for it.
    pub fn holding(&self, engine: &Engine) -> (Holding, Option<Holding>) {
        (engine.holding(Hold::Key(self.hash)), self.beacon.as_ref().map(|it| it.holding(engine)))
    }
}

impl Engine {
    /// Tries to be the key's one loader. The caller must then see that this file is still current.
    pub fn try_lock_key(&self, hash: KeyHash, path: Option<&Path>) -> Result<Option<KeyLock>> {
        // The key's present loader could never store its result past this thread's guard.
        self.refuse_if_holding(&[Hold::Key(hash), Hold::Exclusive, Hold::Shared])?;
        // Without the right to read the directory, a loader goes without a beacon.
        let directory = match path.map(Directory::of) {
            Some(Err(error)) if is_shortage(&error) => Err(error).context("open the directory")?,
            opened => opened.and_then(Result::ok),
        };
        if directory.as_ref().map_or(Ok(false), |it| it.is_lit(self, hash.0))? {
            return Ok(None);
        }
        Ok(self.try_exclusive(LockByte::key(hash))?.map(|lock| KeyLock {
            beacon: directory.and_then(|directory| directory.light(hash.0).ok()),
            lock,
            hash,
            identity: self.identity,
        }))
    }
}

fn set_of(hash: KeyHash) -> usize {
    (hash.0 >> 12) as usize % FLIGHT_SETS
}

fn ways_of(hash: KeyHash) -> impl Iterator<Item = Word> {
    (0..FLIGHT_WAYS).map(move |way| Word::flight(set_of(hash), way))
}

fn all_ways() -> impl Iterator<Item = Word> {
    (0..FLIGHT_SETS * FLIGHT_WAYS).map(|way| Word::flight(0, way))
}

/// Never zero, which marks a free way, and the same [`LockByte::key`] as the hash.
fn entry_of(hash: KeyHash) -> u64 {
    hash.0 | 1
}

impl Bookkeeper<'_> {
    /// Enters a flight for a key whose [`KeyLock`] the caller holds. False if the table has no
    /// room: the flight is then as good as cancelled.
    pub fn begin_flight(&self, hash: KeyHash) -> Result<bool> {
        self.cancel_flight(hash);
        let entry = |way| self.header.get(way);
        // One that seems dead may have come from an earlier file, so it goes only if it must.
        let mut free = ways_of(hash).find(|&way| entry(way) == 0);
        for way in ways_of(hash) {
            if free.is_none() && !self.is_locked(LockByte::key(KeyHash(entry(way))))? {
                free = Some(way);
            }
        }
        if let Some(way) = free {
            self.header.set(Word::FLIGHTS, self.header.get(Word::FLIGHTS) | 1 << set_of(hash));
            self.header.set(way, entry_of(hash));
        }
        Ok(free.is_some())
    }

    /// Whether a flight's result may be stored, which ends it. `hash` is the key's in this file.
    pub fn may_land(&self, lock: &KeyLock, hash: KeyHash) -> Result<bool> {
        // In a later file the entry is still this flight's, unless a loader has missed the beacon.
        let is_ours = lock.identity == self.identity
            || lock.beacon.is_some()
                && lock.hash == hash
                && !self.is_locked(LockByte::key(hash))?;
        let is_entered = ways_of(hash).any(|way| self.header.get(way) == entry_of(hash));
        // In a forked child the lock is the parent's, and the entry may be a later loader's.
        Ok(is_ours && is_entered && lock.lock.is_held())
    }

    /// Takes over the table of the file that this one will replace, which has the same seed.
    pub fn inherit_flights(&self, old: &Bookkeeper<'_>) {
        for word in all_ways().chain([Word::FLIGHTS]) {
            self.header.set(word, old.header.get(word));
        }
    }

    /// Strikes the key from the table, and says whether it was there.
    #[inline(always)]
    pub fn cancel_flight(&self, hash: KeyHash) -> bool {
        let (sets, set) = (self.header.get(Word::FLIGHTS), 1 << set_of(hash));
        if sets & set == 0 {
            return false;
        }
        let way = ways_of(hash).find(|&way| self.header.get(way) == entry_of(hash));
        way.inspect(|&way| self.header.set(way, 0));
        if ways_of(hash).all(|way| self.header.get(way) == 0) {
            self.header.set(Word::FLIGHTS, sets & !set);
        }
        way.is_some()
    }

    pub fn cancel_flights(&self) {
        self.header.set(Word::FLIGHTS, 0);
        all_ways().for_each(|way| self.header.set(way, 0));
    }
}
