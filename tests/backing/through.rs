use std::sync::atomic::Ordering::SeqCst;
use std::thread;
use std::time::Duration;

use nix::sys::signal::{Signal, raise};
use ringcache::backing::{Backed, Mode, Store};
use ringcache::{Cache, ErrorKind, Policy};

use crate::common::process::spawn;
use crate::common::{describing, eventually, refusal, sized, version_of, volatile};
use crate::{AfterWrite, Watched};

fn small() -> Cache {
    volatile(sized(65_536, 100, Policy::Lru))
}

#[test]
fn all_who_miss_share_one_fetch_and_cached_keys_are_not_held_up() {
    let store = Watched::new();
    ["cached", "slow"].iter().for_each(|key| store.store(key.as_bytes(), b"value").unwrap());
    let backed = Backed::options(Mode::ReadThrough).attach(small(), store.clone()).unwrap();
    backed.get("cached").unwrap();
    let (calls, gate) = (store.calls.load(SeqCst), store.gate.write().unwrap());
    thread::scope(|scope| {
        (0..8).for_each(|_| {
            drop(scope.spawn(|| assert_eq!(backed.get("slow").unwrap().unwrap(), b"value")))
        });
        eventually(|| {
            backed.cache().stats().unwrap().misses() == 9 && store.calls.load(SeqCst) > calls
        });
        assert_eq!(backed.get("cached").unwrap().unwrap(), b"value");
        backed.cache().put("the writer lock", "is free").unwrap();
        drop(gate);
    });
    assert_eq!(store.calls.load(SeqCst), calls + 1);
    assert_eq!(backed.get("absent").unwrap(), None);
    refusal(backed.get("poison"), |kind| matches!(kind, ErrorKind::Store(_)));
    refusal(backed.put("key", "value"), |kind| matches!(kind, ErrorKind::Unsupported(_)));
}

#[test]
fn a_time_to_live_bounds_how_stale_a_copy_is() {
    let store = Watched::new();
    let options = Backed::options(Mode::WriteThrough).ttl(Duration::from_millis(20));
    let backed = options.attach(small(), store.clone()).unwrap();
    backed.put("key", "ours").unwrap();
    store.store(b"key", b"theirs").unwrap();
    thread::sleep(Duration::from_millis(20));
    assert_eq!(backed.get("key").unwrap().unwrap(), b"theirs");
}

#[test]
fn a_write_through_is_durable_and_cached_or_else_leaves_the_key_uncached() {
    let store = Watched::new();
    let backed = Backed::options(Mode::WriteThrough).attach(small(), store.clone()).unwrap();
    backed.put("key", "1").unwrap();
    assert_eq!(
        (store.durable("key"), backed.cache().get("key").unwrap()),
        (Some(b"1".into()), Some(b"1".into()))
    );
    backed.put("key", [2; 50_000]).unwrap();
    assert_eq!(backed.get("key").unwrap().unwrap(), [2; 50_000]);

    backed.put("key", "3").unwrap();
    store.broken.store(true, SeqCst);
    refusal(backed.put("key", "4"), |kind| matches!(kind, ErrorKind::Store(_)));
    assert!(!backed.cache().contains("key").unwrap());
    store.broken.store(false, SeqCst);
    backed.remove("key").unwrap();
    assert_eq!((store.durable("key"), backed.get("key").unwrap()), (None, None));
}

#[test]
fn a_kill_between_store_and_cache_leaves_no_stale_value() {
    let (cache, store) = (small(), small());
    let options = Backed::options(Mode::WriteThrough);
    let backed = options.attach(cache.clone(), store.clone()).unwrap();
    backed.put("key", "old").unwrap();
    let fatal = AfterWrite(store, || Ok(raise(Signal::SIGKILL)?));
    spawn(|| options.attach(cache, fatal).unwrap().put("key", "new").unwrap()).wait();
    assert_eq!(backed.get("key").unwrap().unwrap(), b"new");
}

#[test]
fn racing_processes_leave_cache_and_store_in_agreement() {
    let (cache, store) = (small(), small());
    let dawdling = AfterWrite(store.clone(), || {
        thread::sleep(Duration::from_micros(fastrand::u64(..200)));
        Ok(())
    });
    let backed = Backed::options(Mode::WriteThrough).attach(cache.clone(), dawdling).unwrap();
    for round in 0..60 {
        let racers = [0, 1, 2, 3].map(|racer| {
            spawn(|| match (racer, round % 2) {
                (0, _) => drop(backed.get("key").unwrap().map(|value| version_of(1, &value))),
                (1, 0) => backed.remove("key").unwrap(),
                _ => backed.put("key", describing(1, round * 4 + racer, 50)).unwrap(),
            })
        });
        racers.into_iter().for_each(|racer| racer.join());
        assert_eq!(cache.get("key").unwrap(), store.get("key").unwrap());
    }
}

#[test]
fn a_write_through_to_a_dirty_key_is_not_undone_by_its_write_back() {
    let (cache, store) = (small(), Watched::new());
    let [back, through] = [Mode::WriteBack, Mode::WriteThrough]
        .map(|mode| Backed::options(mode).attach(cache.clone(), store.clone()).unwrap());
    back.put("key", "older").unwrap();
    through.put("key", "newer").unwrap();
    assert_eq!(store.durable("key").unwrap(), b"newer");
    back.write_back().unwrap();
    assert_eq!(store.durable("key").unwrap(), b"newer");
}
