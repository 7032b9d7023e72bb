//! Damaged files give misses and errors, never wrong values, and can be repaired.

mod common;

use std::collections::BTreeMap;
use std::time::Duration;

use common::{Scratch, assert_sound, describing, seed, sized, spec, version_of};
use ringcache::{Cache, ErrorKind, Policy, Value};

const KEYS: u64 = 12;
const REMOVED: u64 = 5;

/// Each key at version 1 and then 2, and one of them removed.
fn filled(scratch: &Scratch, policy: Policy) -> Cache {
    let cache = scratch.create(sized(4096, 16, policy));
    for (version, key) in
        [1, 2].into_iter().flat_map(|version| (0..KEYS).map(move |key| (version, key)))
    {
        cache.put(key.to_le_bytes(), describing(key, version, 20)).unwrap();
    }
    cache.remove(REMOVED.to_le_bytes()).unwrap();
    cache.sync().unwrap();
    cache
}

/// Each key's version. It panics on a value that was never stored under its key.
fn versions(cache: &Cache) -> BTreeMap<u64, u64> {
    let version = |key: u64| Some((key, version_of(key, &cache.get(key.to_le_bytes()).unwrap()?)));
    (0..KEYS).filter_map(version).collect()
}

/// Writes for several laps, so that eviction meets whatever is damaged.
fn assert_keeps_working(cache: &Cache) {
    for version in 3..120 {
        let value = describing(0, version, 40);
        match cache.put(0u64.to_le_bytes(), &value) {
            Ok(()) => assert_eq!(cache.get(0u64.to_le_bytes()).unwrap(), Some(value)),
            // Damaged totals can make a cache that may not evict look full, until it is repaired.
            Err(error) => assert_eq!(error.io_kind(), std::io::ErrorKind::StorageFull, "{error}"),
        }
    }
    versions(cache);
}

/// The offsets of the bytes that are in use. The rest of the file is zeros that nothing reads.
fn offsets_in_use(cache: &Cache) -> impl Iterator<Item = u64> + use<> {
    let file = cache.inspect(1).unwrap();
    let index_len = cache.stats().unwrap().index_slots() / 7 * 64;
    let index = file.index_offset()..file.index_offset() + index_len;
    [
        0..128,
        4096..4224,
        24_576..24_704,
        8192..8712,
        61_440..61_568,
        index,
        file.tail_offset()..file.head_offset() + 64,
    ]
    .into_iter()
    .flatten()
}

#[test]
#[ignore = "slow"]
fn any_flipped_byte_gives_no_wrong_value_and_costs_at_most_one_key_after_repair() {
    let mut random = fastrand::Rng::with_seed(seed());
    for policy in [Policy::Lru, Policy::None] {
        let original = Scratch::in_memory();
        for offset in offsets_in_use(&filled(&original, policy)) {
            let scratch = Scratch::in_memory();
            drop(filled(&scratch, policy));
            let mut bytes = scratch.bytes();
            bytes[offset as usize] ^= if random.bool() { 1 << random.u8(..8) } else { 0xff };
            println!("{policy}: {offset} becomes {}", bytes[offset as usize]);

            let copy = scratch.copy_of(&bytes);
            versions(&Cache::open_read_only(&copy).unwrap());
            assert_keeps_working(&Cache::open(&copy).unwrap());

            scratch.overwrite(0, &bytes);
            let reader = Cache::open_read_only(&scratch.path).unwrap();
            let (readable, report) = (versions(&reader), reader.check().unwrap());
            let all_there =
                readable.len() as u64 == KEYS - 1 && readable.values().all(|&version| version == 2);
            assert!(all_there || !report.is_sound(), "the checker missed it");
            reader.inspect(10).unwrap();
            assert_keeps_working(&Cache::open(&scratch.path).unwrap());

            scratch.overwrite(0, &bytes);
            let cache = Cache::open(&scratch.path).unwrap();
            cache.repair().unwrap();
            assert_sound(&cache);
            let repaired = versions(&cache);
            assert!(repaired.len() as u64 >= KEYS - 2, "{repaired:?}");
            assert!(
                !repaired.contains_key(&REMOVED) && repaired.values().all(|&it| it == 2),
                "{repaired:?}"
            );
        }
    }
}

#[test]
fn any_zeroed_page_gives_no_wrong_value_and_can_be_repaired() {
    for page in (0..3 << 16).step_by(4096) {
        let scratch = Scratch::in_memory();
        let ring = filled(&scratch, Policy::Lru).inspect(1).unwrap().ring_offset();
        scratch.overwrite(page, &[0; 4096]);
        versions(&Cache::open_read_only(&scratch.path).unwrap());
        let cache = Cache::open(&scratch.path).unwrap();
        cache.repair().unwrap();
        assert_sound(&cache);
        assert_eq!(
            versions(&cache).len() as u64,
            if page == ring { 0 } else { KEYS - 1 },
            "page {page}"
        );
        assert_keeps_working(&cache);
    }
}

#[test]
fn a_damaged_record_is_a_counted_miss_that_the_checker_places_and_eviction_steps_over() {
    for (within_record, names_the_key) in [(40, true), (9, false)] {
        let scratch = Scratch::in_memory();
        let cache = filled(&scratch, Policy::None);
        let offset = cache.metadata(3u64.to_le_bytes()).unwrap().unwrap().file_offset();
        scratch.overwrite(offset + within_record, &[0xaa]);

        assert_eq!(Vec::from_iter(versions(&cache).into_keys()), [0, 1, 2, 4, 6, 7, 8, 9, 10, 11]);
        assert!(cache.stats().unwrap().damaged_records() >= 1);
        let report = cache.check().unwrap();
        assert_eq!(report.problems()[0].file_offset(), offset);
        assert_eq!(report.problems()[0].key(), names_the_key.then_some(&3u64.to_le_bytes()[..]));

        assert_keeps_working(&cache);
        assert_sound(&cache);
        assert_eq!(cache.len().unwrap(), KEYS - 2);
    }
}

#[test]
fn a_damaged_value_in_a_copied_file_does_not_bring_back_the_one_before() {
    let scratch = Scratch::in_memory();
    let cache = filled(&scratch, Policy::Lru);
    let mut bytes = scratch.bytes();
    bytes[cache.metadata(3u64.to_le_bytes()).unwrap().unwrap().file_offset() as usize + 40] ^= 1;
    let copy = scratch.copy_of(&bytes);
    assert!(!Cache::open_read_only(&copy).unwrap().check().unwrap().is_sound());
    let mut expected = versions(&cache);
    expected.remove(&3);
    assert_eq!(versions(&Cache::open(copy).unwrap()), expected);
}

#[test]
fn a_header_full_of_ones_gives_a_cache_that_keeps_its_writes() {
    let scratch = Scratch::in_memory();
    drop(filled(&scratch, Policy::Lru));
    scratch.overwrite(4096, &[0xff; 8192]);
    scratch.overwrite(24_576, &[0xff; 128]);
    let cache = Cache::open(&scratch.path).unwrap();
    cache.repair().unwrap();
    (0..KEYS).for_each(|key| cache.put(key.to_le_bytes(), describing(key, 3, 20)).unwrap());
    assert_eq!(Vec::from_iter(versions(&cache).into_values()), [3; KEYS as usize]);
}

#[test]
fn repair_keeps_the_entries_that_a_damaged_tail_has_jumped_over() {
    for policy in [Policy::Lru, Policy::None] {
        let scratch = Scratch::in_memory();
        let cache = filled(&scratch, policy);
        let before = versions(&cache);
        scratch.overwrite(8192, &1024u64.to_le_bytes());
        assert!(versions(&cache).len() < before.len());
        cache.repair().unwrap();
        assert_eq!(versions(&cache), before);
    }
}

#[test]
fn writes_after_a_damaged_tail_cost_none_of_the_entries_that_it_jumped() {
    // With garbage after them, the log is still as long as its live entries and nothing shows.
    for (tail, rewrites) in [(1024u64, 0), (1032, 0), (1024, 40), (520, 40)] {
        let scratch = Scratch::in_memory();
        let cache = scratch.create(sized(65_536, 100, Policy::None));
        (0..20u8).for_each(|key| cache.put([key], [key; 39]).unwrap());
        (0..rewrites).for_each(|_| cache.put([19], [19; 39]).unwrap());
        scratch.overwrite(8192, &tail.to_le_bytes());
        cache.put("later", "value").and_then(|()| cache.sync()).unwrap();
        assert_eq!(cache.contains([0]).unwrap(), rewrites == 0);

        cache.repair().unwrap();
        assert!((0..20u8).all(|key| cache.get([key]).unwrap().unwrap() == [key; 39]));
        assert_eq!(cache.len().unwrap(), 21);
    }
}

#[test]
fn repair_and_growth_keep_what_an_earlier_policy_allowed() {
    for (policy, percent) in [(Policy::None, 30), (Policy::Lru, 30), (Policy::Gdsf, 95)] {
        let scratch = Scratch::in_memory();
        let cache = scratch.create(sized(100_000, 100, Policy::Fifo));
        cache
            .put("small", "value")
            .and_then(|()| cache.put("large", vec![0; percent * 1000]))
            .unwrap();
        cache.set_policy(policy).and_then(|()| cache.repair()).unwrap();
        cache.resize(101_000, None).and_then(|()| cache.resize(101_000, Some(2))).unwrap();
        assert_eq!(common::keys(&cache), ["small", "large"], "{policy}");
    }
}

#[test]
fn a_put_into_an_index_full_of_garbage_is_not_dropped() {
    let scratch = Scratch::in_memory();
    let cache = scratch.create(sized(65_536, 16, Policy::None));
    scratch.overwrite(65_536, &[0x55; 4096]);
    cache.put("key", "value").unwrap();
    assert_eq!(cache.get("key").unwrap().unwrap(), b"value");
}

#[test]
fn a_damaged_removal_costs_a_full_cache_no_other_entry() {
    let scratch = Scratch::in_memory();
    let cache = scratch.create(sized(65_536, 100, Policy::None));
    let value = ringcache::Value::new("value").expiry(std::time::Duration::from_secs(3600));
    (0..100u8).for_each(|key| cache.put([key], value).unwrap());
    let removal = cache.inspect(1).unwrap().head_offset();
    cache.remove([50]).and_then(|_| cache.put("new", "")).and_then(|()| cache.sync()).unwrap();
    scratch.overwrite(removal + 24, b"x");
    assert_eq!(Cache::open(scratch.copy_of(&scratch.bytes())).unwrap().len().unwrap(), 101);
}

#[test]
fn a_resize_does_not_take_a_damaged_count_for_proof_that_the_entries_fit() {
    let scratch = Scratch::in_memory();
    let cache = scratch.create(sized(65_536, 200, Policy::None));
    (0..200u8).for_each(|key| cache.put([key], "value").unwrap());
    scratch.overwrite(8344, &8u64.to_le_bytes());
    common::refusal(cache.resize(65_536, Some(20)), |kind| matches!(kind, ErrorKind::Full));
    assert_eq!(cache.iter().unwrap().count(), 200);
}

/// A full cache in which keys were replaced by others, rebuilt after their removals were wiped.
fn with_wiped_removals(scratch: &Scratch, count: u64) -> Cache {
    let cache = scratch.create(sized(1 << 20, 100, Policy::None));
    let head = || cache.inspect(1).unwrap().head_offset();
    for key in 0..100 {
        let value = Value::new("old").expiry(Duration::from_secs(3600 + key));
        cache.put(format!("old {key}"), value).unwrap();
    }
    let start = head();
    (100 - count..100).for_each(|key| assert!(cache.remove(format!("old {key}")).unwrap()));
    let end = head();
    (0..count).for_each(|key| cache.put(format!("new {key}"), "new").unwrap());
    cache.sync().unwrap();
    scratch.overwrite(start, &vec![0; (end - start) as usize]);
    Cache::open(scratch.copy_of(&scratch.bytes())).unwrap()
}

#[test]
fn a_cache_that_damage_has_left_over_its_entry_limit_loses_nothing_later() {
    let (scratch, later) = (Scratch::in_memory(), Scratch::in_memory());
    let cache = with_wiped_removals(&scratch, 10);
    cache.repair().unwrap();
    let spare = cache.stats().unwrap().index_slots() - 100;
    let mut batch = cache.transaction();
    (0..spare).for_each(|key| batch.put(format!("batch {key}"), "").unwrap());
    (0..spare).for_each(|key| batch.remove(format!("old {key}")).unwrap());
    batch.commit().unwrap_err();

    cache.put("new 0", "newer").and_then(|()| cache.sync()).unwrap();
    let rebooted = Cache::open(later.copy_of(&std::fs::read(cache.path().unwrap()).unwrap()));
    assert_eq!(rebooted.unwrap().len().unwrap(), 110);
}

#[test]
fn entries_that_wiped_removals_bring_back_get_a_larger_index_which_every_copy_keeps() {
    let (scratch, later) = (Scratch::in_memory(), Scratch::in_memory());
    let cache = with_wiped_removals(&scratch, 70);
    let mut expected = Vec::from_iter((0..100).map(|key| format!("old {key}")));
    expected.extend((0..70).map(|key| format!("new {key}")));
    assert_eq!(common::keys(&cache), expected);

    cache.backup(&later.path).unwrap();
    assert_eq!(common::keys(&Cache::open(&later.path).unwrap()), expected);
    cache.repair().unwrap();
    assert_eq!(common::keys(&cache), expected);
    assert_sound(&cache);
    let rebooted = later.copy_of(&std::fs::read(cache.path().unwrap()).unwrap());
    assert_eq!(common::keys(&Cache::open(rebooted).unwrap()), expected);
}

const GROWN_KEYS: u64 = 600;

/// A synced cache whose index has moved, and whose ring was cut after it had lapped. Each key is at
/// version 2.
fn grown(scratch: &Scratch) -> Cache {
    let options = Cache::options().capacity(65_536).max_capacity(1 << 20).policy(Policy::None);
    let cache = scratch.create(options);
    (0..100).for_each(|_| cache.put("filler", [0; 1000]).unwrap());
    cache.remove("filler").unwrap();
    for (version, len) in [(1, 16), (2, 200)] {
        for key in 0..GROWN_KEYS {
            cache.put(key.to_le_bytes(), describing(key, version, len)).unwrap();
        }
    }
    cache.sync().unwrap();
    let bytes = scratch.bytes();
    let layout = spec::File::new(&bytes).layout;
    assert!(layout.ring.len() > 1 && layout.index.offset > spec::SECTION, "{layout:?}");
    assert!(
        spec::LAYOUTS.iter().all(|&at| spec::Layout::parse(&bytes[at..]).as_ref() == Some(&layout))
    );
    cache
}

/// How many of the keys of [`grown`] are there. It panics on any value but the newest.
fn count_grown(cache: &Cache) -> u64 {
    let version = |key: u64| Some(version_of(key, &cache.get(key.to_le_bytes()).unwrap()?));
    let versions = Vec::from_iter((0..GROWN_KEYS).filter_map(version));
    assert!(versions.iter().all(|&it| it == 2), "an overwritten value is back");
    versions.len() as u64
}

/// Damages the header of a grown file, and uses it both as a copy and as the live file.
fn assert_survives(damage: impl Fn(&mut [u8]), loses_nothing: bool) {
    let scratch = Scratch::in_memory();
    drop(grown(&scratch));
    let mut bytes = scratch.bytes();
    damage(&mut bytes[..spec::SECTION]);
    scratch.overwrite(0, &bytes[..spec::SECTION]);
    for path in [scratch.copy_of(&bytes), scratch.path.clone()] {
        let readable = count_grown(&Cache::open_read_only(&path).unwrap());
        let cache = Cache::open(&path).unwrap();
        let found = count_grown(&cache);
        if loses_nothing {
            assert_eq!([readable, found], [GROWN_KEYS; 2]);
            // Growing again writes the layouts afresh.
            cache.resize(300_000, None).unwrap();
            assert_eq!(count_grown(&cache), GROWN_KEYS);
        } else if let Err(error) = cache.put("large", [0; 100_000]) {
            // Until a repair, damaged words can make the cache look full or a sync seem to have failed.
            assert!(matches!(error.kind(), ErrorKind::Full | ErrorKind::SyncFailed(_)), "{error}");
        }
        count_grown(&cache);
        cache.repair().unwrap();
        assert_sound(&cache);
        let repaired = count_grown(&cache);
        assert!(repaired == GROWN_KEYS || !loses_nothing, "{repaired} keys are left");
    }
}

/// Flips one byte in each `stride` of the header's parts that are in use.
fn flip_bytes_of_a_grown_header(stride: usize) {
    let mut random = fastrand::Rng::with_seed(seed());
    let blocks = [0, 61_440, 4096, 24_576].map(|at| (at..at + 128, true));
    let layouts = spec::LAYOUTS.map(|at| (at..at + 256, true));
    for (part, has_spare) in blocks.into_iter().chain(layouts).chain([(8192..8872, false)]) {
        for start in part.step_by(stride) {
            let offset = start + random.usize(..stride);
            let bits = if random.bool() { 1 << random.u8(..8) } else { 0xff };
            println!("{offset} is flipped by {bits}");
            assert_survives(|header| header[offset] ^= bits, has_spare);
        }
    }
}

#[test]
fn a_flipped_byte_in_any_word_of_a_grown_header_gives_no_wrong_value() {
    flip_bytes_of_a_grown_header(8);
}

#[test]
#[ignore = "slow"]
fn any_flipped_byte_of_a_grown_header_gives_no_wrong_value() {
    flip_bytes_of_a_grown_header(1);
}

#[test]
fn any_zeroed_page_of_a_grown_header_but_the_shared_words_loses_nothing() {
    for page in (0..spec::SECTION).step_by(4096) {
        println!("page {page}");
        assert_survives(|header| header[page..page + 4096].fill(0), page != 8192);
    }
}

#[test]
fn a_grown_file_needs_one_copy_of_its_layout_and_is_refused_with_none() {
    for kept in spec::LAYOUTS {
        let others = spec::LAYOUTS.into_iter().filter(|&at| at != kept);
        assert_survives(|header| others.clone().for_each(|at| header[at] ^= 1), true);
    }
    let scratch = Scratch::in_memory();
    drop(grown(&scratch));
    let mut bytes = scratch.bytes();
    spec::LAYOUTS.into_iter().for_each(|at| bytes[at] ^= 1);
    scratch.overwrite(0, &bytes);
    for path in [scratch.copy_of(&bytes), scratch.path.clone()] {
        for opened in [Cache::open_read_only(&path), Cache::open(&path)] {
            common::refusal(opened, |kind| matches!(kind, ErrorKind::HeaderDamaged));
        }
    }
}

#[test]
fn a_grown_file_that_is_cut_short_of_its_synced_entries_is_refused() {
    let scratch = Scratch::in_memory();
    let cache = grown(&scratch);
    cache.resize(600_000, None).unwrap();
    cache.put("large", [1; 140_000]).and_then(|()| cache.sync()).unwrap();
    let bytes = scratch.bytes();
    let file = spec::File::new(&bytes);
    let needed = (file.mark()[1]..file.mark()[2]).step_by(8).map(|at| file.offset(at)).max();
    for len in (spec::SECTION..needed.unwrap()).step_by(spec::SECTION / 2) {
        println!("{len} of {} bytes", bytes.len());
        let path = scratch.copy_of(&bytes[..len]);
        for opened in [Cache::open_read_only(&path), Cache::open(&path)] {
            common::refusal(opened, |kind| matches!(kind, ErrorKind::Truncated { .. }));
        }
    }
}

#[test]
fn a_grown_file_that_is_cut_short_of_unsynced_growth_keeps_its_synced_entries() {
    let scratch = Scratch::in_memory();
    let cache = grown(&scratch);
    // A ring that is too full for a cut in its free space syncs as it grows.
    cache.resize(400_000, None).and_then(|()| cache.sync()).unwrap();
    let len = scratch.bytes().len();
    cache.resize(600_000, None).unwrap();
    let path = scratch.copy_of(&scratch.bytes()[..len]);
    assert_eq!(count_grown(&Cache::open_read_only(&path).unwrap()), GROWN_KEYS);
    let cache = Cache::open(&path).unwrap();
    assert_eq!(count_grown(&cache), GROWN_KEYS);
    assert_sound(&cache);
}

#[test]
fn a_slot_that_has_lost_its_bit_for_several_values_is_visited_once() {
    use std::os::unix::fs::FileExt;

    const SEVERAL: u64 = 1 << 24;
    let scratch = Scratch::new();
    let cache = scratch.create(Cache::options().capacity(4096));
    cache.put("key", "older").and_then(|()| cache.append("key", "newer")).unwrap();

    let (bytes, file) = (std::fs::read(&scratch.path).unwrap(), cache.inspect(1).unwrap());
    let slots = (file.index_offset()..file.ring_offset()).step_by(8).map(|offset| {
        (u64::from_le_bytes(*bytes[offset as usize..].first_chunk().unwrap()), offset)
    });
    let (older, offset) = slots.filter(|(slot, _)| slot & SEVERAL != 0).min().unwrap();
    let file = std::fs::File::options().write(true).open(&scratch.path).unwrap();
    file.write_all_at(&(older & !SEVERAL).to_le_bytes(), offset).unwrap();
    assert_eq!(cache.iter().unwrap().take(10).count(), 2);
}
