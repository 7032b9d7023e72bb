//! Writes that only the cache has.

use ringcache::backing::{Backed, Mode};
use ringcache::{Autosync, Cache, Policy};

use crate::common::{self, Scratch, assert_sound, effort, seed, sized};
use crate::disk::{self, cuts};

#[test]
fn synced_dirty_entries_survive_any_cut_while_clean_ones_lap_the_ring() {
    let mut random = fastrand::Rng::with_seed(seed());
    for policy in [Policy::Fifo, Policy::Lru, Policy::Lfu, Policy::Gdsf, Policy::Adaptive] {
        let scratch = Scratch::in_memory();
        let cache = scratch.create(sized(65_536, 100, policy));
        disk::attach(&scratch.path, random.u64(..));
        let options = Backed::options(Mode::WriteBack).autosync(Autosync::Off);
        let backed = options.attach(cache.clone(), common::volatile(Cache::options())).unwrap();
        (0..8u8).for_each(|key| backed.put([key], [key; 900]).unwrap());
        cache.sync().unwrap();
        disk::with(|disk| disk.cuts_during_syncs.clear());

        for _ in 0..effort(150) {
            cache.put([9, random.u8(..)], vec![0; random.usize(..3000)]).unwrap();
            for image in cuts() {
                let recovered = Cache::open(scratch.copy_of(&image)).unwrap();
                assert!((0..8u8).all(|key| recovered.get([key]).unwrap().unwrap() == [key; 900]));
                assert_eq!(recovered.stats().unwrap().dirty_entries(), 8);
                assert_sound(&recovered);
            }
        }
        assert!(cache.stats().unwrap().laps() >= 2);
    }
}

#[test]
fn no_cut_makes_the_cache_forget_a_lost_write() {
    let (scratch, store) = (Scratch::in_memory(), common::volatile(Cache::options()));
    let options = Backed::options(Mode::WriteBack).autosync(Autosync::Off);
    let cache = scratch.create(sized(20_000, 100, Policy::Fifo));
    store.put("a", "stale").unwrap();
    options.attach(cache.clone(), store.clone()).unwrap().put("a", "fresh").unwrap();
    cache.sync().unwrap();
    scratch.overwrite(cache.metadata("a").unwrap().unwrap().file_offset() + 34, b"!");
    disk::attach(&scratch.path, seed());

    (0..30).for_each(|_| cache.put("filler", [0; 1000]).unwrap());
    assert_eq!(cache.stats().unwrap().dirty_entries(), 0);
    for image in (0..100).flat_map(|_| cuts()) {
        let rebooted = Cache::open(scratch.copy_of(&image)).unwrap();
        let result = options.attach(rebooted, store.clone()).unwrap().get("a");
        common::refusal(result, |kind| matches!(kind, ringcache::ErrorKind::Damaged(_)));
    }
}

#[test]
fn nothing_is_sent_to_the_store_that_the_cache_has_failed_to_sync() {
    let (scratch, store) = (Scratch::in_memory(), common::volatile(Cache::options()));
    let cache = scratch.create(sized(20_000, 100, Policy::Lru));
    let attach =
        |mode| Backed::options(mode).autosync(Autosync::Off).attach(cache.clone(), store.clone());
    let [back, through] = [Mode::WriteBack, Mode::WriteThrough].map(|mode| attach(mode).unwrap());
    back.put("a", "1").unwrap();
    disk::attach(&scratch.path, seed());
    disk::with(|disk| disk.fail_after = Some(0));

    for result in [back.write_back(), through.put("b", "2")] {
        common::refusal(result, |kind| matches!(kind, ringcache::ErrorKind::SyncFailed(_)));
    }
    assert!(store.is_empty().unwrap() && back.status().unwrap().last_error().is_some());
    cache.repair().and_then(|()| back.drain()).unwrap();
    assert_eq!(common::text(&store, "a").unwrap(), "1");
}
