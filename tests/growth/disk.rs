//! The disk that a growing cache takes, and gives back.

use std::os::unix::fs::MetadataExt;
use std::time::Duration;

use ringcache::{Cache, Policy, Value};

use crate::common::{self, Scratch, seed};
use crate::{MIB, assert_holds, disk_bytes, evictions, fill, growing};

#[track_caller]
fn assert_takes_at_most(percent: u64, cache: &Cache) {
    let (disk, live) = (disk_bytes(cache), cache.stats().unwrap().live_bytes());
    assert!(disk <= live * percent / 100 + 4 * MIB, "{live} bytes of entries take {disk}");
}

#[test]
fn a_cache_that_is_only_filled_takes_at_most_one_and_a_half_times_its_entries() {
    // The smallest make records of 56 bytes, beside which two indexes only just fit.
    let lens = [(24, 600_000), (100, 200_000), (3000, 20_000), (100_000, 600), (9 << 20, 8)];
    for (len, keys) in lens {
        let scratch = Scratch::in_memory();
        let (cache, value) = (scratch.create(growing(1 << 40)), vec![1; len]);
        assert!(disk_bytes(&cache) <= 2 * MIB);
        for key in 0..keys as u64 {
            cache.put(key.to_le_bytes(), &value).unwrap();
            if key % (1 + 10_000 / len as u64) == 0 {
                assert_takes_at_most(150, &cache);
            }
        }
        assert_eq!((cache.len().unwrap(), evictions(&cache)), (keys as u64, 0));
    }
}

#[test]
fn a_cache_that_is_much_overwritten_takes_at_most_2_6_times_its_entries() {
    let mut random = fastrand::Rng::with_seed(seed());
    for (len, keys) in [(24, 150_000), (3000, 8000), (2 << 20, 12)] {
        let (scratch, policy) = (Scratch::in_memory(), *random.choice(Policy::ALL).unwrap());
        let (cache, value) = (scratch.create(growing(1 << 40).policy(policy)), vec![1; len]);
        for step in 0..5 * keys {
            let key: u64 = if step < keys { step } else { random.u64(..keys) };
            cache.put(key.to_le_bytes(), &value).unwrap();
            if step >= keys && step % (1 + 10_000 / len as u64) == 0 {
                assert_takes_at_most(260, &cache);
            }
        }
        assert_eq!((cache.len().unwrap(), evictions(&cache)), (keys, 0), "{policy}");
    }
}

#[test]
fn entries_that_expire_behind_a_long_run_of_others_do_not_grow_it_for_ever() {
    for policy in [Policy::Lru, Policy::None] {
        let scratch = Scratch::in_memory();
        let cache = scratch.create(growing(1 << 30).policy(policy));
        fill(&cache, 0..4000, 1000);
        let expired = || Value::new([0; 1000]).expiry(Duration::ZERO);
        (0..60_000).for_each(|key| cache.put(key.to_string(), expired()).unwrap());
        assert!(disk_bytes(&cache) <= 16 * MIB, "{policy}: {}", disk_bytes(&cache));
        assert_holds(&cache, 0..4000);
    }
}

#[test]
fn garbage_and_expired_entries_neither_grow_it_nor_evict_anything() {
    for &policy in Policy::ALL {
        let scratch = Scratch::in_memory();
        let cache = scratch.create(growing(1 << 30).policy(policy));
        fill(&cache, 0..100, 1000);
        (0..300).for_each(|_| cache.put("rewritten", [0; 100_000]).unwrap());
        let expired = || Value::new([0; 1000]).expiry(Duration::ZERO);
        (0..20_000).for_each(|key| cache.put(key.to_string(), expired()).unwrap());
        assert!(disk_bytes(&cache) <= 2 * MIB, "{policy}");
        assert_holds(&cache, 0..100);
    }
}

#[test]
fn a_transaction_that_only_overwrites_does_not_count_as_new_entries() {
    for keys in [1500u64, 2000, 2500, 3000, 3500] {
        let scratch = Scratch::in_memory();
        let cache = scratch.create(growing(1 << 30));
        for _ in 0..3 {
            let mut batch = cache.transaction();
            (0..keys).for_each(|key| batch.put(key.to_le_bytes(), [0; 1000]).unwrap());
            batch.commit().unwrap();
        }
        assert!(disk_bytes(&cache) < cache.stats().unwrap().live_bytes() * 3 + MIB, "{keys}");
    }
}

#[test]
fn clear_and_shrink_give_the_disk_back() {
    let endings: [fn(&Cache); 3] = [
        |cache| cache.clear().unwrap(),
        |cache| cache.lock().unwrap().clear().unwrap(),
        |cache| {
            (100..5000u64).for_each(|key| assert!(cache.remove(key.to_le_bytes()).unwrap()));
            cache.shrink().unwrap();
            assert_holds(cache, 0..100);
        },
    ];
    for ending in endings {
        let scratch = Scratch::in_memory();
        let cache = scratch.create(growing(1 << 30));
        fill(&cache, 0..5000, 1000);
        ending(&cache);
        assert!(disk_bytes(&cache) <= 2 * MIB);
    }
}

#[test]
fn shrink_gives_back_the_garbage_of_a_sparse_cache() {
    let scratch = Scratch::in_memory();
    let cache = scratch.create(Cache::options().capacity(16 * MIB).max_entries(100).sparse(true));
    (0..200).for_each(|_| fill(&cache, 0..1, 100_000));
    cache.shrink().unwrap();
    assert!(disk_bytes(&cache) < MIB && cache.stats().unwrap().capacity() == 16 * MIB);
    assert_holds(&cache, 0..1);
}

#[test]
fn a_large_file_is_let_go_once_its_last_user_has_followed_to_the_next() {
    let scratch = Scratch::new();
    let cache = Cache::options().capacity(64 * MIB).sparse(true).create(&scratch.path).unwrap();
    let late = Cache::open(&scratch.path).unwrap();
    let old = format!(" {} ", scratch.path.metadata().unwrap().ino());
    let is_mapped = || std::fs::read_to_string("/proc/self/maps").unwrap().contains(&old);
    // Held open, so that no other test's file gets its number.
    let _old = std::fs::File::open(&scratch.path).unwrap();
    cache.resize(32 * MIB, None).unwrap();
    assert!(is_mapped());
    late.put("key", "value").unwrap();
    common::eventually(|| !is_mapped());
}
