//! What the options of an open do to a cache that exists.

use ringcache::backing::{Backed, Mode};
use ringcache::{Cache, ErrorKind, Options, Policy, Reshape};

use crate::common::{Scratch, refusal, volatile};
use crate::{MIB, assert_holds, fill, growing, inode};

/// The limit on the capacity, the entry limit and the policy.
fn shape(cache: &Cache) -> (u64, u64, Policy) {
    let stats = cache.stats().unwrap();
    (stats.max_capacity(), stats.max_entries(), stats.policy())
}

#[test]
fn each_option_that_is_named_is_applied_and_the_others_stay() {
    let (scratch, named) = (Scratch::in_memory(), Cache::options);
    let first = scratch.create(growing(8 * MIB).max_entries(5000).policy(Policy::Lfu));
    fill(&first, 0..100, 100);
    let file = inode(&first);
    for (options, expected) in [
        (named(), (8 * MIB, 5000, Policy::Lfu)),
        (named().max_capacity(10 << 30), (10 << 30, 5000, Policy::Lfu)),
        (named().policy(Policy::None), (10 << 30, 5000, Policy::None)),
        (named().max_entries(90_000), (10 << 30, 90_000, Policy::None)),
        (named().policy(Policy::Lru), (10 << 30, 90_000, Policy::Lru)),
        (named().capacity(4 * MIB), (4 * MIB, 90_000, Policy::Lru)),
        (named().max_capacity(6 * MIB), (6 * MIB, 90_000, Policy::Lru)),
    ] {
        options.open(&scratch.path).unwrap();
        assert_eq!((shape(&first), inode(&first)), (expected, file));
        assert_holds(&first, 0..100);
    }
    named().capacity(MIB).max_entries(50).open_or_create(&scratch.path).unwrap();
    assert_eq!((shape(&first), first.len().unwrap()), ((MIB, 50, Policy::Lru), 50));
}

#[test]
fn opening_with_the_options_that_a_cache_has_changes_no_byte_and_needs_no_lock() {
    for options in [growing(8 * MIB).max_entries(70), Cache::options().capacity(MIB)] {
        let (scratch, options) = (Scratch::in_memory(), options.policy(Policy::Adaptive));
        let cache = scratch.create(options.clone());
        let (_guard, before) = (cache.lock().unwrap(), scratch.bytes());
        for reshape in [Reshape::Named, Reshape::All] {
            options.clone().reshape(reshape).open(&scratch.path).unwrap();
        }
        assert!(scratch.bytes() == before);
    }
}

#[test]
fn the_options_may_be_the_whole_truth_or_only_for_a_new_file() {
    let scratch = Scratch::in_memory();
    let cache =
        scratch.create(Cache::options().capacity(MIB).max_entries(300).policy(Policy::Fifo));
    let other = growing(8 * MIB).policy(Policy::None);
    for options in [other.clone().reshape(Reshape::Never), other.read_only(true)] {
        assert_eq!(
            shape(&options.open_or_create(&scratch.path).unwrap()),
            (MIB, 300, Policy::Fifo)
        );
    }
    Cache::options().reshape(Reshape::All).open(&scratch.path).unwrap();
    assert_eq!(shape(&cache), (1 << 30, 1 << 25, Policy::Lru));
    fill(&cache, 0..20_000, 100);
    assert_holds(&cache, 0..20_000);
}

#[test]
fn limits_that_would_drop_what_may_not_be_evicted_fail_the_open_and_drop_nothing() {
    let lower = [growing(MIB), Cache::options().capacity(MIB), Cache::options().max_entries(100)];
    let refused = |options: &Options, scratch: &Scratch| {
        refusal(options.open(&scratch.path), |kind| matches!(kind, ErrorKind::InvalidInput(_)))
    };
    for options in lower {
        let scratch = Scratch::in_memory();
        let cache = scratch.create(Cache::options());
        fill(&cache, 0..2000, 1000);
        assert!(refused(&options.clone().policy(Policy::None), &scratch).contains("`none`"));
        assert_eq!(cache.stats().unwrap().policy(), Policy::Lru, "a failed open left its policy");
        cache.set_policy(Policy::None).unwrap();
        assert!(refused(&options, &scratch).contains("ask for larger limits"));
        assert_holds(&cache, 0..2000);
        assert!(
            options.clone().policy(Policy::Lru).open(&scratch.path).unwrap().len().unwrap() < 1024
        );

        let scratch = Scratch::in_memory();
        let cache = scratch.create(Cache::options().capacity(16 * MIB));
        let backed =
            Backed::options(Mode::WriteBack).attach(cache.clone(), volatile(Cache::options()));
        let backed = backed.unwrap();
        (0..2000u32).for_each(|key| backed.put(key.to_le_bytes(), [0; 1000]).unwrap());
        assert!(refused(&options, &scratch).contains("write them back"));
        assert_eq!(cache.stats().unwrap().dirty_entries(), 2000);
    }
}

#[test]
fn shards_share_the_default_size_and_each_takes_what_is_named() {
    let directory = Scratch::in_memory().directory;
    let totals = |options: Options| {
        let shards = options.open_or_create_shards(&directory, 4).unwrap();
        let policies = Vec::from_iter(shards.caches().iter().map(|cache| shape(cache).2));
        (shards.stats().unwrap().max_capacity(), policies)
    };
    assert_eq!(totals(Cache::options()), (1 << 30, vec![Policy::Lru; 4]));
    assert_eq!(totals(growing(8 << 30).policy(Policy::None)), (8 << 30, vec![Policy::None; 4]));
    assert_eq!(totals(Cache::options()), (8 << 30, vec![Policy::None; 4]));
    let shards = growing(4 << 30).open_shards(&directory).unwrap();
    assert_eq!(shards.stats().unwrap().max_capacity(), 4 << 30);
}

#[test]
fn a_handle_that_follows_a_replacement_does_not_apply_its_options_again() {
    let scratch = Scratch::in_memory();
    let cache = scratch.create(Cache::options().capacity(4 * MIB).policy(Policy::Fifo));
    growing(2 * MIB).policy(Policy::Lfu).replace(&scratch.path).unwrap();
    cache.put("key", "value").unwrap();
    assert_eq!(shape(&cache), (2 * MIB, 2 * MIB / 32, Policy::Lfu));
}
