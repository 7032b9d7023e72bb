//! Cuts that keep one layout of the file and lose another, and the lives that follow them.

use std::ops::Range;

use ringcache::{Cache, Policy};

use crate::common::model::State;
use crate::common::{Scratch, effort, seed, sized};
use crate::rig::{Rig, SECTION, growing};
use crate::volume;

const DURABLE_MARK: u64 = 8800;
const MARKS: [Range<usize>; 2] = [4096..4608, 24_576..25_088];
const MARKED_LAYOUTS: [Range<usize>; 2] = [28_672..32_768, 49_152..53_248];
/// Those and the two copies of the latest layout.
const LAYOUTS: [Range<usize>; 2] = [28_672..36_864, 49_152..57_344];

/// `new`, but with these parts as they are in `old`.
fn with_old(mut new: Vec<u8>, old: &[u8], parts: &[Range<usize>]) -> Vec<u8> {
    parts.iter().for_each(|part| new[part.clone()].copy_from_slice(&old[part.clone()]));
    new
}

/// Adds many more entries than the first index has slots. One transaction takes one larger index,
/// where a rebuild takes several, and so makes more layouts and a longer file.
fn outgrow_the_index(rig: &mut Rig) {
    rig.change(|cache| {
        let mut batch = cache.transaction();
        (0..400).for_each(|key| batch.put(key.to_string(), "").unwrap());
        batch.commit().unwrap();
    });
    assert_eq!(rig.seen.larger_indexes, 1);
}

#[test]
fn entries_that_outlive_their_index_are_rebuilt_into_a_larger_one() {
    for &policy in Policy::ALL {
        let mut rig = Rig::create(sized(SECTION, 16, policy), seed());
        rig.cut_odds = 20;
        let (old, slots) = (rig.scratch.bytes(), rig.stats().index_slots());
        rig.raise(SECTION, Some(1000));
        outgrow_the_index(&mut rig);
        let new = rig.scratch.bytes();
        for image in [new[..old.len()].to_vec(), with_old(new, &old, &LAYOUTS)] {
            let cache = rig.judge(&image);
            assert_eq!(&State::of(&cache), rig.state());
            assert!(cache.stats().unwrap().index_slots() > slots);
            rig.judge_recovery_of(&image, 3);
        }
    }
}

#[test]
fn a_layout_that_the_file_was_too_short_for_does_not_come_back_in_the_next_life() {
    let mut random = fastrand::Rng::with_seed(seed());
    for round in 0..effort(3) {
        let mut rig = Rig::create(sized(2 * SECTION, 100, Policy::None), random.u64(..));
        (0..random.u64(8..14)).for_each(|key| rig.put(key % 8, 6000));
        rig.sync(Cache::sync);
        let old = rig.scratch.bytes();
        (3..6).for_each(|sections| rig.raise(sections * SECTION, None));
        // The cut falls in a sync that has no ring to write, and so leaves the length unsynced. It
        // keeps the layout that goes with the new mark, and not the mark.
        rig.cache.sync().unwrap();
        let unwritten = MARKED_LAYOUTS[2 - rig.word(DURABLE_MARK) as usize].clone();
        let lost = [&MARKS[..], &[unwritten]].concat();
        let image = with_old(rig.scratch.bytes()[..old.len()].to_vec(), &old, &lost);
        rig = rig.reborn_from(&image);

        // This life makes the file long enough in a single change, and may cut the ring elsewhere.
        if round % 3 == 2 {
            (0..random.u64(14..40)).for_each(|key| rig.put(key % 8, 6000));
        }
        rig.raise(6 * SECTION, None);
        (8..30).for_each(|key| rig.put(key, 6000));
        rig.judge_cuts(10);
        rig.sync(Cache::sync);
        assert_eq!(rig.reborn().stats().capacity(), 6 * SECTION);
    }
}

#[test]
fn a_layout_that_the_file_was_too_short_for_does_not_come_back_when_a_rebuild_lengthens_it() {
    let mut rig = Rig::create(sized(SECTION, 16, Policy::None), seed());
    rig.cut_odds = 20;
    let len = rig.scratch.bytes().len();
    rig.raise(SECTION, Some(1000));
    outgrow_the_index(&mut rig);
    let early = rig.scratch.bytes();
    // The ring laps and grows, so that the early log is nowhere under the last layout.
    (0..35).for_each(|_| rig.put(100, 4000));
    rig.raise(3 * SECTION, None);
    let image = with_old(early[..len].to_vec(), &rig.scratch.bytes(), &LAYOUTS);
    rig.judge_recovery_of(&image, effort(100));
}

#[test]
fn a_mark_whose_layout_was_lost_does_not_come_back_when_a_rebuild_makes_new_layouts() {
    let mut rig = Rig::create(sized(SECTION, 16, Policy::None), seed());
    rig.cut_odds = 20;
    (0..5).for_each(|_| rig.put(0, 10_000));
    // The log starts near the ring's end, so it passes the cut while it fits the old capacity.
    rig.change(|cache| cache.clear().unwrap());
    rig.put(0, 16);
    rig.sync(Cache::sync);
    let old = rig.scratch.bytes();
    rig.raise(2 * SECTION, Some(1000));
    outgrow_the_index(&mut rig);
    (1..4).for_each(|key| rig.put(key, 5000));
    // The rig is not told of this sync, since the cut falls in the middle of it.
    rig.cache.sync().unwrap();
    for kept in MARKS {
        let lost = [&LAYOUTS[..], &[kept]].concat();
        let image = with_old(rig.scratch.bytes(), &old, &lost);
        assert_eq!(rig.judge(&image).stats().unwrap().capacity(), SECTION);
        rig.judge_recovery_of(&image, effort(30));
    }
}

#[test]
fn a_layout_that_spans_sectors_may_be_torn() {
    /// A copy with more extents than this has a second sector.
    const EXTENTS_IN_ONE_SECTOR: u64 = 40;
    let scratch = Scratch::in_memory();
    let cache = scratch.create(growing(Policy::None).capacity(2 * SECTION));
    let extents = |cache: &Cache| cache.inspect(1).unwrap().ring_extents();
    let put = |cache: &Cache, key: u64| cache.put(key.to_string(), [key as u8; 20_000]).unwrap();
    // The log is wrapped at each raise, so the new extent goes in the middle of the list.
    cache.put("oldest", "value").unwrap();
    while extents(&cache) <= EXTENTS_IN_ONE_SECTOR {
        while cache.inspect(1).is_ok_and(|it| it.head_in_ring() >= it.tail_in_ring()) {
            put(&cache, 0);
        }
        (0..7).for_each(|_| put(&cache, 1));
        cache.resize(cache.stats().unwrap().capacity() + SECTION, None).unwrap();
    }

    let mut rig = Rig::boot(&scratch.bytes(), seed());
    volume::with(|volume| volume.cuts_per_sync = 3);
    let mut torn_rounds = 0;
    for round in 0..effort(2) {
        let old = rig.scratch.bytes();
        for _ in 0..2 {
            rig.raise(rig.stats().capacity() + SECTION, None);
            (0..4).for_each(|key| rig.put(key, 30_000 + round));
        }
        // A put that has come round to the protected log has synced the layout, which is then whole.
        let new = rig.scratch.bytes();
        if MARKS.into_iter().all(|mark| new[mark.clone()] == old[mark]) {
            let latest = [32_768, 53_248].map(|copy| copy + 512..copy + 1024);
            let rebooted = rig.judge(&with_old(new, &old, &latest));
            assert!(rebooted.stats().unwrap().capacity() < rig.stats().capacity());
            torn_rounds += 1;
        }
        rig.sync(Cache::sync);
    }
    assert!(torn_rounds > 0);
    assert!(volume::with(|volume| volume.scattered_syncs).unwrap() > 0);
}
