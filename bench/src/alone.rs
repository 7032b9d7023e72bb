//! ringcache against the machine, and against itself at another size or setting.

use std::fs::File;
use std::hint::black_box;
use std::io::{Read, stdin};
use std::os::unix::fs::FileExt;
use std::path::Path;

use ringcache::disk::Disk;
use ringcache::{Cache, Options, Policy};

use crate::compare::{Driver, drop_from_page_cache, warm};
use crate::data::key;
use crate::peers::{Peer, Ringcache};
use crate::processes::{self, Helper};
use crate::report::Results;
use crate::timing::{self, SPAN};
use crate::{heap, machine};

pub const VICTIM: &str = "--hold-the-lock";

pub fn driver(cache: Cache, value_len: usize) -> Driver<Ringcache> {
    Driver::new(Ringcache { cache, buffer: Vec::new() }, value_len, 1)
}

/// A ring that `entries` just fill.
fn sized_for(entries: u64, value_len: usize) -> Options {
    Cache::options().capacity((entries + 2) * Ringcache::record_len(value_len))
}

pub fn round(directory: &Path, entries: u64, results: &mut Results) {
    let path = &directory.join("cache");
    let fresh = |options: Options, value_len| driver(options.replace(path).unwrap(), value_len);

    for (policy, name) in [Policy::Lru, Policy::Adaptive, Policy::Fifo].map(|it| (it, it.name())) {
        let mut store = fresh(sized_for(entries, 100).policy(policy), 100);
        results.add("put into a new file", name, store.fill(entries));
        results.add("random hit", name, warm(|| store.hit(entries)));
        results.add(
            "random hit by get_many of 64",
            name,
            warm(|| get_many(&mut store, entries)) / 64.0,
        );
        results.add(
            "random hit in each of two processes",
            name,
            2.0 * processes::run(Ringcache::NAME, path, entries, 2, 100),
        );
        store.fill(entries);
        results.add("evicting put", name, store.fill(entries));
    }
    results.add(
        "two dependent memory misses",
        "machine",
        2.0 * machine::memory_miss(entries as usize * 160),
    );
    results.add("a cache line passed between cores", "machine", machine::line_transfer());

    let (count, mebibyte) = ((entries / 2000).max(8), 1 << 20);
    let mut store = fresh(sized_for(count, mebibyte), mebibyte);
    store.fill(count - 2);
    results.add("1 MiB get", "ringcache", warm(|| store.hit(count - 2)));
    results.add("1 MiB put", "ringcache", warm(|| store.put_new()));
    let (mut memory, mut buffer) = (vec![1u8; count as usize * mebibyte], vec![1u8; mebibyte]);
    let place = || fastrand::usize(..count as usize) * mebibyte;
    results.add(
        "1 MiB get",
        "memcpy",
        warm(|| black_box(&mut buffer).copy_from_slice(&memory[place()..][..mebibyte])),
    );
    results.add(
        "1 MiB put",
        "memcpy",
        warm(|| black_box(&mut memory)[place()..][..mebibyte].copy_from_slice(&buffer)),
    );
    drop((store, memory));

    std::fs::remove_file(path).unwrap();
    disk_writes(directory, entries / 8, results);

    for (name, entries) in [
        ("a tenth as many", entries / 10),
        ("the usual entries", entries),
        ("ten times as many", entries * 10),
    ] {
        std::fs::remove_file(path).unwrap();
        growth(path, entries, |measure, value| results.add(measure, name, value));
    }
}

/// Unlike `get_each`, which the comparison uses, it allocates each value.
pub fn get_many(store: &mut Driver<Ringcache>, among: u64) {
    let ids = [(); 64].map(|()| store.random.u64(..among));
    let values = store.peer.cache.get_many(&ids.map(key)).unwrap();
    ids.into_iter().zip(values).for_each(|(id, value)| store.values.check(id, &value.unwrap()));
}

/// Random 4 KiB writes with a flush every 64, to an origin of `blocks` blocks.
fn disk_writes(directory: &Path, blocks: u64, results: &mut Results) {
    let (origin_path, block) = (directory.join("origin"), [7; 4096]);
    let origin = File::create(&origin_path).unwrap();
    (0..blocks).for_each(|number| origin.write_all_at(&block, number * 4096).unwrap());
    drop_from_page_cache(&origin_path);
    let mut note = |subject, write: &dyn Fn(u64), flush: &dyn Fn()| {
        let nanos = warm(|| {
            (0..64).for_each(|_| write(fastrand::u64(..blocks) * 4096));
            flush();
        });
        results.add("random 4 KiB write, a flush every 64", subject, nanos / 64.0);
    };
    note("straight to the origin", &|offset| origin.write_all_at(&block, offset).unwrap(), &|| {
        origin.sync_data().unwrap()
    });
    for (subject, capacity) in
        [("cache twice its size", blocks * 8192), ("cache an eighth of its size", blocks * 512)]
    {
        let cache = Cache::options()
            .capacity(capacity)
            .policy(Policy::Fifo)
            .replace(directory.join("cache"))
            .unwrap();
        let disk = Disk::open(cache, &origin_path).unwrap();
        note(subject, &|offset| disk.write_at(&block, offset).unwrap(), &|| disk.sync().unwrap());
    }
    std::fs::remove_file(origin_path).unwrap();
}

fn growth(path: &Path, entries: u64, mut note: impl FnMut(&'static str, f64)) {
    let before = heap::in_use();
    let mut store = driver(sized_for(entries, 100).create(path).unwrap(), 100);
    note("put", store.fill(entries));
    note("hit", warm(|| store.hit(entries)));
    note("heap, in bytes", (heap::in_use() - before) as f64);
    note(
        "file overhead for each entry, in bytes",
        path.metadata().unwrap().len() as f64 / entries as f64 - 116.0,
    );
    note("open and close", timing::during(SPAN / 4, || drop(Cache::open(path).unwrap())));

    let mut takeovers = [(); 9].map(|()| {
        let mut victim = Helper::start(&[VICTIM, path.to_str().unwrap()]);
        assert_eq!(victim.line(), "holding");
        victim.0.kill().and_then(|()| victim.0.wait()).unwrap();
        timing::once(|| store.peer.cache.replay().unwrap())
    });
    assert_eq!(store.peer.cache.stats().unwrap().recoveries(), 9);
    takeovers.sort_by(f64::total_cmp);
    note("takeover from a killed writer", takeovers[4]);

    let (copy, count) = (path.with_extension("copy"), store.peer.cache.len().unwrap());
    std::fs::copy(path, &copy).unwrap();
    drop_from_page_cache(&copy);
    let read_through = || {
        let (mut file, mut buffer) = (File::open(&copy).unwrap(), vec![0; 1 << 20]);
        while file.read(&mut buffer).unwrap() > 0 {}
    };
    note("reading the file from disk", timing::once(read_through));
    drop_from_page_cache(&copy);
    let mut rebuilt = None;
    note("rebuild from disk", timing::once(|| rebuilt = Cache::open(&copy).ok()));
    assert_eq!(rebuilt.unwrap().len().unwrap(), count);
    std::fs::remove_file(copy).unwrap();
}

pub fn hold_the_lock(arguments: &[String]) {
    let cache = Cache::open(&arguments[0]).unwrap();
    let _guard = cache.lock().unwrap();
    println!("holding");
    stdin().read_line(&mut String::new()).unwrap();
}
