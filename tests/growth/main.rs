//! A cache that starts small and grows in place, and gives the disk back.

#[path = "../common/mod.rs"]
mod common;

mod clear;
mod disk;
mod limits;
mod options;
mod others;
mod room;

use std::os::unix::fs::MetadataExt;

use common::{assert_sound, describing, version_of};
use ringcache::{Cache, EvictionReason, Options};

const MIB: u64 = 1 << 20;

fn growing(limit: u64) -> Options {
    Cache::options().max_capacity(limit)
}

fn disk_bytes(cache: &Cache) -> u64 {
    cache.path().unwrap().metadata().unwrap().blocks() * 512
}

fn evictions(cache: &Cache) -> u64 {
    let stats = cache.stats().unwrap();
    stats.evictions(EvictionReason::Space) + stats.evictions(EvictionReason::Entries)
}

fn fill(cache: &Cache, keys: std::ops::Range<u64>, len: usize) {
    keys.for_each(|key| cache.put(key.to_le_bytes(), describing(key, 1, len)).unwrap());
}

fn assert_holds(cache: &Cache, keys: std::ops::Range<u64>) {
    for key in keys {
        version_of(key, &cache.get(key.to_le_bytes()).unwrap().unwrap());
    }
    assert_sound(cache);
}

fn inode(cache: &Cache) -> u64 {
    cache.path().unwrap().metadata().unwrap().ino()
}
