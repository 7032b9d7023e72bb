//! Thousands of loaders at once, and the crowds that wait for one.

mod common;

use std::collections::BTreeSet;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;
use std::{io, thread};

use common::process::{Child, idle, shared_words, spawn};
use common::{Scratch, assert_sound, eventually, seed, sized, text};
use nix::sys::signal::Signal;
use ringcache::{Activity, Cache, Claim, Flight, Policy, Waiter};

const MANY: u32 = 3000;

fn create(scratch: &Scratch) -> Cache {
    scratch.create(sized(4 << 20, 50_000, Policy::Lru))
}

fn poll(cache: &Cache, key: u32, waiter: &mut Waiter) -> Option<Claim> {
    match cache.poll_claim(key.to_string(), waiter, |_| false).unwrap() {
        Flight::Claimed(claim) => Some(claim),
        Flight::Loading => None,
        other => panic!("{key}: {other:?}"),
    }
}

fn try_claim(cache: &Cache, key: u32) -> Option<Claim> {
    poll(cache, key, &mut Waiter::default())
}

fn claim_all(cache: &Cache, keys: Range<u32>) -> Vec<Claim> {
    keys.map(|key| try_claim(cache, key).unwrap()).collect()
}

/// A process that has claimed these keys, and completes them once `finish` is set.
fn loading(cache: &Cache, keys: Range<u32>, finish: &AtomicU64) -> (Child, &'static AtomicU64) {
    let [has_claimed, stored] = shared_words(2) else { unreachable!() };
    let child = spawn(|| {
        let claims = claim_all(cache, keys);
        has_claimed.store(1, SeqCst);
        eventually(|| finish.load(SeqCst) == 1);
        for mut claim in claims {
            stored.fetch_add(claim.complete("child").unwrap().into(), SeqCst);
        }
    });
    eventually(|| has_claimed.load(SeqCst) == 1);
    (child, stored)
}

/// Each loading process's ID, with its number of keys.
fn loaders(cache: &Cache) -> BTreeSet<(u32, u64)> {
    let inspection = cache.inspect(1).unwrap();
    let loads = inspection.busy_processes().iter().filter(|it| it.activity() == Activity::Load);
    loads.map(|it| (it.pid().unwrap(), it.keys())).collect()
}

fn pid_of(child: &Child) -> u32 {
    child.pid.as_raw() as u32
}

#[test]
fn every_result_is_stored_but_for_those_whose_keys_were_written_or_removed() {
    let scratch = Scratch::in_memory();
    let (cache, other) = (create(&scratch), Cache::open(&scratch.path).unwrap());
    let claims = claim_all(&cache, 0..10_000);
    for key in 0..10_000 {
        assert!(try_claim(&other, key).is_none());
        match key % 3 {
            0 => other.put(key.to_string(), "written").unwrap(),
            1 => assert!(!other.remove(key.to_string()).unwrap()),
            _ => {}
        }
    }
    for (key, mut claim) in claims.into_iter().enumerate() {
        assert_eq!(claim.complete("loaded").unwrap(), key % 3 == 2);
        let expected = [Some("written"), None, Some("loaded")][key % 3];
        assert_eq!(text(&cache, &key.to_string()).as_deref(), expected);
    }
    assert_sound(&cache);
}

#[test]
fn a_clear_cancels_them_all() {
    let scratch = Scratch::in_memory();
    let cache = create(&scratch);
    let claims = claim_all(&cache, 0..MANY);
    spawn(|| cache.clear().unwrap()).join();
    assert!(claims.into_iter().all(|mut claim| !claim.complete("stale").unwrap()));
}

#[test]
fn the_keys_and_the_room_of_a_killed_process_go_to_others() {
    let scratch = Scratch::in_memory();
    let (cache, never) = (create(&scratch), AtomicU64::new(0));
    for round in 0..12 {
        let keys = round * MANY..(round + 1) * MANY;
        let (child, _) = loading(&cache, keys.clone(), &never);
        assert_eq!(loaders(&cache), BTreeSet::from([(pid_of(&child), MANY.into())]));
        child.kill();
        assert_eq!(loaders(&cache), BTreeSet::new());
        for mut claim in claim_all(&cache, keys.start..keys.start + 100) {
            assert!(claim.complete("heir").unwrap());
        }
    }
    // These hold about 14,000 flights, of the 36,000 that were begun.
    let bytes = std::fs::read(&scratch.path).unwrap();
    assert!(common::spec::File::new(&bytes).layout.flight_tables.len() <= 2);
}

#[test]
fn a_stopped_process_keeps_its_keys_until_a_waiters_time_is_up() {
    let scratch = Scratch::in_memory();
    let (cache, finish) = (create(&scratch), &shared_words(1)[0]);
    let (mut child, stored) = loading(&cache, 0..MANY, finish);
    child.signal(Signal::SIGSTOP);
    child.wait();
    let impatient = cache.with_lock_timeout(Duration::ZERO);
    for key in 0..MANY {
        assert!(try_claim(&cache, key).is_none());
        if key % 2 == 0 {
            assert_eq!(impatient.get_or_insert_with(key.to_string(), || "own").unwrap(), b"own");
        }
    }
    finish.store(1, SeqCst);
    child.signal(Signal::SIGCONT);
    child.join();
    assert_eq!((stored.load(SeqCst), cache.len().unwrap()), (u64::from(MANY / 2), MANY.into()));
}

#[test]
fn a_forked_child_neither_ends_nor_completes_nor_prolongs_its_parents_flights() {
    let scratch = Scratch::in_memory();
    let (cache, [grandchild, has_dropped]) = (create(&scratch), shared_words(2)) else { panic!() };
    let parent = spawn(|| {
        let mut claims = claim_all(&cache, 0..MANY);
        let _child = spawn(|| {
            assert!(claims.iter_mut().step_by(2).all(|claim| !claim.complete("forked").unwrap()));
            claims.clear();
            grandchild.store(std::process::id().into(), SeqCst);
            has_dropped.store(1, SeqCst);
            idle()
        });
        idle()
    });
    eventually(|| has_dropped.load(SeqCst) == 1);
    assert!((0..MANY).all(|key| try_claim(&cache, key).is_none()));
    parent.kill();
    let claimed = (0..MANY).filter(|&key| try_claim(&cache, key).is_some()).count();
    let grandchild = nix::unistd::Pid::from_raw(grandchild.load(SeqCst) as i32);
    nix::sys::signal::kill(grandchild, Signal::SIGKILL).unwrap();
    assert_eq!(claimed, MANY as usize);
}

#[test]
fn flights_cross_a_replacement_and_end_there_in_each_way() {
    let scratch = Scratch::in_memory();
    let (cache, finish) = (create(&scratch), &shared_words(1)[0]);
    let (survivor, stored) = loading(&cache, 0..MANY, finish);
    let (doomed, _) = loading(&cache, MANY..2 * MANY, finish);
    let mut own = claim_all(&cache, 2 * MANY..3 * MANY);
    let other = Cache::open(&scratch.path).unwrap();
    other.resize(2 << 20, None).and_then(|()| other.repair()).unwrap();
    assert!((0..3 * MANY).all(|key| try_claim(&other, key).is_none()));

    doomed.kill();
    own.truncate(1);
    other.remove("0").unwrap();
    assert!((MANY..3 * MANY).all(|key| try_claim(&other, key).is_some() == (key != 2 * MANY)));
    finish.store(1, SeqCst);
    survivor.join();
    assert_eq!(stored.load(SeqCst), u64::from(MANY - 1));
}

#[test]
fn a_claim_that_is_dropped_during_a_replacement_is_not_left_in_the_new_file() {
    let scratch = Scratch::in_memory();
    let cache = create(&scratch);
    let repairer = spawn(|| {
        loop {
            cache.repair().unwrap();
            thread::sleep(Duration::from_millis(1));
        }
    });
    for _ in 0..20 {
        let mut claims = claim_all(&cache, 0..MANY);
        // The last keeps its owner alive, and so any flight that has failed to end.
        let _last = claims.pop();
        drop(claims);
        assert_eq!(loaders(&cache), BTreeSet::from([(std::process::id(), 1)]));
    }
    repairer.kill();
}

#[test]
fn a_log_that_wrote_the_keys_of_flights_is_replayed_by_a_repair_and_by_a_read_only_handle() {
    let scratch = Scratch::in_memory();
    let (cache, copy) = (create(&scratch), scratch.path.with_extension("copy"));
    cache.clear().unwrap();
    for key in (0..MANY).map(|key| key.to_string()) {
        cache.put(&key, "").and_then(|()| cache.remove(&key)).unwrap();
    }
    cache.put("kept", "value").and_then(|()| cache.sync()).unwrap();
    let claims = claim_all(&cache, 0..MANY);
    std::fs::copy(&scratch.path, &copy).unwrap();
    assert_eq!(Cache::options().read_only(true).open(&copy).unwrap().len().unwrap(), 1);
    cache.repair().unwrap();
    assert!(claims.into_iter().all(|mut claim| claim.complete("loaded").unwrap()));
}

#[test]
fn a_claim_that_is_dropped_after_a_replacement_needs_no_lock_to_end() {
    let scratch = Scratch::in_memory();
    let (cache, other) = (create(&scratch), Cache::open(&scratch.path).unwrap());
    let mut claims = claim_all(&cache, 0..2);
    other.repair().unwrap();
    let guard = other.lock().unwrap();
    claims.truncate(1);
    drop(guard);
    assert_eq!([0, 1].map(|key| try_claim(&other, key).is_some()), [false, true]);
}

#[test]
fn forged_flights_of_one_set_do_not_swell_a_repaired_file() {
    let scratch = Scratch::in_memory();
    let cache = create(&scratch);
    let file = std::fs::File::options().write(true).open(&scratch.path).unwrap();
    for cell in 0..56u64 {
        file.write_all_at(&(2 * cell + 3).to_le_bytes(), 12_288 + 8 * cell).unwrap();
        file.write_all_at(&(1 << 62 | cell).to_le_bytes(), 36_864 + 16 * cell).unwrap();
    }
    cache.repair().unwrap();
    assert_eq!(cache.stats().unwrap().file_bytes(), file.metadata().unwrap().len());
}

#[test]
fn a_copy_of_the_file_has_no_flights() {
    let scratch = Scratch::in_memory();
    let (cache, copy) = (create(&scratch), scratch.path.with_extension("copy"));
    let header = std::fs::read(&scratch.path).unwrap()[8192..12288].to_vec();
    let _claims = claim_all(&cache, 0..100);
    // As after a power cut, the count of owners is older than the flights.
    let mut bytes = std::fs::read(&scratch.path).unwrap();
    bytes[8192..12288].copy_from_slice(&header);
    std::fs::write(&copy, bytes).unwrap();
    let copy = Cache::open(&copy).unwrap();
    assert_eq!(claim_all(&copy, 0..100).len(), 100);
}

#[test]
fn processes_that_are_killed_among_their_flights_leave_no_stale_value_and_no_held_key() {
    let scratch = Scratch::in_memory();
    let (cache, mut random) = (create(&scratch), fastrand::Rng::with_seed(seed()));
    let sources = shared_words(MANY as usize);
    let work = |mut random: fastrand::Rng| {
        let mut running = Vec::new();
        loop {
            let key = random.u32(..MANY);
            if let Ok(Flight::Claimed(claim)) = cache.get_or_claim(key.to_string()) {
                running.push((claim, sources[key as usize].load(SeqCst)));
            }
            if running.len() > 700 || (random.u8(..8) == 0 && !running.is_empty()) {
                let (mut claim, version) = running.swap_remove(random.usize(..running.len()));
                match random.u8(..4) {
                    0 => claim.fail(),
                    1 => drop(claim),
                    _ => _ = claim.complete(version.to_string()).unwrap(),
                }
            }
        }
    };
    let start = |random: &mut fastrand::Rng| {
        let random = random.fork();
        spawn(|| work(random))
    };
    let mut workers = Vec::from_iter((0..3).map(|_| start(&mut random)));
    let assert_fresh = |key: u32| {
        let newest = sources[key as usize].load(SeqCst).to_string();
        assert!(text(&cache, &key.to_string()).is_none_or(|found| found == newest));
    };
    for _ in 0..common::effort(40) {
        for _ in 0..2000 {
            let key = random.u32(..MANY);
            assert_fresh(key);
            sources[key as usize].fetch_add(1, SeqCst);
            cache.remove(key.to_string()).unwrap();
        }
        workers.swap_remove(random.usize(..3)).kill();
        workers.push(start(&mut random));
    }
    workers.into_iter().for_each(Child::kill);
    (0..MANY).for_each(assert_fresh);
    assert_eq!(loaders(&cache), BTreeSet::new());
    assert_sound(&cache);
}

#[test]
fn waiters_go_ahead_together_after_a_failure_and_one_by_one_after_a_cancellation() {
    type End = fn(&Cache, Claim);
    let ends: [(End, usize); 5] = [
        (|_, claim| claim.fail(), 20),
        (|_, mut claim| assert!(claim.complete(vec![0; 4 << 20]).is_err()), 20),
        (|_, claim| drop(claim), 1),
        (|cache, claim| std::mem::forget((cache.remove("7"), claim)), 1),
        (
            |cache, mut claim| {
                assert!(!cache.remove("7").and_then(|_| claim.complete("")).unwrap())
            },
            1,
        ),
    ];
    for (end, expected) in ends {
        let scratch = Scratch::in_memory();
        let cache = create(&scratch);
        let (first, mut waiters) = (try_claim(&cache, 7).unwrap(), vec![Waiter::default(); 20]);
        assert!(waiters.iter_mut().all(|waiter| poll(&cache, 7, waiter).is_none()));
        end(&cache, first);
        let mut claims = Vec::from_iter(waiters.iter_mut().filter_map(|it| poll(&cache, 7, it)));
        assert_eq!(claims.len(), expected);
        assert!(try_claim(&cache, 7).is_none(), "a newcomer waits");
        let stored = claims.iter_mut().rev().map(|claim| claim.complete("value").unwrap());
        assert_eq!(Vec::from_iter(stored)[..expected.min(2)], [true, false][..expected.min(2)]);
    }
}

#[test]
fn a_waiter_that_has_gone_ahead_stores_even_if_the_loader_then_fails_but_not_after_a_removal() {
    let scratch = Scratch::in_memory();
    let cache = create(&scratch);
    for (key, is_removed) in [(0, false), (1, true)] {
        let first = try_claim(&cache, key).unwrap();
        let mut impatient = poll(&cache, key, &mut Waiter::new(Duration::ZERO)).unwrap();
        first.fail();
        (10..1000).for_each(|other: u32| cache.put(other.to_string(), "").unwrap());
        if is_removed {
            cache.remove(key.to_string()).unwrap();
        }
        assert_eq!(impatient.complete("value").unwrap(), !is_removed);
    }
}

#[test]
fn callers_of_a_loader_that_fails_or_panics_all_run_theirs_at_once() {
    for panics in [false, true] {
        let scratch = Scratch::in_memory();
        let (cache, runs) = (create(&scratch), AtomicU64::new(0));
        let loader = || -> io::Result<&str> {
            if runs.fetch_add(1, SeqCst) == 0 {
                eventually(|| cache.stats().unwrap().misses() == 20);
                thread::sleep(Duration::from_millis(200));
                assert!(!panics);
            } else {
                eventually(|| runs.load(SeqCst) == 20);
            }
            Err(io::Error::other("down"))
        };
        let call = || cache.try_get_or_insert_with("key", loader).unwrap_err();
        let errors = thread::scope(|scope| {
            let threads = Vec::from_iter((0..20).map(|_| scope.spawn(call)));
            threads.into_iter().filter_map(|thread| thread.join().ok()).count()
        });
        assert_eq!(errors, if panics { 19 } else { 20 });
    }
}

#[tokio::test]
async fn tasks_take_over_from_thousands_that_are_cancelled() {
    static RUNS: AtomicU64 = AtomicU64::new(0);
    let scratch = Scratch::in_memory();
    let cache = create(&scratch);
    let start = |key: u32, hangs: bool| {
        let (cache, loader) = (cache.clone(), async move {
            RUNS.fetch_add(1, SeqCst);
            if hangs {
                std::future::pending::<()>().await;
            }
            tokio::task::yield_now().await;
            "heir"
        });
        tokio::spawn(async move { cache.get_or_insert_async(key.to_string(), loader).await })
    };
    let hanging = Vec::from_iter((0..MANY).map(|key| start(key, true)));
    let waiting = Vec::from_iter((0..3 * MANY).map(|number| start(number % MANY, false)));
    while cache.stats().unwrap().misses() < u64::from(4 * MANY) {
        tokio::task::yield_now().await;
    }
    hanging.iter().for_each(|task| task.abort());
    for task in waiting {
        assert_eq!(task.await.unwrap().unwrap(), b"heir");
    }
    assert_eq!((RUNS.load(SeqCst), cache.len().unwrap()), (u64::from(2 * MANY), MANY.into()));
}
