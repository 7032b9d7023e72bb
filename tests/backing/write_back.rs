use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::thread;
use std::time::Duration;

use ringcache::backing::{Backed, BackedOptions, DirectoryStore, Mode, Store};
use ringcache::{Autosync, Cache, ErrorKind, Policy};

use crate::common::process::{shared_words, spawn};
use crate::common::{
    Scratch, assert_sound, describing, effort, eventually, refusal, seed, sized, version_of,
    volatile,
};
use crate::{AfterWrite, Watched};

/// Write-back that happens only when it is asked for or needed.
fn lazy() -> BackedOptions {
    Backed::options(Mode::WriteBack).watermarks(100, 100)
}

fn attached(options: BackedOptions) -> (Backed, Arc<Watched>) {
    let store = Watched::new();
    (options.attach(volatile(sized(65_536, 100, Policy::Lru)), store.clone()).unwrap(), store)
}

fn dirty(backed: &Backed) -> u64 {
    backed.status().unwrap().dirty_entries()
}

#[test]
fn puts_and_removals_wait_in_the_cache_until_written_back() {
    let (backed, store) = attached(lazy());
    store.store(b"removed", b"old").unwrap();
    backed.put("key", "value").unwrap();
    backed.remove("removed").unwrap();
    assert_eq!(
        (backed.get("key").unwrap().unwrap(), backed.get("removed").unwrap()),
        (b"value".into(), None)
    );
    assert_eq!((dirty(&backed), store.calls.load(SeqCst)), (2, 1));

    backed.write_back().unwrap();
    assert_eq!((store.durable("key").unwrap(), store.durable("removed")), (b"value".into(), None));
    assert_eq!((dirty(&backed), backed.get("removed").unwrap()), (0, None));
    assert!(backed.cache().contains("key").unwrap());
}

#[test]
fn a_dirty_entry_that_expires_is_still_served_and_written() {
    let (backed, store) = attached(lazy().ttl(Duration::ZERO));
    store.store(b"key", b"old").unwrap();
    backed.put("key", "new").unwrap();
    assert_eq!(backed.cache().purge_expired().unwrap(), 0);
    assert_eq!(backed.get("key").unwrap().unwrap(), b"new");
    backed.write_back().unwrap();
    assert_eq!(store.durable("key").unwrap(), b"new");
}

#[test]
fn a_process_with_no_store_drops_no_dirty_entry() {
    for &policy in Policy::ALL {
        let (cache, store) = (volatile(sized(8192, 10, policy)), Watched::new());
        let backed = lazy().attach(cache.clone(), store.clone()).unwrap();
        (0..5u8).for_each(|key| backed.put([key], [key; 100]).unwrap());
        for n in 0..1000u32 {
            cache
                .put([9, (n % if policy == Policy::None { 3 } else { 200 }) as u8], [0; 300])
                .unwrap();
        }
        for refused in [
            cache.put([0], "x"),
            cache.remove([0]).map(drop),
            cache.evict([0]).map(drop),
            cache.clear(),
        ] {
            refusal(refused, |kind| matches!(kind, ErrorKind::Dirty));
        }
        if policy != Policy::None {
            store.broken.store(true, SeqCst);
            let clean_first =
                lazy().evict_clean_first(true).attach(cache.clone(), store.clone()).unwrap();
            (5..10u8).for_each(|key| clean_first.put([key], [key; 100]).unwrap());
            refusal(cache.put("one more", "x"), |kind| matches!(kind, ErrorKind::FullOfDirty));
            assert!(!cache.evict_next().unwrap());
            store.broken.store(false, SeqCst);
        }
        backed.drain().unwrap();
        assert!((0..5u8).all(|key| store.durable([key]).unwrap() == [key; 100]));
        assert_sound(&cache);
    }
}

#[test]
fn a_dirty_victim_is_written_back_and_dropped_unless_clean_ones_go_first() {
    for clean_first in [false, true] {
        let (cache, store) = (volatile(sized(65_536, 3, Policy::Fifo)), Watched::new());
        let backed =
            lazy().evict_clean_first(clean_first).attach(cache.clone(), store.clone()).unwrap();
        backed.put("dirty", "1").unwrap();
        ["clean", "newer"].iter().for_each(|key| cache.put(key, "2").unwrap());
        backed.put("last", "3").unwrap();
        let outcome = (
            cache.contains("dirty").unwrap(),
            cache.contains("clean").unwrap(),
            store.durable("dirty").is_some(),
        );
        assert_eq!(outcome, (clean_first, !clean_first, !clean_first));
    }
}

#[test]
fn an_entry_rewritten_during_its_write_back_stays_dirty() {
    let (backed, store) = attached(lazy());
    backed.put("key", "first").unwrap();
    let gate = store.gate.write().unwrap();
    thread::scope(|scope| {
        scope.spawn(|| backed.write_back().unwrap());
        eventually(|| store.calls.load(SeqCst) == 1);
        assert_eq!(backed.status().unwrap().in_flight_entries(), 1);
        backed.put("key", "second").unwrap();
        drop(gate);
    });
    assert_eq!((dirty(&backed), backed.status().unwrap().in_flight_entries()), (1, 0));
    backed.write_back().unwrap();
    assert_eq!(store.durable("key").unwrap(), b"second");
}

#[test]
fn background_write_back_runs_from_the_high_watermark_to_the_low() {
    let (backed, store) = attached(Backed::options(Mode::WriteBack).max_in_flight(1));
    (0..49u8).for_each(|key| backed.put([key], "value").unwrap());
    assert_eq!(store.calls.load(SeqCst), 0);
    backed.put([49], "value").unwrap();
    eventually(|| dirty(&backed) <= 45);
    assert_eq!(
        Vec::from_iter(store.durable.lock().unwrap().keys().map(|key| key[0])),
        [0, 1, 2, 3, 4]
    );
}

#[test]
fn batches_keep_to_the_limit_and_are_synced_as_asked() {
    for (each_write, batch_lens) in [(false, vec![4, 4, 2]), (true, vec![1; 10])] {
        let (backed, store) = attached(lazy().max_in_flight(4).sync_each_write(each_write));
        (0..10u8).rev().for_each(|key| backed.put([key], "value").unwrap());
        backed.write_back().unwrap();
        assert_eq!(
            (store.flushes.load(SeqCst), &*store.batch_lens.lock().unwrap()),
            (batch_lens.len(), &batch_lens)
        );
    }
}

#[test]
fn a_failing_store_keeps_entries_dirty_shows_its_error_and_is_retried_sparingly() {
    let store = Watched::new();
    let cache = volatile(sized(65_536, 4, Policy::Lru).lock_timeout(Duration::from_millis(300)));
    let backed = Backed::options(Mode::WriteBack).attach(cache, store.clone()).unwrap();
    store.broken.store(true, SeqCst);
    (0..4u8).for_each(|key| backed.put([key], "value").unwrap());

    let is_store = |kind: &ErrorKind| matches!(kind, ErrorKind::Store(_));
    assert!(refusal(backed.put([4], "value"), is_store).contains("out of order"));
    refusal(backed.write_back(), is_store);
    assert_eq!((dirty(&backed), backed.status().unwrap().last_error()), (4, Some("out of order")));
    assert_eq!(backed.get([0]).unwrap().unwrap(), b"value");
    assert!(store.calls.load(SeqCst) < 40);

    store.broken.store(false, SeqCst);
    eventually(|| backed.put([4], "value").is_ok());
    assert_eq!(backed.status().unwrap().last_error(), None);
}

#[test]
fn a_key_that_the_store_refuses_holds_up_no_other() {
    let (backed, store) = attached(Backed::options(Mode::WriteBack).watermarks(0, 10));
    backed.put("poison", "value").unwrap();
    (0..9u8).for_each(|key| backed.put([b'z', key], "value").unwrap());
    eventually(|| dirty(&backed) == 1);
    assert_eq!(store.durable.lock().unwrap().len(), 9);
}

#[test]
fn one_write_back_sends_every_key_that_the_store_takes() {
    let (backed, store) = attached(lazy());
    backed.put("poison", "value").unwrap();
    (0..20u8).for_each(|key| backed.put([key * 12], "value").unwrap());
    refusal(backed.write_back(), |kind| matches!(kind, ErrorKind::Store(_)));
    assert_eq!((store.durable.lock().unwrap().len(), dirty(&backed)), (20, 1));
}

#[test]
fn closing_drains_only_if_asked() {
    for drain in [false, true] {
        let (backed, store) = attached(lazy().drain_on_drop(drain));
        backed.put("key", "value").unwrap();
        drop(backed);
        assert_eq!(store.durable("key").is_some(), drain);
    }
}

#[test]
fn the_cache_is_synced_by_count_and_by_time() {
    let by_count = Autosync::After { writes: 2, interval: Duration::from_secs(3600) };
    for options in [lazy().autosync(by_count), lazy()] {
        let scratch = Scratch::in_memory();
        let backed = options
            .attach(scratch.create(sized(65_536, 100, Policy::Lru)), Watched::new())
            .unwrap();
        ["a", "b"].iter().for_each(|key| backed.put(key, "value").unwrap());
        eventually(|| backed.cache().inspect(1).unwrap().unsynced_bytes() == 0);
    }
}

#[test]
fn dirty_entries_outlive_resize_repair_and_reboot_and_clean_ones_stay_clean() {
    let (scratch, store) = (Scratch::in_memory(), Watched::new());
    let backed =
        lazy().attach(scratch.create(sized(65_536, 100, Policy::Lru)), store.clone()).unwrap();
    backed.put("clean", "value").unwrap();
    backed.write_back().unwrap();
    (0..20u8).for_each(|key| backed.put([key], [key; 100]).unwrap());
    backed.remove("removed").unwrap();
    let rebooted = || {
        lazy()
            .attach(Cache::open(scratch.copy_of(&scratch.bytes())).unwrap(), store.clone())
            .unwrap()
    };
    assert_eq!(dirty(&rebooted()), 21);

    (0..70u8).for_each(|key| backed.cache().put([1, key], [0; 100]).unwrap());
    refusal(backed.cache().resize(2048, None), |kind| matches!(kind, ErrorKind::FullOfDirty));
    backed.cache().resize(4096, None).unwrap();
    backed.cache().repair().unwrap();
    store.store(b"removed", b"old").unwrap();
    rebooted().drain().unwrap();
    assert!(
        (0..20u8).all(|key| store.durable([key]).unwrap() == [key; 100])
            && store.durable("removed").is_none()
    );
}

#[test]
fn after_kills_and_store_failures_a_drain_leaves_the_acknowledged_history() {
    const WRITERS: u64 = 3;
    const KEYS: u64 = 1500;
    let mut random = fastrand::Rng::with_seed(seed());
    for (policy, clean_first) in [(Policy::Lru, false), (Policy::Fifo, true), (Policy::Gdsf, true)]
    {
        let scratch = Scratch::in_memory();
        // The data is about ten times this.
        let cache = scratch.create(sized(65_536, 1000, policy));
        let store = DirectoryStore::open(scratch.directory.path().join("store")).unwrap();
        let (acknowledged, attempted) = shared_words(2 * KEYS as usize).split_at(KEYS as usize);
        // A version that is a multiple of seven is a removal.
        let value = |key: u64, version: u64| {
            (!version.is_multiple_of(7)).then(|| describing(key, version, 500))
        };
        let check = |key: u64, found: Option<Vec<u8>>| {
            let mut allowed =
                acknowledged[key as usize].load(SeqCst)..=attempted[key as usize].load(SeqCst);
            let version = found.as_ref().map(|found| version_of(key, found));
            assert!(allowed.any(|it| value(key, it) == found), "key {key} has {version:?}");
        };

        let start = |writer: u64, seed: u64| {
            spawn(|| {
                let mut random = fastrand::Rng::with_seed(seed);
                let luck = std::sync::Mutex::new(random.fork());
                let fail = move || {
                    if luck.lock().unwrap().u8(..50) == 0 {
                        Err(io::Error::other("flaky"))
                    } else {
                        Ok(())
                    }
                };
                let options = Backed::options(Mode::WriteBack).evict_clean_first(clean_first);
                let backed =
                    options.attach(cache.clone(), AfterWrite(store.clone(), fail)).unwrap();
                loop {
                    let key = random.u64(..KEYS / WRITERS) * WRITERS + writer;
                    check(key, backed.get(key.to_string()).unwrap());
                    let version = attempted[key as usize].fetch_add(1, SeqCst) + 1;
                    match value(key, version) {
                        Some(value) => backed.put(key.to_string(), value).unwrap(),
                        None => backed.remove(key.to_string()).unwrap(),
                    }
                    acknowledged[key as usize].store(version, SeqCst);
                }
            })
        };
        let mut writers: Vec<_> =
            (0..WRITERS).map(|writer| Some(start(writer, random.u64(..)))).collect();
        let total = || acknowledged.iter().map(|version| version.load(SeqCst)).sum::<u64>();
        let mut kills = 0;
        while kills < effort(60) || total() < 3 * KEYS {
            thread::sleep(Duration::from_millis(random.u64(..20)));
            let writer = random.u64(..WRITERS);
            writers[writer as usize].take().unwrap().kill();
            writers[writer as usize] = Some(start(writer, random.u64(..)));
            kills += 1;
            if kills % 25 == 0 {
                cache.resize(random.u64(65_536..70_000), None).unwrap_or_else(|error| {
                    assert!(matches!(error.kind(), ErrorKind::FullOfDirty), "{error}");
                });
            }
        }
        writers.into_iter().flatten().for_each(|writer| writer.kill());

        lazy().attach(cache.clone(), store.clone()).unwrap().drain().unwrap();
        (0..KEYS).for_each(|key| check(key, store.fetch(key.to_string().as_bytes()).unwrap()));
        assert_sound(&cache);
        println!("{policy}: {kills} kills, {} writes", total());
    }
}

#[test]
fn a_value_written_during_write_back_stays_dirty_even_if_it_has_the_same_sum() {
    let [old, new] = crate::common::colliding_values();
    let (cache, store) = (volatile(sized(65_536, 100, Policy::Lru)), Watched::new());
    let rival = lazy().evict_clean_first(true).attach(cache.clone(), store.clone()).unwrap();
    let rewritten = std::sync::Once::new();
    let rewrite_and_move = move || {
        rewritten.call_once(|| {
            rival.put("key", new).unwrap();
            (0..100).for_each(|_| rival.cache().put("filler", [0; 1000]).unwrap());
        });
        Ok(())
    };
    let backed = lazy().attach(cache, AfterWrite(store.clone(), rewrite_and_move)).unwrap();
    backed.put("key", old).unwrap();
    backed.drain().unwrap();
    assert_eq!(store.durable("key").unwrap(), new);
}

#[test]
fn a_batch_of_a_file_that_a_stranger_replaces_cleans_nothing_in_the_new_one() {
    let (scratch, other, store) = (Scratch::in_memory(), Scratch::in_memory(), Watched::new());
    let [old, new] = crate::common::colliding_values();
    let small = || sized(65_536, 100, Policy::Lru);
    lazy().attach(other.create(small()), store.clone()).unwrap().put("key", new).unwrap();
    let cache = scratch.create(small());
    let (follower, from, to) = (cache.clone(), other.path.clone(), scratch.path.clone());
    let replace_once = move || {
        if std::fs::rename(&from, &to).is_ok() {
            eventually(|| follower.get("key").unwrap().unwrap() == new);
        }
        Ok(())
    };
    let backed = lazy().attach(cache, AfterWrite(store.clone(), replace_once)).unwrap();
    backed.put("key", old).and_then(|()| backed.drain()).unwrap();
    assert_eq!(store.durable("key").unwrap(), new);
}

#[test]
fn a_refused_key_at_the_tail_blocks_no_put() {
    for (policy, entries) in [(Policy::Lru, 1000), (Policy::Fifo, 1000), (Policy::Lfu, 4)] {
        for options in [Backed::options(Mode::WriteBack), lazy(), lazy().evict_clean_first(true)] {
            let (cache, store) = (volatile(sized(65_536, entries, policy)), Watched::new());
            let backed = options.attach(cache, store.clone()).unwrap();
            backed.put("poison", "kept").unwrap();
            let count = if entries < 10 { 30 } else { 400u32 };
            (0..count).for_each(|key| backed.put(key.to_le_bytes(), [7; 500]).unwrap());

            assert_eq!(backed.get("poison").unwrap().unwrap(), b"kept");
            assert!(
                (0..count).all(|key| backed.get(key.to_le_bytes()).unwrap().unwrap() == [7; 500])
            );
        }
    }
}

#[test]
fn a_refused_key_fails_no_write_through_of_another() {
    let (backed, store) = attached(lazy());
    ["poison", "key"].iter().for_each(|key| backed.put(key, "older").unwrap());
    let through = Backed::options(Mode::WriteThrough).attach(backed.cache().clone(), store.clone());
    through.unwrap().put("key", "newer").unwrap();
    assert_eq!((store.durable("key").unwrap(), dirty(&backed)), (b"newer".into(), 1));
}

#[test]
fn written_back_removals_that_were_purged_take_no_slot_from_a_dirty_entry() {
    let (scratch, store) = (Scratch::in_memory(), Watched::new());
    let cache = scratch.create(sized(1 << 20, 100, Policy::Lru));
    let backed = lazy().attach(cache.clone(), store.clone()).unwrap();
    for round in 0..8u8 {
        (0..40).for_each(|key| backed.remove([round, key]).unwrap());
        backed.write_back().unwrap();
        assert_eq!(cache.purge_expired().unwrap(), 40);
    }
    backed.put("balance", "new").and_then(|()| cache.sync()).unwrap();
    let rebooted = Cache::open(scratch.copy_of(&scratch.bytes())).unwrap();
    cache.repair().unwrap();
    for stats in [rebooted, cache].map(|cache| cache.stats().unwrap()) {
        assert_eq!((stats.entries(), stats.dirty_entries()), (1, 1));
    }
}
