//! Cuts while a cache grows in place, and afterwards.

use ringcache::{Cache, Policy};

use crate::common::model::{State, Workload};
use crate::common::{Scratch, assert_sound, effort, seed, sized, spec};
use crate::rig::{LAYOUT, Rig, SECTION, growing};
use crate::{disk, volume};

/// Before each write it syncs with a chance of one in `sync_odds`, or never.
fn holds_a_real_state_after_any_cut(sync_odds: Option<u32>, has_dirty: bool) {
    let mut random = fastrand::Rng::with_seed(seed());
    for round in 0..effort(2) {
        let any = *random.choice(Policy::ALL).unwrap();
        let policy = if round % 2 == 0 { Policy::None } else { any };
        let mut rig = Rig::create(growing(policy).sparse(random.bool()), random.u64(..));
        let keys = if round % 2 == 0 { 100 } else { random.choice([5, 12, 100]).unwrap() };
        let mut workload = Workload::new(random.u64(..), keys, 0);
        for _ in 0..2 {
            let (backup_at, steady_from) = (random.usize(..400), random.usize(40..70));
            for step in 0..130 {
                // Values get longer, so that the cache grows several times, and then laps its ring.
                workload.longest_value = step.min(steady_from).pow(2) * 4;
                if sync_odds.is_some_and(|odds| random.u32(..odds) == 0) {
                    rig.sync(if random.u8(..3) == 0 { Cache::checkpoint } else { Cache::sync });
                }
                if step == backup_at {
                    rig.back_up();
                }
                rig.write(&mut workload, has_dirty);
            }
            rig = rig.reborn();
        }
        assert!(keys < 100 || rig.seen.longer_rings > 0 && rig.seen.larger_indexes > 0);
    }
}

#[test]
fn a_growing_cache_that_is_never_synced_holds_a_real_state_after_any_cut() {
    holds_a_real_state_after_any_cut(None, false);
}

#[test]
fn growth_loses_nothing_that_was_synced() {
    holds_a_real_state_after_any_cut(Some(12), false);
}

#[test]
fn growth_loses_no_dirty_entry_that_was_synced() {
    holds_a_real_state_after_any_cut(Some(12), true);
}

/// Overwrites a few keys with so many bytes. Other keys, which stay, are moved round the ring.
fn churn(rig: &mut Rig, bytes: u64) {
    for _ in 0..bytes / 8000 {
        let (key, len) = (rig.random.u64(..3), rig.random.usize(6000..10_000));
        rig.put(key, len);
    }
}

/// The tail leaves the synced log behind, and then the ring grows, so that only the protected limit
/// keeps the cut and the head away from what recovery needs.
fn keeps_what_is_protected_in_a_ring_that_laps(policy: Policy) {
    let mut random = fastrand::Rng::with_seed(seed());
    for _ in 0..effort(6) {
        let mut rig = Rig::create(sized(2 * SECTION, 100, policy), random.u64(..));
        for key in 0..4 {
            if policy == Policy::None {
                rig.put(10 + key, 900)
            } else {
                rig.put_dirty(key as u8, 900)
            }
        }
        churn(&mut rig, random.u64(..4 * SECTION));
        rig.sync(Cache::sync);
        for _ in 0..2 {
            let capacity = rig.stats().capacity();
            churn(&mut rig, random.u64(capacity / 2..capacity));
            rig.raise(capacity + random.u64(1..3) * SECTION, None);
        }
        let capacity = rig.stats().capacity();
        churn(&mut rig, capacity);
        assert!(rig.stats().copied_bytes() > 0);
    }
}

#[test]
fn a_lapping_ring_that_grows_keeps_all_that_was_synced_under_policy_none() {
    keeps_what_is_protected_in_a_ring_that_laps(Policy::None);
}

#[test]
fn a_lapping_ring_that_grows_keeps_the_dirty_entries_that_were_synced() {
    keeps_what_is_protected_in_a_ring_that_laps(Policy::Lru);
}

#[test]
fn a_cut_in_the_sync_that_carries_a_new_layout_leaves_a_real_state() {
    let mut random = fastrand::Rng::with_seed(seed());
    for policy in [Policy::None, Policy::Lru].into_iter().cycle().take(effort(2)) {
        let mut rig = Rig::create(growing(policy), random.u64(..));
        volume::with(|volume| volume.cuts_per_sync = 12);
        for round in 0..4 {
            let layout = rig.word(LAYOUT);
            (0..15).for_each(|key| rig.put(15 * round + key, 4000));
            assert!(rig.word(LAYOUT) > layout);
            rig.sync(Cache::sync);
        }
    }
}

#[test]
fn a_put_that_grows_the_ring_and_is_synced_alone_survives() {
    for policy in [Policy::None, Policy::Fifo] {
        let mut rig = Rig::create(growing(policy), seed());
        for (key, len) in [(0, 20), (1, 2000), (2, 70_000), (3, 20), (4, 150_000)] {
            let syncs = disk::msync_calls();
            rig.put(key, len);
            rig.sync(Cache::sync);
            rig.judge_cuts(15);
            assert!(disk::msync_calls() > syncs);
        }
        assert_eq!(rig.seen.longer_rings, 2);
    }
}

#[test]
fn a_raise_of_a_full_fixed_cache_loses_nothing_that_was_synced() {
    let mut random = fastrand::Rng::with_seed(seed());
    for round in 0..effort(8) {
        let policy =
            if round % 4 < 2 { Policy::None } else { *random.choice(Policy::ALL).unwrap() };
        let options = sized(SECTION, 100, policy).sparse(random.bool());
        let mut rig = Rig::create(options, random.u64(..));
        let is_wrapped = |rig: &Rig| {
            let file = rig.cache.inspect(1).unwrap();
            (3000..file.tail_in_ring()).contains(&file.head_in_ring())
        };
        (0..14).for_each(|key| rig.put(key, 3000));
        rig.sync(Cache::sync);
        while !is_wrapped(&rig) {
            let key = rig.random.u64(..14);
            rig.put(key, 3000);
        }
        if round % 2 == 0 {
            rig.sync(Cache::sync);
        }

        let head = rig.cache.inspect(1).unwrap().head_offset();
        volume::with(|volume| volume.cuts_per_sync = 4);
        rig.raise(2 * SECTION, None);
        assert_ne!(rig.cache.inspect(1).unwrap().head_offset(), head, "nothing was carried over");
        rig.judge_cuts(8);
        // The head comes round to where the bytes were carried from.
        churn(&mut rig, 2 * SECTION);
    }
}

#[test]
fn a_raise_within_one_section_leaves_a_real_state() {
    for policy in [Policy::None, Policy::Lru] {
        let mut rig = Rig::create(sized(1024, 100, policy), seed());
        rig.cut_odds = 1;
        (0..3).for_each(|key| rig.put(key, 100));
        rig.sync(Cache::sync);
        rig.raise(8192, None);
        // These fit the old ring's section, but not its capacity.
        (3..30).for_each(|key| rig.put(key, 100));
        rig.judge_cuts(40);
        rig.sync(Cache::sync);
        assert_eq!((rig.seen.longer_rings, rig.state().0.len()), (0, 30));
    }
}

#[test]
fn a_checkpoint_keeps_a_next_index_that_is_half_filled() {
    let mut rig = Rig::create(sized(SECTION, 200, Policy::None), seed());
    rig.cut_odds = 50;
    rig.raise(SECTION, Some(10_000));
    let mut keys = 0..;
    while !rig.has_next_index() {
        rig.put(keys.next().unwrap(), 16);
    }
    rig.put(0, 20);
    assert!(rig.has_next_index());

    volume::with(|volume| volume.cuts_per_sync = 4);
    rig.cache.checkpoint().unwrap();
    let during = volume::cuts(0);
    rig.sync(Cache::checkpoint);
    let after = volume::cuts(12).into_iter().map(|cut| (cut, true));
    for (cut, is_after) in during.into_iter().map(|cut| (cut, false)).chain(after) {
        if !is_after && spec::word(&cut.cache, 4096 + 40) & 1 == 0 {
            continue;
        }
        let cache = rig.judge(&cut.cache);
        assert_eq!(cache.stats().unwrap().recoveries(), 0);
        volume::aside(|| (0..4).for_each(|_| cache.put("later", "").unwrap()));
        assert!(cache.stats().unwrap().index_slots() > rig.stats().index_slots());
        assert!(cache.remove("later").unwrap());
        assert_eq!(State::of(&cache).by_key(), rig.state().by_key());
        assert_sound(&cache);
    }
}

#[test]
fn a_cut_while_a_clear_overwrites_the_ring_leaves_a_real_state() {
    let mut random = fastrand::Rng::with_seed(seed());
    for round in 0..effort(8) {
        let policy = if round % 2 == 0 { Policy::None } else { Policy::Lru };
        let options = if round % 4 < 2 { sized(SECTION, 100, policy) } else { growing(policy) };
        let mut rig = Rig::create(options.sparse(random.bool()), random.u64(..));
        (0..12).for_each(|key| rig.put(key, 3000));
        rig.remove(0);
        rig.sync(Cache::sync);
        // A removal that is synced alone leaves the older mark on the disk.
        if round % 8 < 4 {
            rig.remove(1);
            rig.sync(Cache::sync);
        }
        rig.raise(2 * SECTION, None);
        (12..random.u64(12..30)).for_each(|key| rig.put(key, 3000));
        rig.change(|cache| cache.clear().unwrap());
        rig.judge_cuts(15);
        (0..3).for_each(|key| rig.put(key, 3000));
        rig.sync(Cache::sync);
    }
}

#[test]
fn a_file_of_version_1_holds_a_real_state_after_a_cut_in_its_upgrade() {
    for name in ["grown-wrapped.cache", "grown-pending.cache"] {
        let fixtures = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/fixtures/version-1");
        let released = std::fs::read(format!("{fixtures}/{name}")).unwrap();
        let mut rig = Rig::boot(&released, seed());
        let version = |rig: &Rig| rig.cache.inspect(1).unwrap().format_version();
        assert_eq!(version(&rig), 1);
        volume::with(|volume| volume.cuts_per_sync = 6);
        rig.put(1000, 100_000);
        assert_eq!(version(&rig), 2);
        // An earlier release would take such a file for one that has its first layout.
        for cut in volume::cuts(20) {
            assert_eq!([8, 61_448].map(|offset| spec::word(&cut.cache, offset)), [2, 2]);
            rig.judge(&cut.cache);
        }
        rig.cut_odds = 30;
        volume::with(|volume| volume.cuts_per_sync = 1);
        let mut keys = 1001..5000;
        while rig.seen.larger_indexes == 0 {
            rig.change(|cache| {
                let mut batch = cache.transaction();
                keys.by_ref().take(40).for_each(|key| batch.put(key.to_string(), "").unwrap());
                batch.commit().unwrap();
            });
            assert!(!keys.is_empty());
        }
        rig.reborn().sync(Cache::sync);
    }
}

#[test]
fn growth_makes_no_sync() {
    for (policy, is_synced) in [(Policy::Lru, false), (Policy::None, false), (Policy::None, true)] {
        let scratch = Scratch::in_memory();
        let cache = scratch.create(growing(policy));
        cache.put("first", "value").unwrap();
        if is_synced {
            cache.sync().unwrap();
        }
        let (before, msyncs) = (cache.stats().unwrap(), disk::msync_calls());
        disk::take_synced_files();
        (0..10_000).for_each(|key| cache.put(key.to_string(), [7; 400]).unwrap());
        cache.resize(12 << 20, None).unwrap();

        assert!(cache.stats().unwrap().index_slots() > 100 * before.index_slots());
        assert_eq!((disk::msync_calls(), disk::take_synced_files()), (msyncs, vec![]));
    }
}
