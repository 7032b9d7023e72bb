//! A backing store that fails when told to, and checks each write that it is given:
//!
//! - The write is its key's newest, so an older value never takes the place of a newer one.
//! - The cache has synced it already, so a power cut cannot leave the cache behind the store.

use std::collections::BTreeMap;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::{Mutex, MutexGuard};

use fastrand::Rng;
use ringcache::backing::Store;

use super::common::spec;
use super::hook::KeyShare;
use super::snapshot::{Entry, Snapshot};
use super::step::Change;

/// A key that was removed has `None`.
type Values = BTreeMap<Vec<u8>, Option<Vec<u8>>>;

pub struct FlakyStore(Mutex<Ledger>);

#[derive(Default)]
pub struct Ledger {
    cache_path: PathBuf,
    random: Rng,
    failing_percent: u8,
    refused: KeyShare,
    durable: Values,
    /// A failed sync loses these.
    unsynced: Values,
    /// The newest write of each key that the cache has accepted.
    pub acknowledged: Values,
    pub writing_through: Option<Change>,
    /// The keys of the writes that have become durable, until the caller takes them.
    pub sent: Vec<Vec<u8>>,
    pub failures: u64,
}

impl FlakyStore {
    pub fn new(cache_path: &Path, seed: u64) -> Self {
        let (cache_path, random) = (cache_path.into(), Rng::with_seed(seed));
        Self(Mutex::new(Ledger { cache_path, random, ..Ledger::default() }))
    }

    pub fn ledger(&self) -> MutexGuard<'_, Ledger> {
        self.0.lock().unwrap()
    }
}

impl Store for FlakyStore {
    fn fetch(&self, key: &[u8]) -> io::Result<Option<Vec<u8>>> {
        let mut ledger = self.ledger();
        ledger.fail_at_times(false)?;
        Ok(ledger.unsynced.get(key).or(ledger.durable.get(key)).cloned().flatten())
    }

    fn store(&self, key: &[u8], value: &[u8]) -> io::Result<()> {
        self.ledger().write(Change { key: key.into(), value: Some(value.into()) })
    }

    fn delete(&self, key: &[u8]) -> io::Result<()> {
        self.ledger().write(Change { key: key.into(), value: None })
    }

    fn sync(&self) -> io::Result<()> {
        let mut ledger = self.ledger();
        let written = std::mem::take(&mut ledger.unsynced);
        ledger.fail_at_times(false)?;
        ledger.sent.extend(written.keys().cloned());
        ledger.durable.extend(written);
        Ok(())
    }
}

impl Ledger {
    pub fn set_faults(&mut self, failing_percent: u8, refused_percent: u8) {
        self.failing_percent = failing_percent;
        self.refused = KeyShare { percent: refused_percent, salt: self.random.u64(..) };
    }

    /// Every acknowledged write must be durable in the store, or else dirty in the cache.
    pub fn check_nothing_is_lost(&self, cache: &Snapshot) {
        let dirty = cache.entries.iter().filter(|entry| entry.dirty);
        let dirty = BTreeMap::from_iter(dirty.map(|entry| (&entry.item.key, entry.for_store())));
        for key in self.acknowledged.keys().chain(self.durable.keys()) {
            let newest = self.acknowledged.get(key).map(Option::as_ref);
            let kept = dirty.get(key).copied().or(self.durable.get(key).map(Option::as_ref));
            assert!(kept == newest, "the newest write of {} is lost", key.escape_ascii());
        }
    }

    fn write(&mut self, change: Change) -> io::Result<()> {
        let is_through = self.writing_through.as_ref() == Some(&change);
        let is_newest = is_through || self.acknowledged.get(&change.key) == Some(&change.value);
        assert!(is_newest, "the store got {change:?}, which is not its key's newest write");

        let bytes = std::fs::read(&self.cache_path).unwrap();
        let file = spec::File::new(&bytes);
        let [_, tail, synced, ..] = file.mark();
        let records = file.content(tail, synced).into_iter().filter(|it| it.key == change.key);
        let synced = Vec::from_iter(records.map(|record| Entry::of(record, 0)));
        let is_safe = match &synced[..] {
            [] => is_through,
            [entry] => entry.dirty && entry.for_store() == change.value.as_ref(),
            _ => false,
        };
        assert!(is_safe, "the store got {change:?} while the synced log had {synced:?}");

        self.fail_at_times(self.refused.contains(&change.key))?;
        self.unsynced.insert(change.key, change.value);
        Ok(())
    }

    fn fail_at_times(&mut self, surely: bool) -> io::Result<()> {
        let fails = surely || self.random.u8(..100) < self.failing_percent;
        self.failures += u64::from(fails);
        if fails { Err(io::Error::other("told to fail")) } else { Ok(()) }
    }
}
