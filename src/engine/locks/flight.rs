//! Single flight: one loader for a key at a time, whose result a later write cancels.
//!
//! A loader holds an fcntl lock on a byte that stands for its key, so it dies with its process.
//! It also enters the key's hash in the header's table of flights, from which every write strikes
//! its key.
//!
//! A replacement carries the table to the new file, and the loader's beacon stands in for its lock.

use std::path::Path;

use super::beacon::{Beacon, Directory};
use super::wait::{Hold, HoldNote};
use crate::engine::{Bookkeeper, Engine};
use crate::error::{Context, Result};
use crate::format::{Identity, KeyHash, LockByte};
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
    pub fn holding(&self, engine: &Engine) -> (HoldNote, Option<HoldNote>) {
        (
            HoldNote::new(engine, Hold::Key(self.hash)),
            self.beacon.as_ref().map(|it| it.holding(engine)),
        )
    }

    /// Tries to be the key's one loader. The caller must then see that this file is still current.
    pub fn try_acquire(
        engine: &Engine,
        hash: KeyHash,
        path: Option<&Path>,
    ) -> Result<Option<Self>> {
        // The key's present loader could never store its result past this thread's guard.
        engine.locks().refuse_if_holding(&[Hold::Key(hash), Hold::Exclusive, Hold::Shared])?;
        // Without the right to read the directory, a loader goes without a beacon.
        let directory = match path.map(Directory::of) {
            Some(Err(error)) if is_shortage(&error) => Err(error).context("open the directory")?,
            opened => opened.and_then(Result::ok),
        };
        if directory.as_ref().map_or(Ok(false), |it| it.is_lit(engine, hash.0))? {
            return Ok(None);
        }
        Ok(engine.locks().try_exclusive(LockByte::key(hash))?.map(|lock| Self {
            beacon: directory.and_then(|directory| directory.light(hash.0).ok()),
            lock,
            hash,
            identity: engine.identity,
        }))
    }
}

impl Bookkeeper<'_> {
    /// Enters a flight for a key whose [`KeyLock`] the caller holds. False if the table has no
    /// room: the flight is then as good as cancelled.
    pub fn begin_flight(&self, hash: KeyHash) -> Result<bool> {
        self.header.flights().begin(hash, |other| self.locks().is_locked(LockByte::key(other)))
    }

    /// Whether a flight's result may be stored, which ends it. `hash` is the key's in this file.
    pub fn may_land(&self, lock: &KeyLock, hash: KeyHash) -> Result<bool> {
        // In a later file the entry is still this flight's, unless a loader has missed the beacon.
        let may_be_carried_over = lock.beacon.is_some() && lock.hash == hash;
        let is_ours = lock.identity == self.identity
            || (may_be_carried_over && !self.locks().is_locked(LockByte::key(hash))?);
        // In a forked child the lock is the parent's, and the entry may be a later loader's.
        Ok(is_ours && self.header.flights().has(hash) && lock.lock.is_held())
    }

    /// Takes over the flights of the file that this one will replace, which has the same seed.
    pub fn inherit_flights(&self, old: &Bookkeeper<'_>) {
        self.header.flights().inherit(&old.header.flights());
    }

    pub fn cancel_flights(&self) {
        self.header.flights().cancel_all();
    }
}
