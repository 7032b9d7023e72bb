//! A backing store for the crash tests, small enough to copy after every instruction.

use std::io;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;

use ringcache::backing::{Backed, BackedOptions, Mode, Store};
use ringcache::{Autosync, Cache};

use super::process::shared_words;
use super::{assert_sound, describing, version_of};

/// All that it takes to make a key's value again. Keys are single bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Version {
    pub number: u32,
    /// At least 16.
    pub len: u32,
}

impl Version {
    pub fn of(key: u8, value: &[u8]) -> Self {
        Self { number: version_of(key.into(), value) as u32, len: value.len() as u32 }
    }

    pub fn value(self, key: u8) -> Vec<u8> {
        describing(key.into(), self.number.into(), self.len as usize)
    }
}

/// What each key holds.
pub type Contents = Vec<Option<Version>>;

/// One word for each key, shared with forked children. A write is atomic, and durable at once.
#[derive(Clone, Copy)]
pub struct WordStore(&'static [AtomicU64]);

impl WordStore {
    pub fn new(keys: u8) -> Self {
        Self(shared_words(keys.into()))
    }

    pub fn contents(self) -> Contents {
        self.keys().map(|key| self.get(key)).collect()
    }

    pub fn restore(self, contents: &Contents) {
        self.keys().zip(contents).for_each(|(key, &version)| self.set(key, version));
    }

    /// What `cache` serves in front of this store.
    pub fn read_through(self, cache: &Cache) -> Contents {
        let backed = in_one_thread(Mode::ReadThrough).attach(cache.clone(), self).unwrap();
        // Cached keys go first, or a fetch could evict a stale one before it was seen.
        let mut keys = Vec::from_iter(self.keys());
        keys.sort_by_cached_key(|&key| !cache.contains([key]).unwrap());
        let mut served = vec![None; keys.len()];
        for key in keys {
            served[usize::from(key)] = backed.get([key]).unwrap().map(|it| Version::of(key, &it));
        }
        served
    }

    /// What this store holds once `cache` has been drained into it.
    pub fn drain(self, cache: &Cache) -> Contents {
        in_one_thread(Mode::WriteBack).attach(cache.clone(), self).unwrap().drain().unwrap();
        assert_sound(cache);
        self.contents()
    }

    fn keys(self) -> std::ops::Range<u8> {
        0..self.0.len() as u8
    }

    fn get(self, key: u8) -> Option<Version> {
        let word = self.0[usize::from(key)].load(SeqCst);
        (word != 0).then_some(Version { number: (word >> 32) as u32, len: word as u32 })
    }

    fn set(self, key: u8, version: Option<Version>) {
        let word = version.map_or(0, |it| u64::from(it.number) << 32 | u64::from(it.len));
        self.0[usize::from(key)].store(word, SeqCst);
    }
}

impl Store for WordStore {
    fn fetch(&self, key: &[u8]) -> io::Result<Option<Vec<u8>>> {
        Ok(self.get(key[0]).map(|version| version.value(key[0])))
    }

    fn store(&self, key: &[u8], value: &[u8]) -> io::Result<()> {
        self.set(key[0], Some(Version::of(key[0], value)));
        Ok(())
    }

    fn delete(&self, key: &[u8]) -> io::Result<()> {
        self.set(key[0], None);
        Ok(())
    }

    fn sync(&self) -> io::Result<()> {
        Ok(())
    }
}

/// Options under which no thread is started, so long as the cache is never wholly dirty.
pub fn in_one_thread(mode: Mode) -> BackedOptions {
    Backed::options(mode).watermarks(100, 100).autosync(Autosync::Off)
}

/// Puts that version of the key, or with `None` removes it.
pub fn write(backed: &Backed, key: u8, version: Option<Version>) -> ringcache::Result<()> {
    match version {
        Some(version) => backed.put([key], version.value(key)),
        None => backed.remove([key]),
    }
}
