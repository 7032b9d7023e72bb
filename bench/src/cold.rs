//! A cache whose pages are not in memory, and one that is larger than memory.

use std::fs::File;
use std::io::Write;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::time::Duration;

use nix::fcntl::{PosixFadviseAdvice, posix_fadvise};
use ringcache::Cache;

use crate::alone::{driver, get_many};
use crate::compare::{Driver, drop_from_page_cache};
use crate::machine::{self, disk_traffic};
use crate::peers::{Lmdb, Peer, Plan, Ringcache};
use crate::report::Results;
use crate::timing;

const VALUE_LEN: usize = 4000;
const MIB: usize = 1 << 20;

/// At the usual entries, the cache has 2 GiB and 400,000 values.
pub fn round(directory: &Path, entries: u64, results: &mut Results) {
    let (capacity, entries) = (entries * (2 << 30) / 1_000_000, entries * 2 / 5);
    let (path, seed) = (&directory.join("cache"), fastrand::u64(..));
    let cold = |value_len| {
        drop_from_page_cache(path);
        let mut store = driver(Cache::open(path).unwrap(), value_len);
        store.random.seed(seed);
        store
    };

    let mut store = driver(Cache::options().capacity(capacity).create(path).unwrap(), VALUE_LEN);
    store.fill(entries);
    results.add("dirtied by 300 gets and 30 puts, in KiB", "warm", dirtied(store, entries));
    let kibibytes = dirtied(cold(VALUE_LEN), entries);
    results.add("dirtied by 300 gets and 30 puts, in KiB", "cold", kibibytes);
    cold_gets("ringcache", || cold(VALUE_LEN), entries, results);
    let mut store = cold(VALUE_LEN);
    let nanos = timing::each(32, |_| get_many(&mut store, entries)) / 64.0;
    results.add("cold get", "ringcache, 64 at a time", nanos);
    drop(store);
    cold_scans("values of 4,000 bytes", path, results);

    std::fs::remove_file(path).unwrap();
    let count = capacity / 2 / MIB as u64;
    driver(Cache::options().capacity(capacity).create(path).unwrap(), MIB).fill(count);
    let mut store = cold(MIB);
    results.add("cold get of 1 MiB", "ringcache", timing::each(50, |_| store.hit(count)));
    drop(store);
    cold_scans("values of 1 MiB", path, results);

    std::fs::remove_file(path).unwrap();
    let plan = Plan { entries, value_len: VALUE_LEN, durable: false };
    Driver::new(Lmdb::open(path, plan), VALUE_LEN, seed).fill(entries);
    let cold = || {
        drop_from_page_cache(path);
        Driver::new(Lmdb::without_read_ahead(path), VALUE_LEN, seed)
    };
    cold_gets("LMDB", cold, entries, results);
}

fn dirtied(mut store: Driver<Ringcache>, entries: u64) -> f64 {
    store.peer.cache.checkpoint().unwrap();
    let [_, written] = disk_traffic(|| {
        (0..300).for_each(|_| store.hit(entries));
        (0..30).for_each(|key| store.peer.cache.put(key.to_string(), [0; 100]).unwrap());
    });
    written / 1024.0
}

fn cold_gets<P: Peer>(
    name: &'static str,
    cold: impl Fn() -> Driver<P>,
    entries: u64,
    results: &mut Results,
) {
    let mut store = cold();
    let [read, _] = disk_traffic(|| (0..200).for_each(|_| store.hit(entries)));
    results.add("read for each of 200 cold gets, in KiB", name, read / 200.0 / 1024.0);
    drop(store);
    let mut store = cold();
    results.add("cold get", name, timing::each(2048, |_| store.hit(entries)));
}

fn cold_scans(name: &'static str, path: &Path, results: &mut Results) {
    let mut note = |workload, path: &Path, scan: &dyn Fn(Cache)| {
        drop_from_page_cache(path);
        results.add(workload, name, timing::once(|| scan(Cache::open(path).unwrap())));
    };
    let entries = Cache::open(path).unwrap().len().unwrap();
    let count = |cache: Cache| cache.iter().unwrap().map(Result::unwrap).count() as u64;
    note("cold iteration", path, &|cache| assert_eq!(count(cache), entries));
    note("cold check", path, &|cache| assert!(cache.check().unwrap().is_sound()));
    // A copy of a file that has been written since its last checkpoint must be rebuilt.
    let copy = path.with_extension("copy");
    Cache::open(path).unwrap().replay().unwrap();
    std::fs::copy(path, &copy).unwrap();
    note("cold rebuild", &copy, &|cache| assert_eq!(cache.stats().unwrap().recoveries(), 1));
    std::fs::remove_file(copy).unwrap();
}

/// A file of one and a half times the memory. It is filled once, and measured `rounds` times.
pub fn beyond_memory(directory: &Path, rounds: u64, results: &mut Results) {
    const SPAN: Duration = Duration::from_secs(4);
    let (path, capacity) = (&directory.join("cache"), machine::memory_bytes() * 3 / 2);
    let (entries, stretch) = (capacity / 4040, capacity / 4040 / 32);
    let mut store = driver(Cache::options().capacity(capacity).create(path).unwrap(), VALUE_LEN);
    store.fill(entries - 100);
    store.peer.cache.checkpoint().unwrap();

    let (file, mut buffer) = (File::open(path).unwrap(), [0; VALUE_LEN]);
    posix_fadvise(&file, 0, 0, PosixFadviseAdvice::POSIX_FADV_RANDOM).unwrap();
    let ring = file.metadata().unwrap().len() - capacity;
    let mut pread =
        || file.read_exact_at(&mut buffer, ring + fastrand::u64(..entries) * 4040).unwrap();
    // Until the index is in memory, as it is in a cache that is in use.
    timing::during(4 * SPAN, || get_many(&mut store, entries - 100));
    for _ in 0..rounds {
        let workload = "random get, 1.5 times the memory";
        results.add(workload, "ringcache", timing::during(SPAN, || store.hit(entries - 100)));
        results.add(workload, "pread", timing::during(SPAN, &mut pread));
    }

    // Each stretch ends when all of it is on disk.
    let (workload, plain) = ("evicting put, 1.5 times the memory", directory.join("plain"));
    for _ in 0..rounds {
        let mut nanos = 0.0;
        let [read, _] = disk_traffic(|| {
            nanos = store.fill(stretch)
                + timing::once(|| store.peer.cache.sync().unwrap()) / stretch as f64;
        });
        results.add(workload, "ringcache", nanos);
        results.add(
            "read for each evicting put, in KiB",
            "ringcache",
            read / stretch as f64 / 1024.0,
        );

        let (mut file, piece) = (File::create(&plain).unwrap(), vec![1; MIB]);
        let nanos = timing::once(|| {
            (0..stretch * 4040 / MIB as u64).for_each(|_| file.write_all(&piece).unwrap());
            file.sync_data().unwrap();
        });
        results.add(workload, "sequential write", nanos / stretch as f64);
    }
}
