//! What the test files share.
#![allow(dead_code)]

pub mod model;
pub mod process;
pub mod spec;
pub mod store;
pub mod trace;

use std::path::PathBuf;

use ringcache::{Cache, ErrorKind, Options, Policy};
use tempfile::TempDir;

/// A directory with one path for a cache in it.
pub struct Scratch {
    pub directory: TempDir,
    pub path: PathBuf,
}

impl Scratch {
    /// On the disk that the build uses.
    pub fn new() -> Self {
        Self::within(TempDir::new_in(env!("CARGO_TARGET_TMPDIR")).unwrap())
    }

    /// In memory if possible, for tests that sync thousands of times.
    pub fn in_memory() -> Self {
        TempDir::new_in("/dev/shm").map_or_else(|_| Self::new(), Self::within)
    }

    fn within(directory: TempDir) -> Self {
        Self { path: directory.path().join("test.cache"), directory }
    }

    pub fn create(&self, options: Options) -> Cache {
        options.create(&self.path).unwrap()
    }

    pub fn bytes(&self) -> Vec<u8> {
        std::fs::read(&self.path).unwrap()
    }

    /// Changes the file without changing which file it is.
    pub fn overwrite(&self, offset: u64, bytes: &[u8]) {
        use std::os::unix::fs::FileExt;
        let file = std::fs::OpenOptions::new().write(true).open(&self.path).unwrap();
        file.write_all_at(bytes, offset).unwrap();
    }

    /// Writes a new file, which to the cache is the same as one that has been through a reboot.
    pub fn copy_of(&self, bytes: &[u8]) -> PathBuf {
        let (draft, path) = (self.path.with_extension("new"), self.path.with_extension("copy"));
        std::fs::write(&draft, bytes).unwrap();
        std::fs::rename(draft, &path).unwrap();
        path
    }
}

pub fn sized(capacity: u64, max_entries: u64, policy: Policy) -> Options {
    Cache::options().capacity(capacity).max_entries(max_entries).policy(policy)
}

pub fn volatile(options: Options) -> Cache {
    options.create_volatile(Scratch::in_memory().directory.path()).unwrap()
}

/// `RINGCACHE_SEED`, or else a fresh one. A failing test shows it.
pub fn seed() -> u64 {
    let seed = std::env::var("RINGCACHE_SEED")
        .map_or_else(|_| fastrand::u64(..), |it| it.parse().unwrap());
    println!("RINGCACHE_SEED={seed}");
    seed
}

/// `quick` times `RINGCACHE_EFFORT`, which long runs raise.
pub fn effort(quick: usize) -> usize {
    quick * std::env::var("RINGCACHE_EFFORT").map_or(1, |it| it.parse().unwrap())
}

/// A value of at least 16 bytes that names its key and version, and whose every byte follows.
pub fn describing(key: u64, version: u64, len: usize) -> Vec<u8> {
    let mut value = [key.to_le_bytes(), version.to_le_bytes()].concat();
    value.resize(len.max(16), 0);
    let seed = key ^ version.rotate_left(32) ^ (value.len() as u64) << 48;
    fastrand::Rng::with_seed(seed).fill(&mut value[16..]);
    value
}

/// Asserts that the value is one of [`describing`] for this key, and gives its version.
#[track_caller]
pub fn version_of(key: u64, value: &[u8]) -> u64 {
    let version = u64::from_le_bytes(value[8..16].try_into().unwrap());
    assert!(value == describing(key, version, value.len()), "wrong value for key {key}");
    version
}

/// Two values of one length whose 32-bit sums are equal.
pub fn colliding_values() -> [&'static [u8]; 2] {
    let pair: [&[u8]; 2] = [b"value 0000014410", b"value 0000084070"];
    let [first, second] = pair.map(|value| xxhash_rust::xxh3::xxh3_64(value) as u32);
    assert_eq!(first, second);
    pair
}

pub fn text(cache: &Cache, key: &str) -> Option<String> {
    cache.get(key).unwrap().map(|value| String::from_utf8(value).unwrap())
}

pub fn keys(cache: &Cache) -> Vec<String> {
    cache.iter().unwrap().keys().map(|entry| String::from_utf8(entry.unwrap().0).unwrap()).collect()
}

#[track_caller]
pub fn assert_sound(cache: &Cache) {
    let report = cache.check().unwrap();
    assert!(report.is_sound() && report.is_complete(), "{report:#?}");
}

/// Asserts that the call failed in the way that `expected` accepts, and gives the message.
#[track_caller]
pub fn refusal<T: std::fmt::Debug>(
    result: ringcache::Result<T>,
    expected: fn(&ErrorKind) -> bool,
) -> String {
    let error = result.unwrap_err();
    assert!(expected(error.kind()), "{error:?}");
    error.to_string()
}

/// Waits for something that another thread or process is about to bring about.
#[track_caller]
pub fn eventually(mut condition: impl FnMut() -> bool) {
    let start = std::time::Instant::now();
    while !condition() {
        assert!(start.elapsed().as_secs() < 60, "the condition never came to hold");
        std::thread::sleep(std::time::Duration::from_millis(2));
    }
}
