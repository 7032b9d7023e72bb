//! The table of the keys that are being loaded. Only the holder of the writer lock uses it.
//!
//! Every write strikes its key from the table, and a loader stores its result only if its entry is
//! still there.

use super::SharedHeader;
use crate::error::Result;
use crate::format::{FLIGHT_SETS, FLIGHT_WAYS, KeyHash, Word};

pub(in crate::engine) struct Flights<'a>(pub(super) &'a SharedHeader);

impl Flights<'_> {
    /// Enters a key. False if its set is full of flights that `is_alive` says are running.
    pub fn begin(&self, hash: KeyHash, is_alive: impl Fn(KeyHash) -> Result<bool>) -> Result<bool> {
        self.cancel(hash);
        // One that seems dead may have come from an earlier file, so it goes only if it must.
        let mut free = ways_of(hash).find(|&way| self.0.get(way) == 0);
        for way in ways_of(hash) {
            if free.is_none() && !is_alive(KeyHash(self.0.get(way)))? {
                free = Some(way);
            }
        }
        if let Some(way) = free {
            self.0.set(Word::FLIGHTS, self.0.get(Word::FLIGHTS) | 1 << set_of(hash));
            self.0.set(way, entry_of(hash));
        }
        Ok(free.is_some())
    }

    pub fn has(&self, hash: KeyHash) -> bool {
        self.way_with(hash).is_some()
    }

    /// Strikes the key from the table, and says whether it was there.
    #[inline(always)]
    pub fn cancel(&self, hash: KeyHash) -> bool {
        let (sets, set) = (self.0.get(Word::FLIGHTS), 1 << set_of(hash));
        if sets & set == 0 {
            return false;
        }
        let way = self.way_with(hash);
        if let Some(way) = way {
            self.0.set(way, 0);
        }
        if ways_of(hash).all(|way| self.0.get(way) == 0) {
            self.0.set(Word::FLIGHTS, sets & !set);
        }
        way.is_some()
    }

    pub fn cancel_all(&self) {
        self.0.set(Word::FLIGHTS, 0);
        all_ways().for_each(|way| self.0.set(way, 0));
    }

    /// Takes over the table of the file that this one will replace, which has the same seed.
    pub fn inherit(&self, old: &Flights<'_>) {
        for word in all_ways().chain([Word::FLIGHTS]) {
            self.0.set(word, old.0.get(word));
        }
    }

    fn way_with(&self, hash: KeyHash) -> Option<Word> {
        ways_of(hash).find(|&way| self.0.get(way) == entry_of(hash))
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

/// Never zero, which marks a free way, and with the same lock byte as the hash.
fn entry_of(hash: KeyHash) -> u64 {
    hash.0 | 1
}
