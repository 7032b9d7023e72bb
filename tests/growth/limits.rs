//! Changing the limits of a cache that is in use.

use ringcache::{Cache, ErrorKind, Policy};

use crate::common::model::State;
use crate::common::{Scratch, assert_sound, refusal, seed};
use crate::{MIB, assert_holds, disk_bytes, evictions, fill, growing, inode};

#[test]
fn a_full_fixed_cache_is_raised_in_place_and_keeps_its_entries_in_order() {
    let mut random = fastrand::Rng::with_seed(seed());
    for (&policy, capacity) in Policy::ALL.iter().flat_map(|it| [(it, 5000), (it, MIB)]) {
        let scratch = Scratch::in_memory();
        let options = Cache::options().capacity(capacity).sparse(random.bool());
        let cache = scratch.create(options.policy(policy));
        let reader = Cache::open_read_only(&scratch.path).unwrap();
        for key in 0..random.u64(3000..6000) {
            let refusal = cache.put(key.to_le_bytes(), [0; 500]).err();
            assert!(refusal.is_none_or(|error| matches!(error.kind(), ErrorKind::Full)));
        }
        if random.bool() {
            cache.sync().unwrap();
        }
        let (before, file, stats) = (State::of(&cache), inode(&cache), cache.stats().unwrap());
        let evicted = evictions(&cache);
        cache.resize(8 * MIB, None).unwrap();
        assert_eq!((State::of(&reader), inode(&cache)), (before, file), "{policy}");
        assert_eq!(cache.stats().unwrap().copied_bytes(), stats.copied_bytes());

        // These are more than the first index has room for.
        fill(&cache, 10_000..40_000, 100);
        assert_holds(&reader, 10_000..40_000);
        assert_eq!((evictions(&cache), reader.stats().unwrap().capacity()), (evicted, 8 * MIB));
    }
}

#[test]
fn a_raised_capacity_has_its_disk_at_once_unless_the_cache_is_sparse() {
    for sparse in [false, true] {
        let scratch = Scratch::in_memory();
        let cache = scratch.create(Cache::options().capacity(MIB).sparse(sparse));
        cache.resize(100 * MIB, None).unwrap();
        fill(&cache, 0..100, 1000);
        assert_eq!(disk_bytes(&cache) >= 100 * MIB, !sparse);
        assert!(!sparse || disk_bytes(&cache) < 2 * MIB);
        assert_sound(&cache);
    }
}

#[test]
fn a_cache_at_its_limit_grows_again_once_that_is_raised() {
    let scratch = Scratch::in_memory();
    let cache = scratch.create(growing(2 * MIB).max_entries(3000));
    fill(&cache, 0..5000, 1000);
    let (file, evicted) = (inode(&cache), evictions(&cache));
    cache.set_max_capacity(1 << 30).and_then(|()| cache.resize(MIB, Some(50_000))).unwrap();
    fill(&cache, 5000..25_000, 300);
    assert_holds(&cache, 5000..25_000);
    assert_eq!((inode(&cache), evictions(&cache)), (file, evicted));
}

#[test]
fn the_limit_is_in_the_file_and_can_be_changed() {
    let scratch = Scratch::in_memory();
    let fixed = scratch.create(Cache::options().capacity(MIB));
    let (other, limit) = (Cache::open(fixed.path().unwrap()).unwrap(), |it: &Cache| {
        it.stats().unwrap().max_capacity()
    });
    fixed.set_max_capacity(16 * MIB).unwrap();
    fill(&other, 0..5000, 1000);
    assert_holds(&fixed, 0..5000);
    assert_eq!(limit(&other), 16 * MIB);

    fixed.set_max_capacity(2 * MIB).unwrap();
    assert!(other.stats().unwrap().capacity() == 2 * MIB && other.len().unwrap() > 1500);
    fixed.set_max_capacity(None).unwrap();
    other.resize(3 * MIB, None).unwrap();
    assert_eq!(limit(&fixed), 3 * MIB);
    refusal(fixed.set_max_capacity(1 << 41), |it| matches!(it, ErrorKind::OutOfRange { .. }));
}

#[test]
fn fixing_the_size_for_a_while_makes_no_entry_limit() {
    let scratch = Scratch::in_memory();
    let cache = scratch.create(growing(1 << 30));
    fill(&cache, 0..10_000, 16);
    cache.set_max_capacity(None).and_then(|()| cache.set_max_capacity(1 << 30)).unwrap();
    fill(&cache, 10_000..60_000, 16);
    assert_eq!(evictions(&cache), 0);
}

#[test]
fn a_transaction_goes_by_a_limit_that_has_just_been_raised() {
    let scratch = Scratch::in_memory();
    let cache = scratch.create(Cache::options().capacity(MIB));
    cache.resize(16 * MIB, None).unwrap();
    let mut transaction = cache.transaction();
    transaction.put("key", vec![1; 2 * MIB as usize]).unwrap();
    transaction.commit().unwrap();
}
