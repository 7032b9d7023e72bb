//! What growing, resizing and backing up cost the writers.

use std::path::Path;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use ringcache::{Cache, Options};

use crate::alone::driver;
use crate::peers::Ringcache;
use crate::report::Results;
use crate::timing;

/// At the usual entries, the caches fill 1 GiB, and the one that is resized has 4 GiB.
pub fn round(directory: &Path, entries: u64, results: &mut Results) {
    let (path, gibibyte) = (&directory.join("cache"), entries * (1 << 30) / 1_000_000);
    let fills = [
        ("filling with 24 bytes", 24),
        ("filling with 100 bytes", 100),
        ("filling with 4,000 bytes", 4000),
    ];
    for (workload, value_len) in fills {
        let count = gibibyte * 7 / 10 / Ringcache::record_len(value_len);
        let fill = |options: Options| {
            let start = Instant::now();
            let mut store = driver(options.create(path).unwrap(), value_len);
            store.fill(count);
            let nanos = start.elapsed().as_nanos() as f64;
            assert_eq!(store.peer.cache.len().unwrap(), count);
            std::fs::remove_file(path).unwrap();
            nanos / count as f64
        };
        let longest_put = |options: Options| {
            let mut store = driver(options.create(path).unwrap(), value_len);
            let longest = (0..count).map(|_| timing::once(|| store.put_new())).fold(0.0, f64::max);
            std::fs::remove_file(path).unwrap();
            longest
        };
        let growing = || Cache::options().max_capacity(gibibyte);
        let fixed = || Cache::options().capacity(gibibyte).max_entries(count.max(gibibyte / 128));
        results.add(workload, "growing", fill(growing()));
        results.add(workload, "fixed", fill(fixed()));
        results.add(workload, "longest put, growing", longest_put(growing()));
        results.add(workload, "longest put, fixed", longest_put(fixed()));
    }

    let (capacity, copy) = (4 * gibibyte, directory.join("copy"));
    let count = capacity * 2 / 3 / Ringcache::record_len(1000);
    let cache = Cache::options().capacity(capacity).create(path).unwrap();
    driver(cache.clone(), 1000).fill(count);
    let chores: [(&str, &dyn Fn()); 3] = [
        ("backup", &|| cache.backup(&copy).unwrap()),
        ("resize to a half more", &|| cache.resize(capacity * 3 / 2, None).unwrap()),
        ("resize to a half", &|| cache.resize(capacity / 2, None).unwrap()),
    ];
    for (name, chore) in chores {
        let (nanos, longest) = beside_a_writer(path, count, chore);
        results.add("a chore beside a writer", name, nanos);
        results.add("that writer's longest put", name, longest);
    }
}

/// The time that `chore` takes while another handle overwrites about 20,000 entries a second, and
/// the longest of those puts.
fn beside_a_writer(path: &Path, entries: u64, chore: &dyn Fn()) -> (f64, f64) {
    let is_done = AtomicBool::new(false);
    let write = || {
        let (mut store, mut longest) = (driver(Cache::open(path).unwrap(), 1000), 0f64);
        // The last burst follows the cache to its new file.
        loop {
            let was_done = is_done.load(Relaxed);
            longest =
                (0..25).map(|_| timing::once(|| store.overwrite(entries))).fold(longest, f64::max);
            if was_done {
                return longest;
            }
            std::thread::sleep(Duration::from_millis(1));
        }
    };
    std::thread::scope(|scope| {
        let writer = scope.spawn(write);
        let nanos = timing::once(chore);
        is_done.store(true, Relaxed);
        (nanos, writer.join().unwrap())
    })
}
