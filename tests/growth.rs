//! A cache that starts small and grows, and gives the disk back.

mod common;

use std::os::unix::fs::MetadataExt;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::thread;
use std::time::Duration;

use common::{Scratch, assert_sound, describing, refusal, seed, text, version_of};
use ringcache::{Cache, ErrorKind, EvictionReason, Options, Policy, Value};

const MIB: u64 = 1 << 20;

fn growing(limit: u64) -> Options {
    Cache::options().max_capacity(limit)
}

fn disk_bytes(cache: &Cache) -> u64 {
    cache.path().unwrap().metadata().unwrap().blocks() * 512
}

fn evictions(cache: &Cache) -> u64 {
    let stats = cache.stats().unwrap();
    stats.evictions(EvictionReason::Space) + stats.evictions(EvictionReason::Entries)
}

fn fill(cache: &Cache, keys: std::ops::Range<u64>, len: usize) {
    keys.for_each(|key| cache.put(key.to_le_bytes(), describing(key, 1, len)).unwrap());
}

fn assert_holds(cache: &Cache, keys: std::ops::Range<u64>) {
    for key in keys {
        version_of(key, &cache.get(key.to_le_bytes()).unwrap().unwrap());
    }
    assert_sound(cache);
}

#[test]
fn below_its_limit_it_evicts_nothing_and_takes_about_four_times_its_entries() {
    for (&policy, len) in Policy::ALL.iter().flat_map(|it| [(it, 16), (it, 3000)]) {
        let scratch = Scratch::in_memory();
        let cache = scratch.create(growing(1 << 40).policy(policy));
        assert!(disk_bytes(&cache) <= 2 * MIB);
        let keys = 4 * MIB / (len as u64 + 32);
        for start in (0..keys).step_by(100) {
            fill(&cache, start..start + 100, len);
            let live = cache.stats().unwrap().live_bytes();
            assert!(disk_bytes(&cache) <= (live * 5).max(2 * MIB), "{policy}, {len}, {live}");
        }
        assert_holds(&cache, 0..keys);
        assert_eq!(evictions(&cache), 0);
    }
}

#[test]
fn garbage_and_expired_entries_neither_grow_it_nor_evict_anything() {
    for &policy in Policy::ALL {
        let scratch = Scratch::in_memory();
        let cache = scratch.create(growing(1 << 30).policy(policy));
        fill(&cache, 0..100, 1000);
        (0..300).for_each(|_| cache.put("rewritten", [0; 100_000]).unwrap());
        let expired = || Value::new([0; 1000]).expiry(Duration::ZERO);
        (0..20_000).for_each(|key| cache.put(key.to_string(), expired()).unwrap());
        assert!(disk_bytes(&cache) <= 2 * MIB, "{policy}");
        assert_holds(&cache, 0..100);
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
fn clear_and_shrink_give_the_disk_back() {
    let endings: [fn(&Cache); 3] = [
        |cache| cache.clear().unwrap(),
        |cache| cache.lock().unwrap().clear().unwrap(),
        |cache| {
            (100..5000u64).for_each(|key| assert!(cache.remove(key.to_le_bytes()).unwrap()));
            cache.shrink().unwrap();
            assert_holds(cache, 0..100);
        },
    ];
    for ending in endings {
        let scratch = Scratch::in_memory();
        let cache = scratch.create(growing(1 << 30));
        fill(&cache, 0..5000, 1000);
        ending(&cache);
        assert!(disk_bytes(&cache) <= 2 * MIB);
    }
}

#[test]
fn a_large_file_is_let_go_once_its_last_user_has_followed_to_the_next() {
    let scratch = Scratch::new();
    let cache = Cache::options().capacity(64 * MIB).sparse(true).create(&scratch.path).unwrap();
    let late = Cache::open(&scratch.path).unwrap();
    let old = format!(" {} ", scratch.path.metadata().unwrap().ino());
    let is_mapped = || std::fs::read_to_string("/proc/self/maps").unwrap().contains(&old);
    // Held open, so that no other test's file gets its number.
    let _old = std::fs::File::open(&scratch.path).unwrap();
    cache.resize(128 * MIB, None).unwrap();
    assert!(is_mapped());
    late.put("key", "value").unwrap();
    common::eventually(|| !is_mapped());
}

#[test]
fn shrink_gives_back_the_garbage_of_a_sparse_cache() {
    let scratch = Scratch::in_memory();
    let cache = scratch.create(Cache::options().capacity(16 * MIB).max_entries(100).sparse(true));
    (0..200).for_each(|_| fill(&cache, 0..1, 100_000));
    cache.shrink().unwrap();
    assert!(disk_bytes(&cache) < MIB && cache.stats().unwrap().capacity() == 16 * MIB);
    assert_holds(&cache, 0..1);
}

#[test]
fn a_guard_keeps_other_writers_out_across_growth() {
    let scratch = Scratch::in_memory();
    let cache = scratch.create(growing(1 << 30));
    let (other, stop) = (Cache::open(cache.path().unwrap()).unwrap(), AtomicBool::new(false));
    thread::scope(|scope| {
        scope.spawn(|| {
            while !stop.load(SeqCst) {
                other.increment("counter", 1).unwrap();
            }
        });
        common::eventually(|| cache.contains("counter").unwrap());
        let mut guard = cache.lock().unwrap();
        let before = guard.get("counter").unwrap().unwrap().to_vec();
        (0..3000u32).for_each(|key| guard.put(key.to_le_bytes(), [0; 3000]).unwrap());
        stop.store(true, SeqCst);
        assert_eq!(guard.get("counter").unwrap().unwrap(), before);
        refusal(cache.put("own", ""), |it| matches!(it, ErrorKind::Deadlock));
    });
}

#[test]
fn writers_that_race_through_many_growths_lose_nothing() {
    let (scratch, seed) = (Scratch::in_memory(), seed());
    let cache = scratch.create(growing(1 << 30));
    let work = |writer: u64| {
        let cache = Cache::open(cache.path().unwrap()).unwrap();
        let (mut random, mut versions) =
            (fastrand::Rng::with_seed(seed ^ writer), vec![None; 8000]);
        for version in 0..20_000 {
            let number = random.usize(..versions.len());
            let key = writer << 32 | number as u64;
            versions[number] = (random.u8(..8) > 0).then_some(version);
            match versions[number] {
                Some(_) => cache.put(key.to_le_bytes(), describing(key, version, 1000)).unwrap(),
                None => drop(cache.remove(key.to_le_bytes()).unwrap()),
            }
        }
        versions
    };
    let work = &work;
    let outcomes = thread::scope(|scope| {
        [0, 1, 2, 3].map(|writer| scope.spawn(move || work(writer))).map(|it| it.join().unwrap())
    });
    for (writer, versions) in (0u64..).zip(outcomes) {
        for (key, version) in (writer << 32..).zip(versions) {
            let value = cache.get(key.to_le_bytes()).unwrap();
            assert_eq!(value.map(|value| version_of(key, &value)), version);
        }
    }
    assert_sound(&cache);
}

#[test]
fn an_iterator_goes_on_in_the_file_that_it_began_in() {
    let scratch = Scratch::in_memory();
    let cache = scratch.create(growing(1 << 30));
    fill(&cache, 0..100, 100);
    let mut entries = cache.iter().unwrap();
    entries.next().unwrap().unwrap();
    fill(&cache, 100..5000, 1000);
    assert!(entries.filter(|entry| entry.as_ref().unwrap().value().len() < 1000).count() == 99);
}

#[test]
fn a_plain_copy_of_an_idle_cache_that_was_never_synced_has_all_its_entries() {
    let scratch = Scratch::in_memory();
    let cache = scratch.create(growing(1 << 30));
    fill(&cache, 0..3000, 1000);
    assert_holds(&Cache::open(scratch.copy_of(&scratch.bytes())).unwrap(), 0..3000);
}

#[test]
fn a_cache_with_no_path_cannot_be_made_to_grow() {
    let made = growing(1 << 30).create_volatile(std::env::temp_dir());
    assert!(refusal(made, |it| matches!(it, ErrorKind::Unsupported(_))).contains("no path"));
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
fn a_transaction_that_only_overwrites_does_not_count_as_new_entries() {
    for keys in [1500u64, 2000, 2500, 3000, 3500] {
        let scratch = Scratch::in_memory();
        let cache = scratch.create(growing(1 << 30));
        for _ in 0..3 {
            let mut batch = cache.transaction();
            (0..keys).for_each(|key| batch.put(key.to_le_bytes(), [0; 1000]).unwrap());
            batch.commit().unwrap();
        }
        assert!(disk_bytes(&cache) < cache.stats().unwrap().live_bytes() * 9 / 2, "{keys}");
    }
}

#[test]
fn growth_does_not_undo_a_restore() {
    let writes: [fn(&Cache); 2] = [
        |cache| cache.put("large", vec![0; 2 * MIB as usize]).unwrap(),
        |cache| drop(cache.lock().unwrap().put("large", vec![0; 2 * MIB as usize])),
    ];
    for write in writes {
        let scratch = Scratch::in_memory();
        let (cache, backup) =
            (scratch.create(growing(1 << 30)), scratch.path.with_extension("old"));
        cache.put("state", "good").and_then(|()| cache.backup(&backup)).unwrap();
        cache.put("state", "bad").unwrap();
        std::fs::rename(backup, &scratch.path).unwrap();
        write(&cache);
        assert_eq!(text(&cache, "state").unwrap(), "good");
    }
}

#[test]
#[ignore = "needs root"]
fn another_user_who_shares_the_cache_can_grow_it() {
    use nix::unistd::{Gid, Uid, setgid, setuid};
    use std::os::unix::fs::{PermissionsExt, chown};
    for (mode, group) in [(0o660, 5000), (0o666, 5002)] {
        let scratch = Scratch::in_memory();
        std::fs::set_permissions(&scratch.directory, PermissionsExt::from_mode(0o777)).unwrap();
        drop(scratch.create(growing(1 << 30).mode(mode)));
        chown(&scratch.path, Some(5001), Some(5000)).unwrap();
        common::process::spawn(|| {
            setgid(Gid::from_raw(group)).and_then(|()| setuid(Uid::from_raw(5002))).unwrap();
            let cache = Cache::open(&scratch.path).unwrap();
            fill(&cache, 0..3000, 1000);
            assert_holds(&cache, 0..3000);
        })
        .join();
        let grown = scratch.path.metadata().unwrap();
        assert_eq!((grown.mode() & 0o777, grown.gid()), (mode, group));
    }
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
fn a_peek_is_no_get_and_tells_of_the_file_that_it_read() {
    use std::os::unix::fs::MetadataExt;
    let scratch = Scratch::new();
    let cache = scratch.create(Cache::options().max_capacity(64 << 20));
    cache.put("key", "value").unwrap();
    let (inode, reader) = (scratch.path.metadata().unwrap().ino(), cache.peek("key").unwrap());
    cache.put("large", vec![0; 4 << 20]).unwrap();
    assert_eq!(reader.unwrap().file_metadata().ino(), inode);
    assert_ne!(cache.lock().unwrap().file_metadata().unwrap().ino(), inode);
    assert_eq!((cache.stats().unwrap().gets(), cache.value_count("key").unwrap()), (0, 1));
}
