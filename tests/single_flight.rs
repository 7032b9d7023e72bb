//! One loader for all who miss a key.

mod common;

use std::io;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::atomic::Ordering::SeqCst;
use std::thread;
use std::time::Duration;

use common::process::{idle, shared_words, spawn};
use common::{Scratch, eventually, refusal, sized, text, volatile};
use ringcache::{Cache, Claim, ErrorKind, Flight, Policy, Value};

fn small() -> Cache {
    volatile(sized(65_536, 100, Policy::Lru))
}

#[test]
fn thirty_two_callers_in_four_processes_run_one_loader() {
    let cache = small();
    let [runs] = shared_words(1) else { unreachable!() };
    let loader = || {
        runs.fetch_add(1, SeqCst);
        eventually(|| cache.stats().unwrap().misses() == 32);
        // The loader may use the cache, and other keys are not held up.
        cache.get_or_insert_with("other", || "inner").unwrap()
    };
    let caller = || assert_eq!(cache.get_or_insert_with("key", loader).unwrap(), b"inner");
    let process = || thread::scope(|scope| (0..8).for_each(|_| drop(scope.spawn(caller))));
    [(); 4].map(|()| spawn(process)).into_iter().for_each(|child| child.join());
    assert_eq!(runs.load(SeqCst), 1);
}

#[test]
fn a_waiter_runs_its_own_loader_when_its_time_is_up_and_takes_over_from_a_dead_one() {
    let cache = small();
    let [started] = shared_words(1) else { unreachable!() };
    let loader = spawn(|| {
        let _ = cache.get_or_insert_with("key", || -> &str {
            started.store(1, SeqCst);
            idle()
        });
    });
    eventually(|| started.load(SeqCst) == 1);
    let impatient = cache.with_lock_timeout(Duration::from_millis(10));
    let failed =
        impatient.try_get_or_insert_with("key", || Err::<&str, _>(io::Error::other("own")));
    assert_eq!(failed.unwrap_err().to_string(), "own");
    assert!(matches!(cache.get_or_claim("key").unwrap(), Flight::Loading));
    let waiter = spawn(|| assert_eq!(cache.get_or_insert_with("key", || "heir").unwrap(), b"heir"));
    loader.kill();
    waiter.join();
    assert_eq!(text(&cache, "key").unwrap(), "heir");
}

#[test]
fn a_failed_or_panicked_loader_leaves_the_key_to_the_next() {
    let cache = small();
    let failed = cache.try_get_or_insert_with("key", || Err::<&str, _>(io::Error::other("down")));
    assert_eq!(failed.unwrap_err().to_string(), "down");
    let panicking = || cache.get_or_insert_with("key", || -> &str { panic!("in the loader") });
    assert!(catch_unwind(AssertUnwindSafe(panicking)).is_err());
    assert_eq!(cache.get_or_insert_with("key", || "third").unwrap(), b"third");
}

#[test]
fn a_late_result_does_not_undo_a_write_or_a_removal() {
    type Interference = fn(&Cache);
    let cases: [(Interference, Option<&str>); 6] = [
        (|cache| cache.put("key", "written").unwrap(), Some("written")),
        (|cache| drop(cache.remove("key")), None),
        (|cache| drop(cache.evict("key")), None),
        (|cache| drop(cache.remove_prefix("k")), None),
        (|cache| cache.clear().unwrap(), None),
        (|cache| (0..5000u32).for_each(|n| cache.put(n.to_le_bytes(), "").unwrap()), Some("late")),
    ];
    for (interfere, expected) in cases {
        let cache = small();
        let loader = || {
            spawn(|| interfere(&cache)).join();
            "late"
        };
        assert_eq!(cache.get_or_insert_with("key", loader).unwrap(), b"late");
        assert_eq!(text(&cache, "key").as_deref(), expected);
    }
}

#[test]
fn a_loader_that_asks_for_its_own_key_gets_an_error() {
    let cache = small();
    let outer = cache.try_get_or_insert_with("key", || cache.get_or_insert_with("key", || "inner"));
    refusal(outer, |kind| matches!(kind, ErrorKind::Deadlock));
}

#[test]
fn the_miss_hook_supplies_a_value_even_if_it_does_not_fit() {
    let cache = volatile(sized(4096, 16, Policy::Lru).on_miss(|key| match key {
        b"small" => Ok(Some(Value::new(b"supplied".to_vec()).stamp(3))),
        b"large" => Ok(Some(Value::new(vec![1; 10_000]))),
        b"broken" => Err(io::Error::other("down")),
        _ => Ok(None),
    }));
    assert!(!cache.contains("small").unwrap());
    assert_eq!(cache.get_many(&["small", "none"]).unwrap(), [Some(b"supplied".to_vec()), None]);
    assert_eq!(cache.metadata("small").unwrap().unwrap().stamp(), 3);
    assert_eq!(cache.get("large").unwrap().unwrap(), [1; 10_000]);
    assert_eq!(cache.get_range("large", 9998, &mut [0; 4]).unwrap().unwrap().copied(), 2);
    assert!(!cache.contains("large").unwrap());
    assert!(
        refusal(cache.get("broken"), |kind| matches!(kind, ErrorKind::Io { .. })).contains("down")
    );
}

#[test]
fn one_loader_serves_all_across_a_resize_or_repair() {
    let changes: [fn(&Cache); 3] = [
        |cache| cache.resize(1 << 20, None).unwrap(),
        |cache| cache.resize(8192, None).unwrap(),
        |cache| cache.repair().unwrap(),
    ];
    for change in changes {
        let scratch = Scratch::in_memory();
        let (cache, link) = (scratch.create(sized(65_536, 100, Policy::Lru)), Scratch::in_memory());
        std::os::unix::fs::symlink(&scratch.path, &link.path).unwrap();
        let mut latecomer = None;
        let loader = || {
            (0..2).for_each(|_| spawn(|| change(&cache)).join());
            // It has never seen the file that this loader locked.
            latecomer = Some(spawn(|| {
                let value = Cache::open(&link.path).unwrap().get_or_insert_with("key", || "second");
                assert_eq!(value.unwrap(), b"first");
            }));
            eventually(|| cache.stats().unwrap().misses() == 2);
            let again = cache.get_or_insert_with("key", || "inner");
            refusal(again, |kind| matches!(kind, ErrorKind::Deadlock));
            "first"
        };
        assert_eq!(cache.get_or_insert_with("key", loader).unwrap(), b"first");
        latecomer.unwrap().join();
    }
}

#[test]
fn a_flight_that_crosses_a_resize_is_still_cancelled_by_a_removal_and_ended_by_a_kill() {
    let scratch = Scratch::in_memory();
    let cache = scratch.create(sized(65_536, 100, Policy::Lru));
    let loader = || {
        cache.resize(32_768, None).and_then(|()| cache.remove("key")).unwrap();
        "stale"
    };
    cache.get_or_insert_with("key", loader).unwrap();
    assert_eq!(text(&cache, "key"), None);

    let [started] = shared_words(1) else { unreachable!() };
    let doomed = spawn(|| {
        let _ = cache.get_or_insert_with("key", || -> &str {
            started.store(1, SeqCst);
            idle()
        });
    });
    eventually(|| started.load(SeqCst) == 1);
    cache.resize(16_384, None).unwrap();
    doomed.kill();
    assert_eq!(cache.get_or_insert_with("key", || "heir").unwrap(), b"heir");
}

#[test]
fn a_purge_of_the_expired_value_does_not_cancel_the_loader_of_the_next() {
    let cache = small();
    cache.put("key", Value::new("old").expiry(Duration::ZERO)).unwrap();
    let loader = || format!("purged {}", cache.purge_expired().unwrap());
    cache.get_or_insert_with("key", loader).unwrap();
    assert_eq!(text(&cache, "key").unwrap(), "purged 1");
}

#[test]
fn a_loader_that_reads_its_own_key_after_a_resize_gets_a_plain_miss() {
    let scratch = Scratch::in_memory();
    let cache =
        scratch.create(sized(65_536, 100, Policy::Lru).on_miss(|_| Ok(Some(Value::new(vec![1])))));
    let loader = || {
        cache.resize(32_768, None).unwrap();
        assert_eq!(cache.get("key").unwrap(), None);
        "value"
    };
    cache.get_or_insert_with("key", loader).unwrap();
}

fn claim(cache: &Cache, key: &str) -> Claim {
    match cache.get_or_claim(key).unwrap() {
        Flight::Claimed(claim) => claim,
        other => panic!("{other:?}"),
    }
}

#[test]
fn a_claim_belongs_to_no_thread_and_counts_as_no_get() {
    let scratch = Scratch::new();
    let cache = scratch.create(Cache::options().capacity(1 << 20));
    let mut first = claim(&cache, "key");
    assert!(matches!(cache.get_or_claim("key").unwrap(), Flight::Loading));
    assert!(std::thread::spawn(move || first.complete("value")).join().unwrap().unwrap());
    let Flight::Ready(entry) = cache.get_or_claim("key").unwrap() else { panic!() };
    let stats = cache.stats().unwrap();
    assert_eq!((entry.value(), stats.hits(), stats.misses()), (&b"value"[..], 0, 0));
}

#[test]
fn a_dropped_claim_is_taken_over_and_a_write_cancels_one() {
    let scratch = Scratch::new();
    let cache = scratch.create(Cache::options().capacity(1 << 20));
    drop(claim(&cache, "key"));
    let mut second = claim(&cache, "key");
    cache.remove("key").unwrap();
    assert!(!second.complete("stale").unwrap());
    assert!(claim(&cache, "key").complete("fresh").unwrap());
    assert!(!second.complete("stale").unwrap());
    assert_eq!(cache.get("key").unwrap().unwrap(), b"fresh");
}

#[test]
fn a_claim_outlasts_a_failed_completion_and_a_resize() {
    let scratch = Scratch::new();
    let cache = scratch.create(Cache::options().capacity(1 << 20));
    let mut claim = claim(&cache, "key");
    assert!(claim.complete(vec![0; 1 << 20]).is_err());
    for capacity in [1 << 19, 8 << 20] {
        cache.resize(capacity, None).unwrap();
        assert!(matches!(cache.get_or_claim("key").unwrap(), Flight::Loading));
    }
    assert!(claim.complete(vec![0; 1 << 20]).unwrap());
}

#[test]
fn a_stale_value_is_served_until_its_claim_is_completed() {
    let scratch = Scratch::new();
    let cache = scratch.create(Cache::options().capacity(1 << 20));
    cache.put("key", "old").unwrap();
    let refresh = || cache.get_or_claim_if("key", |entry| entry.value() == b"old").unwrap();
    let Flight::Claimed(mut claim) = refresh() else { panic!() };
    assert!(matches!(refresh(), Flight::Loading));
    assert_eq!(cache.get("key").unwrap().unwrap(), b"old");
    assert!(claim.complete("new").unwrap());
    assert!(matches!(refresh(), Flight::Ready(entry) if entry.value() == b"new"));
}
