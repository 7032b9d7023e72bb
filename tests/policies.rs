//! What each policy keeps, and what hooks and statistics say of it.

mod common;

use std::sync::{Arc, Mutex};
use std::time::Duration;

use common::{Scratch, assert_sound, keys, refusal, seed, sized, volatile};
use ringcache::{Cache, ErrorKind, EvictionReason, Policy, Value, Verdict};

const KEEPING: [Policy; 3] = [Policy::Lru, Policy::Lfu, Policy::Gdsf];

fn sorted_keys(cache: &Cache) -> String {
    let mut keys = keys(cache);
    keys.sort();
    keys.concat()
}

/// Runs a script in which an upper-case letter is a put and a lower-case one is a get.
fn play(cache: &Cache, script: &str, value_len: usize) -> String {
    for step in script.chars() {
        let key = step.to_ascii_lowercase().to_string();
        if step.is_ascii_uppercase() {
            cache.put(key, vec![0; value_len]).unwrap()
        } else {
            drop(cache.get(key).unwrap())
        }
    }
    sorted_keys(cache)
}

#[test]
fn with_room_for_three_each_policy_is_exact() {
    for (policy, script, expected) in [
        (Policy::Fifo, "ABCaD", "bcd"),
        (Policy::Lru, "ABCaD", "acd"),
        (Policy::Lru, "ABCbaDE", "ade"),
        (Policy::Lru, "ABCaaaabcD", "bcd"),
        (Policy::Lfu, "ABCaaaabcD", "acd"),
        (Policy::Lfu, "ABCaD", "acd"),
        (Policy::Gdsf, "ABCaD", "acd"),
    ] {
        assert_eq!(
            play(&volatile(sized(1 << 20, 3, policy)), script, 10),
            expected,
            "{policy} {script}"
        );
    }
    let room_for_three_by_size = sized(4200, 100, Policy::Lru);
    assert_eq!(play(&volatile(room_for_three_by_size), "ABCaD", 1000), "acd");
}

#[test]
fn gdsf_gives_up_the_large_entry_first() {
    let cache = volatile(sized(1 << 20, 3, Policy::Gdsf));
    play(&cache, "AB", 10);
    play(&cache, "C", 10_000);
    assert_eq!(play(&cache, "D", 10), "abd");
}

#[test]
fn lfu_forgets_an_old_favourite() {
    let cache = volatile(sized(1 << 20, 3, Policy::Lfu));
    assert!(play(&cache, "AaaaaaBCDEF", 10).contains('a'));
    assert!(!play(&cache, &"BCDEFG".repeat(10), 10).contains('a'));
}

#[test]
fn the_policy_is_stored_named_and_can_be_changed() {
    for &policy in Policy::ALL {
        assert_eq!(policy.to_string().parse::<Policy>().unwrap(), policy);
    }
    refusal("mru".parse::<Policy>(), |kind| matches!(kind, ErrorKind::InvalidInput(_)));

    let scratch = Scratch::in_memory();
    let cache = scratch.create(Cache::options().capacity(4096).max_entries(3));
    assert_eq!(cache.stats().unwrap().policy(), Policy::Lru);
    Cache::open(&scratch.path).unwrap().set_policy(Policy::Fifo).unwrap();
    assert_eq!(play(&cache, "ABCaD", 10), "bcd");
    cache.set_policy(Policy::None).unwrap();
    let rebooted = Cache::open(scratch.copy_of(&scratch.bytes())).unwrap();
    refusal(rebooted.put("e", "1"), |kind| matches!(kind, ErrorKind::Full));
}

#[test]
fn under_none_a_full_cache_refuses_puts_but_takes_overwrites_and_removals() {
    let cache = volatile(sized(100_000, 10_000, Policy::None));
    let put = |key: u32| cache.put(key.to_le_bytes(), [0; 100]);
    let count = (0..).find(|&key| put(key).is_err()).unwrap();
    refusal(put(count), |kind| matches!(kind, ErrorKind::Full));
    assert!(cache.stats().unwrap().live_bytes() > 95_000 && !cache.evict_next().unwrap());
    for key in (0..count).rev() {
        put(key).unwrap();
        assert!(cache.remove(key.to_le_bytes()).unwrap());
        put(count + key).unwrap();
    }
    assert_eq!(cache.len().unwrap(), u64::from(count));
    assert_sound(&cache);
}

#[test]
fn under_none_expired_and_removed_entries_give_all_their_room_back() {
    let cache = volatile(sized(100_000, 10_000, Policy::None));
    cache.put("large", [0; 20_000]).unwrap();
    cache.remove("large").unwrap();
    (0..2000u32).for_each(|key| {
        cache.put(key.to_le_bytes(), Value::new([0; 100]).expiry(Duration::ZERO)).unwrap()
    });
    (0..750u32).for_each(|key| cache.put(key.to_be_bytes(), [0; 100]).unwrap());
    assert_eq!(cache.len().unwrap(), 750);
}

#[test]
fn rewriting_and_removing_push_nothing_out_and_no_put_copies_a_lap() {
    let mut random = fastrand::Rng::with_seed(seed());
    for policy in KEEPING.into_iter().chain([Policy::None]) {
        let (cache, count) = (volatile(sized(4 << 20, 100_000, policy)), 22_900u32);
        (0..count).for_each(|key| cache.put(key.to_le_bytes(), [0; 100]).unwrap());
        let (mut copied, mut most_copied) = (0, 0);
        for round in 0..100_000 {
            let key = if round < 50_000 { count - 1 } else { random.u32(..count) }.to_le_bytes();
            assert!(round % 7 != 0 || cache.remove(key).unwrap());
            cache.put(key, [1; 100]).unwrap();
            let total = cache.stats().unwrap().copied_bytes();
            (copied, most_copied) = (total, most_copied.max(total - copied));
        }
        assert_eq!(cache.len().unwrap(), u64::from(count), "{policy}");
        assert!(most_copied < 32 << 10, "{policy} copied {most_copied} bytes for one put");
    }
}

#[test]
fn expired_entries_go_before_older_live_ones() {
    for policy in KEEPING {
        for (capacity, entries, half) in
            [(1 << 20, 4, 2), (1 << 20, 2000, 1000), (264_000, 10_000, 990u32)]
        {
            let cache = volatile(sized(capacity, entries, policy));
            let put = |key: u32, ttl: Option<Duration>| {
                cache.put(key.to_le_bytes(), Value::new([0; 100]).expiry(ttl))
            };
            (0..half).for_each(|key| put(key, None).unwrap());
            (half..2 * half).for_each(|key| put(key, Some(Duration::ZERO)).unwrap());
            (2 * half..2 * half + half / 2).for_each(|key| put(key, None).unwrap());
            assert_eq!(cache.len().unwrap(), u64::from(half + half / 2), "{policy} {entries}");
        }
    }
}

#[test]
fn the_hook_hears_each_eviction_with_its_reason() {
    let heard = Arc::new(Mutex::new(Vec::new()));
    let log = heard.clone();
    let cache = volatile(sized(1024, 2, Policy::Fifo).on_evict(move |eviction| {
        log.lock().unwrap().push((eviction.entry().key()[0] as char, eviction.reason()));
        Verdict::Evict
    }));
    play(&cache, "ABC", 10);
    assert!(cache.evict("c").unwrap() && !cache.evict("c").unwrap());
    cache.put("d", Value::new("").expiry(Duration::ZERO)).unwrap();
    assert!(cache.evict_next().unwrap());
    play(&cache, "EF", 600);

    use EvictionReason::*;
    assert_eq!(
        *heard.lock().unwrap(),
        [('a', Entries), ('c', Requested), ('b', Requested), ('d', Expired), ('e', Space)]
    );
    let stats = cache.stats().unwrap();
    assert_eq!(
        [Space, Entries, Expired, Requested].map(|reason| stats.evictions(reason)),
        [1, 1, 1, 2]
    );
}

#[test]
fn a_veto_keeps_the_entry_fails_the_put_and_leaves_its_key_alone() {
    let veto_b = |eviction: &ringcache::Eviction<'_>| match eviction.entry().key() {
        b"b" => Verdict::Veto,
        _ => Verdict::Evict,
    };
    let cache = volatile(sized(1024, 16, Policy::Fifo).on_evict(veto_b));
    play(&cache, "AB", 400);
    refusal(cache.put("a", [1; 900]), |kind| matches!(kind, ErrorKind::Vetoed));
    assert_eq!(cache.get("a").unwrap().unwrap(), [0; 400]);
    refusal(cache.evict("b"), |kind| matches!(kind, ErrorKind::Vetoed));
    assert!(cache.remove("b").unwrap());
    cache.put("a", [1; 900]).unwrap();
}

#[test]
fn statistics_cover_every_process_skip_peeks_and_can_be_reset() {
    let cache = volatile(sized(1 << 20, 3, Policy::Lru));
    common::process::spawn(|| drop(play(&cache, "ABCbcz", 7))).join();
    assert!(cache.contains("a").unwrap() && cache.metadata("z").unwrap().is_none());
    assert_eq!(play(&cache, "Dd", 7), "bcd");

    let stats = cache.stats().unwrap();
    assert_eq!([stats.puts(), stats.gets(), stats.hits(), stats.misses()], [4, 4, 3, 1]);
    assert_eq!(
        [stats.entries(), stats.live_bytes(), stats.evictions(EvictionReason::Entries)],
        [3, 96, 1]
    );
    cache.reset_stats().unwrap();
    let stats = cache.stats().unwrap();
    assert_eq!(
        [stats.puts(), stats.gets(), stats.evictions(EvictionReason::Entries), stats.entries()],
        [0, 0, 0, 3]
    );
}

#[test]
fn changing_to_none_evicts_nothing() {
    let cache = volatile(sized(4096, 100, Policy::Fifo));
    play(&cache, "ABC", 7);
    (0..120).for_each(|_| drop(play(&cache, "D", 7)));
    cache.set_policy(Policy::None).unwrap();
    assert_eq!(play(&cache, &"D".repeat(500), 7), "abcd");
}

#[test]
fn under_none_a_full_cache_takes_a_transaction_of_removals() {
    let cache = volatile(sized(100_000, 10_000, Policy::None));
    let count = (0..).find(|key: &u32| cache.put(key.to_le_bytes(), [0; 100]).is_err()).unwrap();
    let mut batch = cache.transaction();
    (0..40u32).for_each(|key| batch.remove(key.to_le_bytes()).unwrap());
    batch.commit().unwrap();
    assert_eq!(cache.len().unwrap(), u64::from(count) - 40);
}

#[test]
fn small_puts_do_not_copy_large_entries_while_there_is_room() {
    let capacity = 16 << 20;
    let cache = volatile(sized(capacity, 1000, Policy::Lru));
    (0..4).for_each(|key| cache.put([key], vec![key; capacity as usize / 5 - 5000]).unwrap());
    (0..500).for_each(|_| cache.put("small", "x").unwrap());
    assert_eq!(cache.stats().unwrap().copied_bytes(), 0);
}

#[test]
fn the_hook_hears_nothing_of_an_expired_entry_that_is_being_removed() {
    let removals: [fn(&Cache); 2] = [|it| it.clear().unwrap(), |it| _ = it.remove("key").unwrap()];
    for (remove, fillers) in removals.into_iter().flat_map(|it| (300..400).map(move |n| (it, n))) {
        let asked = Arc::new(Mutex::new(0));
        let count = Arc::clone(&asked);
        let cache = volatile(sized(65_536, 1000, Policy::Lru).on_evict(move |_| {
            *count.lock().unwrap() += 1;
            Verdict::Veto
        }));
        cache.put("key", Value::new("").expiry(Duration::ZERO)).unwrap();
        (0..fillers).for_each(|_| cache.put("filler", [0; 100]).unwrap());
        *asked.lock().unwrap() = 0;
        remove(&cache);
        assert_eq!(*asked.lock().unwrap(), 0);
    }
}
