//! Single flight: one loader for a key at a time, whose result a later write cancels.
//!
//! A loader holds an fcntl lock on a byte that stands for its key, so it dies with its process.
//! It also enters the key's hash in a table in the header. Every write strikes its key from the
//! table, and the loader stores its result only if its entry is still there.

use super::wait::{Deadline, Hold, Holding};
use crate::engine::{Engine, Writer};
use crate::error::{Context, Result};
use crate::format::{FLIGHT_SETS, FLIGHT_WAYS, KeyHash, LockByte, Word};
use crate::sys::lock::LockFile;

pub(crate) struct KeyLock {
    _file: LockFile,
    _holding: Holding,
}

impl Engine {
    pub fn lock_key(&self, hash: KeyHash, deadline: &mut Deadline) -> Result<KeyLock> {
        // The key's present loader could never store its result past this thread's guard.
        self.refuse_if_holding(&[Hold::Key(hash), Hold::Exclusive, Hold::Shared])?;
        let file = self.lock_file()?;
        while !file.try_exclusive(LockByte::key(hash)).context("lock the key")? {
            deadline.pause("the loader of this key")?;
        }
        Ok(KeyLock { _file: file, _holding: self.holding(Hold::Key(hash)) })
    }
}

fn set_of(hash: KeyHash) -> usize {
    (hash.0 >> 12) as usize % FLIGHT_SETS
}

fn ways_of(hash: KeyHash) -> impl Iterator<Item = Word> {
    (0..FLIGHT_WAYS).map(move |way| Word::flight(set_of(hash), way))
}

/// Never zero, which marks a free way, and the same [`LockByte::key`] as the hash.
fn entry_of(hash: KeyHash) -> u64 {
    hash.0 | 1
}

impl Writer<'_> {
    /// Enters a flight for a key whose [`KeyLock`] the caller holds. If the table has no room,
    /// the flight is as good as cancelled: its result is returned, but not stored.
    pub fn begin_flight(self, hash: KeyHash) -> Result<()> {
        self.cancel_flight(hash);
        for way in ways_of(hash) {
            let entry = self.header.get(way);
            if entry == 0 || !self.is_locked(LockByte::key(KeyHash(entry)))? {
                self.header.set(Word::FLIGHTS, self.header.get(Word::FLIGHTS) | 1 << set_of(hash));
                self.header.set(way, entry_of(hash));
                break;
            }
        }
        Ok(())
    }

    /// Strikes the key from the table, and says whether it was there.
    #[inline(always)]
    pub fn cancel_flight(self, hash: KeyHash) -> bool {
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

    pub fn cancel_flights(self) {
        self.header.set(Word::FLIGHTS, 0);
        for way in (0..FLIGHT_SETS * FLIGHT_WAYS).map(|way| Word::flight(0, way)) {
            self.header.set(way, 0);
        }
    }
}
