//! What policy `adaptive` keeps, beside exact LRU.

mod common;

use std::collections::{BTreeMap, HashMap};

use common::{Scratch, assert_sound, seed, sized, spec, volatile};
use ringcache::{Cache, Policy};

const ENTRIES: u64 = 1000;
const REQUESTS: u64 = 100_000;

fn misses_of(cache: &Cache, trace: &[u64]) -> f64 {
    let misses = trace.iter().map(|key| key.to_le_bytes()).filter(|key| {
        cache.get(key).unwrap().is_none() && cache.put(key, [0; 100]).map(|()| true).unwrap()
    });
    misses.count() as f64
}

fn exact_lru_misses(trace: &[u64]) -> f64 {
    let (mut times, mut order, mut misses) = (HashMap::new(), BTreeMap::new(), 0.0);
    for (time, &key) in trace.iter().enumerate() {
        match times.insert(key, time) {
            Some(before) => drop(order.remove(&before)),
            None => misses += 1.0,
        }
        order.insert(time, key);
        if order.len() as u64 > ENTRIES {
            times.remove(&order.pop_first().unwrap().1);
        }
    }
    misses
}

/// Its misses as a share of exact LRU's, and the entries that it copies for each put.
fn costs(key: impl FnMut(u64) -> u64) -> (f64, f64) {
    let trace = Vec::from_iter((0..REQUESTS).map(key));
    let cache = volatile(sized(1 << 20, ENTRIES, Policy::Adaptive));
    let misses = misses_of(&cache, &trace);
    let stats = cache.stats().unwrap();
    let copies = stats.copied_bytes() * stats.entries() / stats.live_bytes();
    (misses / exact_lru_misses(&trace), copies as f64 / misses)
}

#[test]
fn it_follows_a_working_set_that_jumps_slides_or_is_used_twice() {
    let mut random = fastrand::Rng::with_seed(seed());
    let costs = [
        costs(|time| time / 5000 * 10_000 + random.u64(..800)),
        costs(|time| time / 10 + random.u64(..800)),
        costs(|time| time / 2 + time % 2 * 300),
        costs(|time| time / 2 + time % 2 * 450),
        costs(|time| time / 1900 * 950 + time % 950),
    ];
    assert!(costs.iter().all(|&(misses, _)| misses < 1.08), "{costs:?}");
}

#[test]
fn it_soon_gives_up_old_favourites_when_a_set_that_nearly_fills_it_jumps() {
    let mut random = fastrand::Rng::with_seed(seed());
    // Each file has a hash seed of its own, which puts one run anywhere from 1.05 to 1.11.
    let runs = [(); 32].map(|()| costs(|time| time / 20_000 * 10_000 + random.u64(..950)).0);
    let mean = runs.iter().sum::<f64>() / runs.len() as f64;
    assert!(mean < 1.08, "{runs:?}");
}

#[test]
fn it_misses_less_than_lru_in_a_loop_and_beside_scans() {
    let mut random = fastrand::Rng::with_seed(seed());
    assert!(costs(|time| time % 1500).0 < 0.7);
    let beside_scans = costs(|time| if time / 2000 % 2 == 0 { random.u64(..600) } else { time });
    assert!(beside_scans.0 < 0.9, "{beside_scans:?}");
}

#[test]
fn a_pure_scan_copies_almost_nothing() {
    assert!(costs(|time| time).1 < 0.05);
}

#[test]
fn a_cache_can_change_to_it_and_then_has_a_history_that_any_bytes_suit() {
    let scratch = Scratch::in_memory();
    let cache = scratch.create(sized(1 << 20, ENTRIES, Policy::Lru));
    let other = Cache::open(&scratch.path).unwrap();
    cache.put("key", "value").unwrap();
    assert_eq!(spec::File::new(&scratch.bytes()).history, 0..0);
    cache.set_policy(Policy::Adaptive).unwrap();
    assert_eq!(other.get("key").unwrap().unwrap(), b"value");

    let (mut bytes, mut random) = (scratch.bytes(), fastrand::Rng::with_seed(seed()));
    let history = spec::File::new(&bytes).history;
    assert_eq!(history.len(), 1 << 16);
    random.fill(&mut bytes[history]);
    let copy = Cache::open(scratch.copy_of(&bytes)).unwrap();
    let looping = Vec::from_iter((0..REQUESTS).map(|time| time % 1500));
    for cache in [other, copy] {
        assert!(misses_of(&cache, &looping) < 0.7 * REQUESTS as f64);
        assert_sound(&cache);
    }
}

#[test]
fn a_cache_of_few_entries_of_mixed_sizes_keeps_its_favourite() {
    let (cache, mut random) =
        (volatile(sized(32 << 10, 1000, Policy::Adaptive)), fastrand::Rng::with_seed(seed()));
    cache.put("favourite", vec![0; 500]).unwrap();
    for number in 0..20_000_u32 {
        cache.put(number.to_le_bytes(), vec![0; random.usize(500..2000)]).unwrap();
        assert!(cache.get("favourite").unwrap().is_some(), "evicted by put {number}");
    }
}
