//! Eight processes fill one cache from new, and are killed all the while.
//!
//! `RINGCACHE_FILL_MIB=2048` makes them write 2 GiB, on the disk that the build uses.

mod common;

use std::os::unix::fs::MetadataExt;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use common::process::{Child, idle, shared_words, spawn};
use common::{Scratch, assert_sound, describing, effort, eventually, seed, version_of};
use ringcache::{Cache, EvictionReason, Options, Policy};

const WRITERS: u64 = 8;
const MEAN_LEN: u64 = 4000;
const QUICK_MIB: u64 = 24;

/// A writer's steps are numbered from 1. Each one adds a key, and rewrites the writer's key 0.
fn key(writer: u64, step: u64) -> u64 {
    writer << 32 | step
}

fn value(key: u64) -> Vec<u8> {
    describing(key, 0, fastrand::Rng::with_seed(key).u64(..2 * MEAN_LEN) as usize)
}

fn take_step(cache: &Cache, writer: u64, step: u64) {
    let (new, newest) = (key(writer, step), key(writer, 0));
    let writes = [(new, value(new)), (newest, describing(newest, step, 16))];
    let writes = writes.map(|(key, value)| (key.to_le_bytes(), value));
    match step % 8 {
        0 => {
            let mut guard = cache.lock().unwrap();
            writes.iter().for_each(|(key, value)| guard.put(key, value).unwrap());
        }
        1 => {
            let mut batch = cache.transaction();
            writes.iter().for_each(|(key, value)| batch.put(key, value).unwrap());
            batch.commit().unwrap();
        }
        _ => writes.iter().for_each(|(key, value)| cache.put(key, value).unwrap()),
    }
}

fn assert_has_step(cache: &Cache, writer: u64, step: u64) {
    let (new, newest) = (key(writer, step), key(writer, 0));
    let found = cache.get(new.to_le_bytes()).unwrap();
    assert!(found == Some(value(new)), "step {step} of writer {writer} is lost");
    let version = version_of(newest, &cache.get(newest.to_le_bytes()).unwrap().unwrap());
    assert!(version >= step, "writer {writer} went back from {step} to {version}");
}

fn fill(scratch: &Scratch, options: &Options, mebibytes: u64, random: &mut fastrand::Rng) {
    let steps = (mebibytes << 20) / MEAN_LEN / WRITERS;
    let acknowledged = shared_words(WRITERS as usize);
    let done = |writer: u64| acknowledged[writer as usize].load(SeqCst);
    let total = || acknowledged.iter().map(|it| it.load(SeqCst)).sum::<u64>();
    let start = |writer: u64| {
        spawn(|| {
            let cache = options.open_or_create(&scratch.path).unwrap();
            for step in done(writer) + 1..=steps {
                take_step(&cache, writer, step);
                acknowledged[writer as usize].store(step, SeqCst);
            }
            idle()
        })
    };
    let mut writers = Vec::from_iter((0..WRITERS).map(start));
    eventually(|| total() > 0);
    let reader = Cache::open_read_only(&scratch.path).unwrap();

    let (file, mut kills) = (scratch.path.metadata().unwrap().ino(), 0);
    while total() < steps * WRITERS {
        std::thread::sleep(Duration::from_micros(random.u64(..1000)));
        let writer = random.u64(..WRITERS);
        writers.remove(writer as usize).kill();
        writers.insert(writer as usize, start(writer));
        kills += 1;
        // A writer that has failed would hold the fill up for ever.
        writers.iter_mut().for_each(Child::assert_running);
        if let newest @ 1.. = done(writer) {
            assert_has_step(&reader, writer, newest);
            assert_has_step(&reader, writer, random.u64(1..=newest));
        }
    }
    writers.into_iter().for_each(Child::kill);

    let cache = Cache::open(&scratch.path).unwrap();
    for writer in 0..WRITERS {
        (1..=steps).for_each(|step| assert_has_step(&cache, writer, step));
    }
    assert_eq!(cache.len().unwrap(), (steps + 1) * WRITERS);
    assert_sound(&cache);
    let stats = cache.stats().unwrap();
    let evictions = [EvictionReason::Space, EvictionReason::Entries].map(|it| stats.evictions(it));
    assert!(evictions == [0; 2] && stats.growth_error().is_none(), "{stats:?}");
    assert_eq!(scratch.path.metadata().unwrap().ino(), file);
    println!(
        "{}: {} MiB in a file of {} MiB, after {kills} kills, {} of them under the lock",
        stats.policy(),
        stats.live_bytes() >> 20,
        stats.file_bytes() >> 20,
        stats.recoveries()
    );
}

#[test]
fn eight_processes_that_fill_a_new_cache_under_constant_kills_lose_no_acknowledged_write() {
    let mut random = fastrand::Rng::with_seed(seed());
    let growing = |policy| Cache::options().max_capacity(1 << 40).policy(policy);
    if let Ok(mebibytes) = std::env::var("RINGCACHE_FILL_MIB") {
        let options = growing(Policy::default());
        return fill(&Scratch::new(), &options, mebibytes.parse().unwrap(), &mut random);
    }
    for &policy in Policy::ALL.iter().cycle().take(effort(Policy::ALL.len())) {
        fill(&Scratch::in_memory(), &growing(policy).capacity(512), QUICK_MIB, &mut random);
    }
}
