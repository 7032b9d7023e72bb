//! What a growing cache takes, keeps and refuses.

use std::time::Duration;

use ringcache::{Cache, ErrorKind, Policy, Value};

use crate::common::{Scratch, assert_sound, refusal, text, volatile};
use crate::{MIB, assert_holds, evictions, fill, growing, inode};

#[test]
fn with_no_size_it_starts_small_and_grows_in_the_same_file_with_no_copy() {
    for &policy in Policy::ALL {
        let scratch = Scratch::in_memory();
        let cache = scratch.create(Cache::options().policy(policy));
        let (first, file) = (cache.stats().unwrap(), inode(&cache));
        assert_eq!((first.capacity(), first.max_capacity()), (MIB, 1 << 30));
        fill(&cache, 0..40_000, 100);
        let stats = cache.stats().unwrap();
        assert!(stats.capacity() > 5 * MIB && stats.index_slots() > 4 * first.index_slots());
        assert_eq!((inode(&cache), stats.copied_bytes(), evictions(&cache)), (file, 0, 0));
        assert_holds(&cache, 0..40_000);
    }
}

#[test]
fn a_cache_with_no_path_grows_too() {
    let file = tempfile::tempfile().unwrap();
    for cache in [volatile(Cache::options()), Cache::options().create_file(file).unwrap()] {
        fill(&cache, 0..20_000, 200);
        cache.set_max_capacity(1 << 31).unwrap();
        assert_holds(&cache, 0..20_000);
    }
}

#[test]
fn no_write_moves_a_long_run_of_entries_to_reach_the_garbage_behind_it() {
    for policy in [Policy::Lru, Policy::None] {
        let cache = volatile(growing(1 << 30).policy(policy));
        fill(&cache, 0..20_000, 1000);
        (8000..20_000u64).for_each(|key| assert!(cache.remove(key.to_le_bytes()).unwrap()));
        let mut copied = 0;
        for _ in 0..40_000 {
            cache.put("busy", [0; 1000]).unwrap();
            let before = std::mem::replace(&mut copied, cache.stats().unwrap().copied_bytes());
            assert!(copied - before < 100_000, "{policy}: one put copied {}", copied - before);
        }
        assert!(copied > 8000 * 1000, "{policy}");
        assert_holds(&cache, 0..8000);
    }
}

#[test]
fn a_large_entry_outlasts_the_garbage_around_it() {
    for &policy in Policy::ALL {
        let cache = volatile(growing(1 << 30).policy(policy));
        fill(&cache, 0..1, 3 << 20);
        (0..3000).for_each(|_| {
            cache.put("busy", Value::new([0; 10_000]).expiry(Duration::MAX)).unwrap()
        });
        assert_holds(&cache, 0..1);
        assert!(cache.stats().unwrap().capacity() < 9 * MIB, "{policy}");
        assert_sound(&cache);
    }
}

#[test]
fn every_way_of_writing_grows_it_for_what_the_present_file_cannot_take() {
    type Write = fn(&Cache, &[u8]);
    let writes: [Write; 8] = [
        |cache, value| cache.put("key", value).unwrap(),
        |cache, value| cache.append("key", value).unwrap(),
        |cache, value| assert!(cache.put_if_absent("key", value).unwrap()),
        |cache, value| cache.put("key", cache.spool(value, None).unwrap()).unwrap(),
        |cache, value| drop(cache.get_or_insert_with("key", || value).unwrap()),
        |cache, value| cache.lock().unwrap().put("key", value).unwrap(),
        |cache, value| {
            let mut batch = cache.transaction();
            (0..20_000u32).for_each(|key| batch.put(key.to_le_bytes(), "").unwrap());
            batch.put("key", value).and_then(|()| batch.commit()).unwrap();
        },
        |cache, value| {
            let (mut guard, mut batch) = (cache.lock().unwrap(), cache.transaction());
            batch.put("key", value).and_then(|()| guard.commit(batch)).unwrap();
        },
    ];
    let value = vec![7; 2 * MIB as usize];
    for (number, write) in writes.iter().enumerate() {
        let scratch = Scratch::in_memory();
        let cache = scratch.create(growing(64 * MIB).policy(Policy::Fifo));
        cache.put("first", "kept").unwrap();
        write(&cache, &value);
        assert!(cache.get("key").unwrap().is_some_and(|it| it == value), "{number}");
        assert_eq!(text(&cache, "first").unwrap(), "kept");
    }
}

#[test]
fn a_write_that_the_limit_would_refuse_does_not_grow_it() {
    let scratch = Scratch::in_memory();
    let cache = scratch.create(growing(8 * MIB));
    let too_large = cache.put("key", vec![0; 3 * MIB as usize]);
    assert!(
        refusal(too_large, |it| matches!(it, ErrorKind::OutOfRange { .. })).contains("2097152")
    );
    assert_eq!(cache.stats().unwrap().capacity(), MIB);
}

#[test]
fn at_its_limit_it_evicts_or_refuses_as_any_cache_does() {
    let scratch = Scratch::in_memory();
    let cache = scratch.create(growing(4 * MIB));
    fill(&cache, 0..6000, 1000);
    let stats = cache.stats().unwrap();
    assert!(stats.capacity() == 4 * MIB && stats.live_bytes() > 3 * MIB && evictions(&cache) > 0);

    let cache = growing(4 * MIB).policy(Policy::None).replace(cache.path().unwrap()).unwrap();
    let refused = (0..6000u64).find_map(|key| cache.put(key.to_le_bytes(), [0; 1000]).err());
    assert!(matches!(refused.unwrap().kind(), ErrorKind::Full));
    assert!(cache.stats().unwrap().live_bytes() > 3 * MIB);
}

#[test]
fn a_chosen_entry_limit_holds_while_the_ring_grows() {
    let scratch = Scratch::in_memory();
    let cache = scratch.create(growing(1 << 30).max_entries(500).policy(Policy::Fifo));
    fill(&cache, 0..600, 10_000);
    assert_holds(&cache, 100..600);
    assert_eq!(cache.len().unwrap(), 500);
}

#[test]
fn a_plain_copy_of_an_idle_cache_that_was_never_synced_has_all_its_entries() {
    let scratch = Scratch::in_memory();
    let cache = scratch.create(growing(1 << 30));
    fill(&cache, 0..3000, 1000);
    assert_holds(&Cache::open(scratch.copy_of(&scratch.bytes())).unwrap(), 0..3000);
}

#[test]
fn the_position_rises_through_growth_a_clear_and_a_repair() {
    let scratch = Scratch::new();
    let cache = scratch.create(Cache::options().max_capacity(64 << 20));
    let steps: [&dyn Fn() -> ringcache::Result<()>; 4] = [
        &|| cache.put("small", ""),
        &|| cache.put("large", vec![0; 4 << 20]),
        &|| cache.clear(),
        &|| cache.repair(),
    ];
    for step in steps {
        let before = cache.lock().unwrap().position().unwrap();
        step().unwrap();
        assert!(cache.lock_shared().unwrap().position().unwrap() > before);
    }
}

#[test]
fn a_larger_index_is_ready_in_time_though_the_log_is_mostly_tiny_dead_records() {
    let scratch = Scratch::in_memory();
    let cache = scratch.create(growing(1 << 30));
    let slots = cache.stats().unwrap().index_slots();
    for key in 0..slots * 3 / 4 {
        fill(&cache, key..key + 1, 4000);
        (0..60).for_each(|_| cache.put("c", "").unwrap());
    }
    // The write that finds the index 7/8 full would have to scan all the rest of the log.
    fill(&cache, slots * 3 / 4..slots * 7 / 8 - 100, 4000);
    assert!(cache.stats().unwrap().index_slots() > slots);
}
