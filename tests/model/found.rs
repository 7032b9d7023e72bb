//! Cases that only a rare seed reaches.

use std::time::{Duration, SystemTime};

use ringcache::backing::Mode;
use ringcache::{Cache, ErrorKind, Policy, Value, Verdict};

use crate::common::store::{WordStore, in_one_thread};
use crate::common::{Scratch, describing, refusal};
use crate::system;

#[test]
fn below_its_limit_a_cache_refuses_no_write_because_an_expired_entry_is_vetoed() {
    for &policy in Policy::ALL {
        let scratch = Scratch::in_memory();
        let options = Cache::options().capacity(20_000).max_capacity(1 << 30).policy(policy);
        let cache = scratch.create(options.on_evict(|_| Verdict::Veto));
        cache.put("expired", Value::new("").expiry(Duration::ZERO)).unwrap();
        for _ in 0..100 {
            cache.put("rewritten", [0; 1000]).unwrap_or_else(|error| panic!("{policy}: {error}"));
        }
    }
}

#[test]
fn a_write_that_a_growing_cache_refuses_evicts_no_expired_entry() {
    let scratch = Scratch::in_memory();
    let cache = scratch.create(Cache::options().capacity(20_000).max_capacity(1 << 30));
    for key in 0..12u8 {
        cache.put([9, key], Value::new([0; 1000]).expiry(Duration::from_secs(3600))).unwrap();
    }
    let backed = in_one_thread(Mode::WriteBack).attach(cache.clone(), WordStore::new(1)).unwrap();
    backed.put([0], describing(0, 1, 16)).unwrap();
    let later = SystemTime::now() + Duration::from_secs(7200);
    let put = || {
        system::set_wall_clock(later);
        refusal(cache.put([0], [0; 3000]), |it| matches!(it, ErrorKind::Dirty))
    };
    system::simulate(0, put).unwrap();
    assert_eq!(cache.stats().unwrap().entries(), 13);
}

#[test]
fn a_ring_too_small_for_a_dirty_entry_says_so_and_does_not_wait_for_the_store() {
    let scratch = Scratch::in_memory();
    let cache = scratch.create(Cache::options().capacity(512).policy(Policy::Fifo));
    cache.put("clean", [0; 160]).unwrap();
    let backed = in_one_thread(Mode::WriteBack).attach(cache.clone(), WordStore::new(1)).unwrap();
    let put = backed.put([0], describing(0, 1, 120));
    refusal(put, |it| matches!(it, ErrorKind::TooSmall(_)));
    assert!(cache.get("clean").unwrap().is_some());
}

#[test]
fn a_change_to_none_asks_for_no_eviction_when_its_reserve_is_free() {
    const CAPACITY: u64 = 64 << 10;
    let scratch = Scratch::in_memory();
    let options = Cache::options().capacity(CAPACITY).policy(Policy::Fifo);
    let cache = scratch.create(options.on_evict(|_| Verdict::Veto));
    cache.put("expired", Value::new("").expiry(Duration::ZERO)).unwrap();
    cache.put("garbage", [0; 1000]).unwrap();
    cache.remove("garbage").unwrap();
    let before = cache.stats().unwrap().live_bytes();
    cache.put("largest", [0; 15_000]).unwrap();
    let largest = cache.stats().unwrap().live_bytes() - before;
    // Room to move the largest entry and to remove it, and the slack.
    let reserve = 2 * largest + CAPACITY / 64;
    while cache.stats().unwrap().free_bytes() >= reserve + 256 {
        cache.put(cache.stats().unwrap().puts().to_le_bytes(), [0; 64]).unwrap();
    }
    cache.set_policy(Policy::None).unwrap();
    assert_eq!(cache.stats().unwrap().policy(), Policy::None);
}

#[test]
fn a_clear_leaves_no_value_that_lay_in_free_space_when_the_ring_grew() {
    let scratch = Scratch::in_memory();
    let cache = scratch.create(Cache::options().capacity(256 << 10).policy(Policy::Fifo));
    (0..300u32).for_each(|key| cache.put(key.to_le_bytes(), b"secret".repeat(170)).unwrap());
    while cache.len().unwrap() > 1 {
        cache.evict_next().unwrap();
    }
    cache.resize(1 << 20, None).and_then(|()| cache.clear()).unwrap();
    assert_eq!(scratch.bytes().windows(6).filter(|it| it == b"secret").count(), 0);
}
