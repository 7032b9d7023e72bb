//! Processes, threads and handles at work on one cache at once.

mod common;

use std::collections::HashMap;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::thread;
use std::time::Duration;

use common::process::{shared_words, spawn};
use common::{Scratch, assert_sound, describing, effort, seed, sized, text, version_of, volatile};
use ringcache::{Cache, Policy, Value};

const WORKERS: u64 = 4;
const KEYS_EACH: u64 = 8;

/// Overwrites its own keys, reads everyone's and counts. The live keys never fill 70% of the ring,
/// so none may ever be missing, and none may be older than its last acknowledged version.
fn hammer(cache: &Cache, worker: u64, seed: u64, acknowledged: &[AtomicU64]) {
    let mut random = fastrand::Rng::with_seed(seed ^ worker);
    for version in 1..=effort(10_000) as u64 {
        let key = worker * KEYS_EACH + random.u64(..KEYS_EACH);
        cache.put(key.to_le_bytes(), describing(key, version, random.usize(..1000))).unwrap();
        acknowledged[key as usize].store(version, SeqCst);
        for _ in 0..4 {
            let key = random.u64(..WORKERS * KEYS_EACH);
            let floor = acknowledged[key as usize].load(SeqCst);
            let found =
                cache.get(key.to_le_bytes()).unwrap().map_or(0, |value| version_of(key, &value));
            assert!(found >= floor, "key {key} went back from {floor} to {found}");
        }
        cache.increment("total", 1).unwrap();
    }
}

/// `run` must call the function that it is given once for each worker, all at the same time.
fn hammered(run: impl FnOnce(&Scratch, &Cache, &(dyn Fn(&Cache, u64) + Sync))) {
    let (scratch, seed) = (Scratch::in_memory(), seed());
    let cache = scratch.create(sized(65_536, 100, Policy::Lru));
    let acknowledged = shared_words((WORKERS * KEYS_EACH) as usize);
    cache.put("total", "0").unwrap();
    run(&scratch, &cache, &|cache, worker| hammer(cache, worker, seed, acknowledged));

    assert_eq!(text(&cache, "total").unwrap(), (WORKERS as usize * effort(10_000)).to_string());
    let stats = cache.stats().unwrap();
    assert!(
        stats.laps() > 100 && stats.damaged_records() == 0 && stats.recoveries() == 0,
        "{stats:?}"
    );
    assert_sound(&cache);
}

fn in_processes(work: impl Fn(u64)) {
    Vec::from_iter((0..WORKERS).map(|worker| spawn(|| work(worker))))
        .into_iter()
        .for_each(|it| it.join());
}

fn in_threads(work: impl Fn(u64) + Sync) {
    let work = &work;
    thread::scope(|scope| (0..WORKERS).for_each(|worker| drop(scope.spawn(move || work(worker)))));
}

#[test]
fn processes_with_their_own_handles_see_no_wrong_value_and_no_false_miss() {
    hammered(|scratch, _, work| {
        in_processes(|worker| work(&Cache::open(&scratch.path).unwrap(), worker))
    });
}

#[test]
fn children_forked_after_open_see_no_wrong_value_and_no_false_miss() {
    hammered(|_, cache, work| in_processes(|worker| work(cache, worker)));
}

#[test]
fn threads_sharing_a_handle_see_no_wrong_value_and_no_false_miss() {
    hammered(|_, cache, work| in_threads(|worker| work(cache, worker)));
}

#[test]
fn handles_in_one_process_see_no_wrong_value_and_no_false_miss() {
    hammered(|scratch, _, work| {
        in_threads(|worker| work(&Cache::open(&scratch.path).unwrap(), worker))
    });
}

#[test]
#[ignore = "needs the right to make PID namespaces"]
fn processes_that_are_all_pid_1_exclude_each_other() {
    hammered(|_, cache, work| {
        in_processes(|worker| {
            nix::sched::unshare(nix::sched::CloneFlags::CLONE_NEWPID).unwrap();
            spawn(|| {
                assert_eq!(std::process::id(), 1);
                work(cache, worker);
            })
            .join();
        });
    });
}

/// Runs `read` over and over while another thread runs `write` with 1, 2, 3...
fn while_writing(write: impl Fn(u64) + Sync, reads: usize, mut read: impl FnMut()) {
    struct StopOnDrop<'a>(&'a AtomicBool);
    impl Drop for StopOnDrop<'_> {
        fn drop(&mut self) {
            self.0.store(true, SeqCst);
        }
    }
    let stop = AtomicBool::new(false);
    write(0);
    thread::scope(|scope| {
        scope.spawn(|| (1..).take_while(|_| !stop.load(SeqCst)).for_each(&write));
        let _stop = StopOnDrop(&stop);
        (0..effort(reads)).for_each(|_| read());
    });
}

#[test]
fn gets_never_see_part_of_a_transaction() {
    let cache = volatile(sized(65_536, 200, Policy::Lru));
    let write = |version| {
        let mut batch = cache.transaction();
        for key in 0..20u64 {
            batch.remove(key.to_le_bytes()).unwrap();
            batch.put(key.to_le_bytes(), "never visible").unwrap();
            batch.put(key.to_le_bytes(), describing(key, version, 100)).unwrap();
        }
        batch.commit().unwrap();
    };
    let version = |key: u64| version_of(key, &cache.get(key.to_le_bytes()).unwrap().unwrap());
    while_writing(write, 100_000, || {
        assert!(version(0) <= version(19));
        assert_eq!(cache.len().unwrap(), 20);
    });
    let write_with_expired = |version| {
        cache.put("stale", Value::new("").expiry(Duration::ZERO)).unwrap();
        write(version);
    };
    while_writing(write_with_expired, 500, || assert_eq!(cache.len().unwrap(), 20));
}

#[test]
fn gets_miss_nothing_while_the_index_is_rebuilt() {
    let scratch = Scratch::in_memory();
    let cache = scratch.create(sized(65_536, 200, Policy::Lru));
    (0..100u8).for_each(|key| cache.put([key], "value").unwrap());
    let lose_the_marks_and_reopen = |_| {
        [4096, 24_576].iter().for_each(|&mark| scratch.overwrite(mark, &[0; 128]));
        Cache::open(&scratch.path).unwrap();
    };
    while_writing(lose_the_marks_and_reopen, 200_000, || assert!(cache.contains([50]).unwrap()));
    assert!(cache.stats().unwrap().recoveries() > 1);
}

#[test]
fn a_key_whose_values_keep_changing_is_always_seen_whole() {
    let cache = volatile(sized(8192, 100, Policy::Lru));
    let write = |version| match version % 5 {
        0 => cache.put("key", describing(1, version, 100)).unwrap(),
        3 => assert!(cache.remove_nth("key", 0).unwrap()),
        _ => cache.append("key", describing(1, version, 100)).unwrap(),
    };
    while_writing(write, 100_000, || {
        version_of(1, &cache.get("key").unwrap().unwrap());
        let versions: Vec<_> =
            cache.get_all("key").unwrap().iter().map(|it| version_of(1, it.value())).collect();
        let base = versions[0] / 5 * 5;
        let shape: Vec<_> = versions.iter().map(|version| version - base).collect();
        assert!(matches!(shape[..], [0] | [0, 1] | [0, 1, 2] | [1, 2] | [1, 2, 4]), "{versions:?}");
    });
}

#[test]
fn the_iterator_yields_each_resident_entry_once_while_the_ring_laps() {
    let cache = volatile(sized(65_536, 1000, Policy::Lru));
    (0..200u64).for_each(|key| cache.put(key.to_le_bytes(), describing(key, 0, 100)).unwrap());
    let overwrite = |version: u64| {
        let key = version % 20;
        cache.put(key.to_le_bytes(), describing(key, version, 400)).unwrap();
    };
    while_writing(overwrite, 500, || {
        let mut seen = HashMap::new();
        for entry in cache.iter().unwrap().map(Result::unwrap) {
            let key = u64::from_le_bytes(entry.key().try_into().unwrap());
            assert_eq!(seen.insert(key, version_of(key, entry.value())), None);
        }
        assert_eq!(seen.len(), 200);
        assert!(cache.check().unwrap().is_sound());
    });
}
