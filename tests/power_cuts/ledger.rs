//! A store that loses power together with the cache, and the record of what each key has held.
//!
//! A value is known by its *place* in its key's history. Removals all look alike, so one that is
//! read back is given the earliest place that it may have.

use std::io;
use std::sync::{Arc, Mutex, MutexGuard};

use ringcache::backing::Store;

use crate::common::store::{Contents, Version};
use crate::disk;

pub const KEYS: u8 = 48;

/// Every write of a key that was begun, oldest first.
#[derive(Clone, Debug)]
pub struct History {
    pub writes: Contents,
    /// The place of the last write that succeeded.
    pub acknowledged: usize,
    /// The place of the last write that was promised to outlive a power cut.
    pub safe: usize,
}

impl History {
    /// The place of `found`, which must be `least` or later.
    #[track_caller]
    pub fn place_of(&self, found: Option<Version>, least: usize, what: &str) -> usize {
        let allowed = &self.writes[least..];
        let later = allowed.iter().position(|&write| write == found);
        least + later.unwrap_or_else(|| panic!("{what} {found:?}, which is none of {allowed:?}"))
    }
}

/// What one power cut leaves.
pub struct Cut {
    pub image: Vec<u8>,
    /// For each key, the place of the write that the store holds.
    pub stored: Vec<usize>,
    pub is_in_store_call: bool,
}

pub struct Ledger {
    pub histories: Vec<History>,
    /// For each key, the places of the writes that the store has held since it was last synced.
    stored: Vec<Vec<usize>>,
    cuts: Vec<Cut>,
    random: fastrand::Rng,
    pub failure_odds: f64,
    pub refused_key: Option<u8>,
    pub failures: u64,
    pub refusals: u64,
}

impl Ledger {
    pub fn faults(&self) -> u64 {
        self.failures + self.refusals
    }

    /// The cuts since the last call, ending with one now.
    pub fn take_cuts(&mut self) -> Vec<Cut> {
        self.collect_cuts(false);
        std::mem::take(&mut self.cuts)
    }

    /// Starts again from a cut. `survivors` has the places that each key was drained and served at.
    pub fn reboot(&mut self, cut: &Cut, survivors: &[[usize; 2]]) {
        self.stored = cut.stored.iter().map(|&place| vec![place]).collect();
        for (history, &[drained, served]) in self.histories.iter_mut().zip(survivors) {
            history.writes.truncate(served + 1);
            (history.acknowledged, history.safe) = (drained, drained);
        }
    }

    /// Call it before the store changes, since the cuts during earlier syncs go with it as it is.
    fn collect_cuts(&mut self, is_in_store_call: bool) {
        let images = disk::cuts();
        let now = images.len() - 1;
        for (i, image) in images.into_iter().enumerate() {
            let stored = self.stored.iter().map(|held| *self.random.choice(held).unwrap());
            let is_in_store_call = is_in_store_call && i == now;
            self.cuts.push(Cut { image, stored: stored.collect(), is_in_store_call });
        }
    }

    /// Carries out a call that changes the store. One that fails may have had its effect.
    fn call(&mut self, effect: impl FnOnce(&mut Self)) -> io::Result<()> {
        self.collect_cuts(true);
        let fails = self.random.f64() < self.failure_odds;
        if !fails || self.random.bool() {
            effect(self);
        }
        self.failures += u64::from(fails);
        if fails { Err(io::Error::other("out of order")) } else { Ok(()) }
    }

    fn write(&mut self, key: u8, version: Option<Version>) -> io::Result<()> {
        if self.refused_key == Some(key) {
            self.refusals += 1;
            return Err(io::Error::other("refused"));
        }
        let (history, held) = (&self.histories[usize::from(key)], &self.stored[usize::from(key)]);
        let least = history.acknowledged.max(*held.last().unwrap());
        let place = history.place_of(version, least, &format!("key {key}: the store was sent"));
        self.call(|ledger| ledger.stored[usize::from(key)].push(place))
    }
}

#[derive(Clone)]
pub struct LedgerStore(Arc<Mutex<Ledger>>);

impl LedgerStore {
    /// Every key starts with a value, so that a lost write uncovers an older one.
    pub fn new(random: fastrand::Rng) -> Self {
        let writes = vec![Some(Version { number: 0, len: 16 })];
        Self(Arc::new(Mutex::new(Ledger {
            histories: vec![History { writes, acknowledged: 0, safe: 0 }; KEYS.into()],
            stored: vec![vec![0]; KEYS.into()],
            cuts: Vec::new(),
            random,
            failure_odds: 0.0,
            refused_key: None,
            failures: 0,
            refusals: 0,
        })))
    }

    pub fn ledger(&self) -> MutexGuard<'_, Ledger> {
        self.0.lock().unwrap()
    }
}

impl Store for LedgerStore {
    fn fetch(&self, key: &[u8]) -> io::Result<Option<Vec<u8>>> {
        let (ledger, index) = (self.ledger(), usize::from(key[0]));
        let place = *ledger.stored[index].last().unwrap();
        Ok(ledger.histories[index].writes[place].map(|version| version.value(key[0])))
    }

    fn store(&self, key: &[u8], value: &[u8]) -> io::Result<()> {
        self.ledger().write(key[0], Some(Version::of(key[0], value)))
    }

    fn delete(&self, key: &[u8]) -> io::Result<()> {
        self.ledger().write(key[0], None)
    }

    fn sync(&self) -> io::Result<()> {
        self.ledger().call(|ledger| disk::keep_newest(&mut ledger.stored))
    }
}
