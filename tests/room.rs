//! What making room may cost: which entries go, and how much is copied.

mod common;

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use common::{assert_sound, keys, refusal, seed, sized, text, volatile};
use ringcache::backing::{Backed, Mode};
use ringcache::{Cache, ErrorKind, EvictionReason, Options, Policy, Value, Verdict};

const MIB: u64 = 1 << 20;
const KEEPING: [Policy; 3] = [Policy::Lru, Policy::Lfu, Policy::Gdsf];

/// Write-back that keeps its entries dirty for as long as they fit.
fn backed(cache: &Cache) -> Backed {
    let options = Backed::options(Mode::WriteBack).watermarks(100, 100).evict_clean_first(true);
    options.attach(cache.clone(), volatile(Cache::options())).unwrap()
}

fn share(cache: &Cache, percent: u64) -> Vec<u8> {
    vec![1; (cache.stats().unwrap().capacity() * percent / 100) as usize]
}

fn evictions(cache: &Cache) -> u64 {
    use EvictionReason::*;
    let stats = cache.stats().unwrap();
    [Space, Entries, Expired, Requested].map(|reason| stats.evictions(reason)).iter().sum()
}

fn copied_by(cache: &Cache, call: impl FnOnce()) -> u64 {
    let before = cache.stats().unwrap().copied_bytes();
    call();
    cache.stats().unwrap().copied_bytes() - before
}

/// Puts entries under new keys until one is refused, and counts them.
fn fill(cache: &Cache) -> u32 {
    (0u32..).find(|key| cache.put(key.to_le_bytes(), [0; 200]).is_err()).unwrap()
}

#[test]
fn a_large_value_is_never_evicted_for_its_own_replacement() {
    let mut random = fastrand::Rng::with_seed(seed());
    for (policy, percent) in KEEPING.into_iter().flat_map(|it| [2, 10, 24].map(|size| (it, size))) {
        let (rewriting, mut next_key) = (Arc::new(AtomicBool::new(false)), 0u32..);
        let is_rewriting = rewriting.clone();
        let cache = volatile(sized(MIB, 10_000, policy).on_evict(move |eviction| {
            assert!(!is_rewriting.load(SeqCst) || eviction.entry().key() != b"large");
            Verdict::Evict
        }));
        // It is never read, and is anywhere in the ring when its turn comes.
        for _ in 0..40 {
            for key in next_key.by_ref().take(random.usize(500..1000)) {
                cache.put(key.to_le_bytes(), [0; 1000]).unwrap();
            }
            rewriting.store(true, SeqCst);
            cache.put("large", share(&cache, percent)).unwrap();
            rewriting.store(false, SeqCst);
        }
    }
}

#[test]
fn a_transaction_evicts_others_before_the_keys_that_it_replaces() {
    let cache = volatile(sized(65_536, 1000, Policy::Lru).on_evict(|eviction| {
        assert_ne!(eviction.entry().key()[0], b'!');
        Verdict::Evict
    }));
    let own = ["!a", "!b", "!c"];
    own.iter().for_each(|key| cache.put(key, [0; 900]).unwrap());
    (0..480u32).for_each(|key| cache.put(key.to_be_bytes(), [0; 100]).unwrap());
    let mut batch = cache.transaction();
    own.iter().for_each(|key| batch.put(key, [1; 900]).unwrap());
    batch.commit().unwrap();
    assert!(cache.stats().unwrap().evictions(EvictionReason::Space) > 0);
}

#[test]
fn a_large_value_near_the_tail_reads_as_present_while_it_is_overwritten() {
    for (by_request, newer) in [(true, 1800), (true, 2400), (false, 1800), (false, 2400)] {
        let cache = volatile(sized(4 * MIB, 100_000, Policy::Lru));
        let put = |key: u32| cache.put(key.to_le_bytes(), [0; 1000]).unwrap();
        (0..8000).for_each(put);
        cache.put("large", vec![0; 600_000]).unwrap();
        (8000..8000 + newer).for_each(put);
        let older = (0..8000u32).map(u32::to_le_bytes).filter(|key| cache.contains(key).unwrap());
        let (older, mut batch) = (Vec::from_iter(older), cache.transaction());
        if by_request {
            older.chunks(8).for_each(|keys| drop(cache.get_many(&keys[1..]).unwrap()));
            cache.get("large").unwrap();
            older.chunks(8).for_each(|_| assert!(cache.evict_next().unwrap()));
        } else {
            older.iter().for_each(|key| batch.put(key, "").unwrap());
        }
        batch.put("large", "").and_then(|()| batch.commit_to_log()).unwrap();
        assert!(cache.contains("large").unwrap(), "{by_request}, {newer}");
    }
}

#[test]
fn the_hottest_entries_stay_however_large_they_are() {
    for policy in [Policy::Lru, Policy::Lfu] {
        for (percents, filler_len) in
            [(&[2][..], 1000), (&[24], 1000), (&[10], 20_000), (&[3, 12, 5, 5], 300)]
        {
            let cache = volatile(sized(2 * MIB, 20_000, policy));
            let mut fillers = (0u32..).map(|key| cache.put(key.to_le_bytes(), vec![0; filler_len]));
            while cache.stats().unwrap().laps() < 2 {
                fillers.next().unwrap().unwrap();
            }
            for (key, &percent) in (0u8..).zip(percents) {
                cache.put([key], share(&cache, percent)).unwrap();
            }
            while cache.stats().unwrap().laps() < 12 {
                let read = |key| cache.get_range([key], 0, &mut []).unwrap().is_some();
                assert!((0..percents.len() as u8).all(read), "{policy}, {percents:?}");
                fillers.by_ref().take(40_000 / filler_len).for_each(Result::unwrap);
            }
        }
    }
}

#[test]
fn a_full_cache_keeps_free_what_it_takes_to_move_its_largest_entry_and_little_more() {
    let cache = volatile(sized(MIB, 10_000, Policy::Lru));
    let large = share(&cache, 10);
    cache.put("large", &large).unwrap();
    for key in 0..10_000u32 {
        cache.put(key.to_le_bytes(), [0; 1000]).unwrap();
        assert!(key % 20 != 0 || cache.get("large").unwrap().is_some());
        let spare = cache.stats().unwrap().free_bytes().checked_sub(large.len() as u64).unwrap();
        assert!(key < 2000 || spare < MIB / 20, "{spare}");
    }
}

#[test]
fn nothing_is_evicted_up_to_72_percent_while_the_write_and_the_largest_entry_fit() {
    // The entries' shares, and whether a dirty entry takes its sixty-fourth too.
    for (percents, dirty) in
        [(&[19, 19, 19][..], false), (&[24, 24, 1], true), (&[14, 14, 14, 14, 14], true)]
    {
        for policy in KEEPING {
            let (cache, mut random) =
                (volatile(sized(MIB, 1000, policy)), fastrand::Rng::with_seed(seed()));
            if dirty {
                backed(&cache).put("dirty", "value").unwrap();
            }
            for _ in 0..300 {
                let key = random.usize(..percents.len());
                cache.put([key as u8], share(&cache, percents[key])).unwrap();
            }
            assert_eq!(evictions(&cache), 0, "{policy}, {percents:?}");
        }
    }
    // Three of 21%, a fourth being written and the room to move one are more than the ring.
    let cache = volatile(sized(MIB, 1000, Policy::Lru));
    ["a", "b", "c", "c"].iter().for_each(|key| cache.put(key, share(&cache, 21)).unwrap());
    assert_eq!(keys(&cache), ["b", "c"]);
}

#[test]
fn a_large_entry_that_is_gone_costs_no_room() {
    let endings: [fn(&Cache); 4] = [
        |cache| cache.clear().unwrap(),
        |cache| assert!(cache.remove("large").unwrap()),
        |cache| cache.put("large", "").unwrap(),
        |cache| assert!(cache.touch("large", Duration::ZERO).unwrap()),
    ];
    let fresh = fill(&volatile(sized(MIB, 10_000, Policy::None)));
    for (ending, first_policy) in
        endings.iter().flat_map(|it| [(it, Policy::None), (it, Policy::Fifo)])
    {
        let cache = volatile(sized(MIB, 10_000, first_policy));
        cache
            .put("large", share(&cache, if first_policy == Policy::Fifo { 45 } else { 24 }))
            .unwrap();
        ending(&cache);
        cache.purge_expired().and_then(|_| cache.set_policy(Policy::None)).unwrap();
        assert!(fill(&cache) >= fresh - 1, "{first_policy}");
        assert_sound(&cache);
    }
}

#[test]
fn under_none_a_large_entry_that_expires_gives_its_reserve_back_unasked() {
    let cache = volatile(sized(MIB, 10_000, Policy::None));
    cache.put("large", Value::new(share(&cache, 24)).expiry(Duration::ZERO)).unwrap();
    assert!(fill(&cache) >= fill(&volatile(sized(MIB, 10_000, Policy::None))) - 1);
}

#[test]
fn under_none_an_expired_large_entry_needs_no_reserve() {
    let cache = volatile(sized(MIB, 10_000, Policy::None));
    (0..400u32).for_each(|key| cache.put(key.to_le_bytes(), [0; 1000]).unwrap());
    cache.put("large", Value::new(share(&cache, 24)).expiry(Duration::ZERO)).unwrap();
    let mut batch = cache.transaction();
    (0..400u32).for_each(|key| batch.put(key.to_le_bytes(), [1; 1000]).unwrap());
    batch.commit().unwrap();
}

#[test]
fn a_hook_that_vetoes_all_is_not_asked_for_the_reserve_of_an_entry_that_is_gone() {
    let counts = [0, 20].map(|percent| {
        let cache = volatile(sized(100_000, 1000, Policy::Lru).on_evict(|_| Verdict::Veto));
        cache.put("gone", share(&cache, percent)).and_then(|()| cache.remove("gone")).unwrap();
        fill(&cache)
    });
    assert_eq!(counts[0], counts[1]);
}

#[test]
fn a_small_put_deals_with_outsized_entries_a_little_at_a_time() {
    let cache = volatile(sized(16 * MIB, 100_000, Policy::Lru));
    (0..10u8).for_each(|key| cache.put([key], share(&cache, 4)).unwrap());
    for key in 0..40_000u32 {
        if key == 20_000 {
            cache.put("never read", share(&cache, 20)).unwrap();
        }
        let before = evictions(&cache);
        let copied = copied_by(&cache, || cache.put(key.to_le_bytes(), [0; 1000]).unwrap());
        assert!(copied < MIB && evictions(&cache) - before < 1000, "put {key} copied {copied}");
        let read = |key| cache.get_range([key], 0, &mut []).unwrap().is_some();
        assert!(key % 500 != 0 || (0..10).all(read));
    }
    assert!(!cache.contains("never read").unwrap());
}

#[test]
fn the_entry_limit_brings_no_small_put_to_copy_a_run_of_outsized_favourites() {
    let cache = volatile(sized(16 * MIB, 2000, Policy::Lru));
    (0..12u8).for_each(|key| cache.put([key], share(&cache, 4)).unwrap());
    for key in 0..6000u32 {
        assert!(copied_by(&cache, || cache.put(key.to_le_bytes(), [0; 1000]).unwrap()) < MIB);
        let read = |key| cache.get_range([key], 0, &mut []).unwrap().is_some();
        assert!(key % 100 != 0 || (0..12).all(read));
    }
}

#[test]
fn no_small_put_copies_a_long_run_of_dirty_entries() {
    let limited_by_bytes = |policy| sized(16 * MIB, 100_000, policy);
    let limited_by_entries = |policy| sized(64 * MIB, 14_000, policy);
    let shapes: [fn(Policy) -> Options; 2] = [limited_by_bytes, limited_by_entries];
    for (shape, policy) in shapes.iter().flat_map(|it| [(it, Policy::Fifo), (it, Policy::Lru)]) {
        let cache = volatile(shape(policy));
        let backed = backed(&cache);
        (0..7000u32).for_each(|key| backed.put(key.to_be_bytes(), [0; 1000]).unwrap());
        let put = |key: u32| copied_by(&cache, || cache.put(key.to_string(), [0; 1000]).unwrap());
        let most = (0..40_000).map(put).max().unwrap();
        assert!((1..MIB / 2).contains(&most), "{policy} copied {most} bytes for one put");
        assert!(cache.stats().unwrap().copied_bytes() > 14 * MIB);
    }
}

#[test]
fn a_put_copies_no_more_than_its_budget_to_spare_favourites() {
    let mut random = fastrand::Rng::with_seed(seed());
    // In a small cache, all the other entries or 1 MiB. In a large one, 16 times a put and a batch.
    for (entries, len, bound) in
        [(56, 1000, 55 * 1032), (56, 50_000, MIB + 50_032), (5120, 1000, 17 * 20 * 1032)]
    {
        let cache = volatile(sized(64 * MIB, entries, Policy::Lru));
        let put = |key: u64| cache.put(key.to_le_bytes(), vec![0; len]).unwrap();
        (0..entries).for_each(put);
        let copies = (entries..entries + 400).map(|key| {
            for _ in 0..entries.min(200) {
                cache.get_range(random.u64(key - entries..key).to_le_bytes(), 0, &mut []).unwrap();
            }
            copied_by(&cache, || put(key))
        });
        assert!((1..=bound).contains(&copies.max().unwrap()), "{entries} of {len}");
    }
}

#[test]
fn lru_is_exact_in_a_small_cache_however_long_it_runs() {
    let mut random = fastrand::Rng::with_seed(seed());
    for limit in [3, 20, 64] {
        let (cache, mut order) = (volatile(sized(MIB, limit, Policy::Lru)), Vec::new());
        for key in (0..300).map(|key: u32| key.to_string()) {
            let mut batch = cache.transaction();
            for key in [format!("{key}a"), format!("{key}b")].into_iter().take(random.usize(1..3)) {
                batch.put(&key, "").unwrap();
                order.push(key);
            }
            batch.commit().unwrap();
            order.drain(..order.len().saturating_sub(limit as usize));
            assert!(order.iter().all(|key| cache.contains(key).unwrap()), "limit {limit}");

            // Sometimes two keys are used for long enough that the clock comes round.
            let long = random.u8(..30) == 0;
            for _ in 0..if long { random.usize(10_000..40_000) } else { random.usize(..4) } {
                let place =
                    if long { order.len().saturating_sub(2) } else { random.usize(..order.len()) };
                let key = order.remove(place);
                match random.u8(..8) {
                    0 => cache.put(&key, "").unwrap(),
                    _ => assert!(cache.get(&key).unwrap().is_some()),
                }
                order.push(key);
            }
        }
    }
}

#[test]
fn lru_knows_an_unused_entry_for_old_after_any_number_of_writes() {
    for cachefuls in [63, 64, 65, 128] {
        let cache = volatile(sized(4 * MIB, 400, Policy::Lru));
        let put = |kind: u8, key: u32| cache.put([kind, key as u8], "").unwrap();
        (0..200).for_each(|key| put(b'c', key));
        (0..cachefuls * 400 - 200).for_each(|key| put(b'h', key % 200));
        (0..60).for_each(|key| put(b'n', key));
        assert!((0..200).all(|key| cache.contains([b'h', key]).unwrap()), "{cachefuls}");
    }
}

#[test]
fn a_refused_transaction_evicts_nothing() {
    let cache = volatile(sized(MIB, 5, Policy::Lru));
    ["a", "b", "bystander"].iter().for_each(|key| cache.put(key, "old").unwrap());
    ["x", "y"].iter().for_each(|key| backed(&cache).put(key, "dirty").unwrap());
    let commit = |keys: &[&str]| {
        let mut batch = cache.transaction();
        keys.iter().for_each(|key| batch.put(key, "new").unwrap());
        batch.commit()
    };
    refusal(commit(&["a", "b", "c", "d"]), |kind| matches!(kind, ErrorKind::FullOfDirty));
    assert_eq!((text(&cache, "a").unwrap(), evictions(&cache)), ("old".into(), 0));
    commit(&["a", "b", "c"]).unwrap();
    assert_eq!(evictions(&cache), 1);
}

#[test]
fn a_veto_of_the_last_victim_saves_the_earlier_ones_too() {
    let cache = volatile(sized(4096, 100, Policy::Fifo).on_evict(|eviction| {
        if eviction.entry().key() == b"c" { Verdict::Veto } else { Verdict::Evict }
    }));
    ["a", "b", "c"].iter().for_each(|key| cache.put(key, [0; 1200]).unwrap());
    refusal(cache.put("d", [0; 3500]), |kind| matches!(kind, ErrorKind::Vetoed));
    assert_eq!(keys(&cache), ["a", "b", "c"]);
}

#[test]
fn a_purge_of_a_full_cache_evicts_nothing_that_has_not_expired() {
    for &policy in Policy::ALL {
        let cache = volatile(sized(4 * MIB, 100_000, policy));
        let put = |key: u32, ttl: Option<Duration>| {
            cache.put(key.to_le_bytes(), Value::new([0; 100]).expiry(ttl)).unwrap();
        };
        (0..29_000).for_each(|key| put(key, None));
        (29_000..32_000).for_each(|key| put(key, Some(Duration::ZERO)));
        let purged = cache.purge_expired().unwrap();
        assert_eq!(cache.len().unwrap(), 29_000, "{policy}");
        assert_eq!(cache.stats().unwrap().entries(), 32_000 - purged);
        assert_eq!(purged == 3000, policy != Policy::Fifo, "{policy} purged {purged}");
    }
}

#[test]
fn a_veto_of_one_expired_entry_does_not_stop_the_purge_of_a_full_cache() {
    let cache = volatile(sized(MIB, 10_000, Policy::Lru).on_evict(|eviction| {
        if eviction.entry().key() == b"0" { Verdict::Veto } else { Verdict::Evict }
    }));
    let value = |ttl: Option<Duration>| Value::new([0; 1000]).expiry(ttl);
    (0..1000).for_each(|key| {
        cache.put(key.to_string(), value((key % 2 == 0).then_some(Duration::ZERO))).unwrap()
    });
    let entries = cache.stats().unwrap().entries();
    assert_eq!(cache.purge_expired().unwrap(), entries - 501);
}

#[test]
fn an_entry_that_is_evicted_by_name_counts_once() {
    let cache = volatile(sized(20_000, 10, Policy::Fifo));
    cache.put("k", [0; 19_951]).and_then(|()| cache.evict("k")).unwrap();
    assert_eq!(evictions(&cache), 1);
}

#[test]
fn falling_under_72_percent_costs_no_long_copy_and_no_large_favourite() {
    for (large, fill) in [(5, 76), (8, 80), (12, 74), (12, 78)] {
        let cache = volatile(sized(8 * MIB, 100_000, Policy::Lru));
        let put = |key: u64| cache.put(key.to_le_bytes(), [0; 224]).unwrap();
        cache.put("large", share(&cache, large)).unwrap();
        let keys = 8 * MIB * (fill - large) / 100 / 256;
        (0..keys).for_each(put);
        for step in 0..30_000 {
            assert!(step % 200 != 0 || cache.get("large").unwrap().is_some(), "{large}, {fill}");
            let copied = copied_by(&cache, || put(keys - 1 - step % 10));
            assert!(copied < 8 * MIB * large / 100 + MIB, "{large}, {fill}: {copied}");
        }
    }
}

#[test]
fn an_overwrite_in_a_full_cache_that_evicts_nothing_costs_no_lap() {
    let cache = volatile(sized(4 * MIB, 100_000, Policy::None));
    let last = (fill(&cache) - 1).to_le_bytes();
    let copies = (0..500).map(|_| copied_by(&cache, || cache.put(last, [1; 200]).unwrap()));
    assert!((1..1000 * 232).contains(&copies.max().unwrap()));
}
