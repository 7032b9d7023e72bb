//! What a sync writes, when it runs, and what follows a failure.

use std::time::Duration;

use ringcache::{Autosync, Cache, ErrorKind, Policy};

use crate::common::{self, Scratch, keys, refusal, seed, sized};
use crate::disk;

fn is_failed_sync(kind: &ErrorKind) -> bool {
    matches!(kind, ErrorKind::SyncFailed(_))
}

#[test]
fn a_failed_sync_is_reported_by_every_later_one_until_repair() {
    let scratch = Scratch::in_memory();
    let cache = scratch.create(sized(65_536, 16, Policy::Lru));
    disk::attach(&scratch.path, seed());
    cache.put("key", "value").unwrap();
    disk::with(|disk| disk.fail_after = Some(0));

    assert!(refusal(cache.sync(), is_failed_sync).contains("Input/output error"));
    refusal(cache.sync(), is_failed_sync);
    refusal(Cache::open(&scratch.path).unwrap().checkpoint(), is_failed_sync);
    assert!(!cache.check().unwrap().is_sound());

    cache.repair().unwrap();
    cache.sync().unwrap();
    assert_eq!(keys(&cache), ["key"]);
}

/// Whether each of a hundred cuts leaves the key.
fn always_survives(scratch: &Scratch, key: &str) -> bool {
    disk::with(disk::Disk::observe);
    (0..100).all(|_| {
        let image = disk::with(disk::Disk::cut);
        Cache::open_read_only(scratch.copy_of(&image)).unwrap().contains(key).unwrap()
    })
}

#[test]
fn autosync_makes_writes_durable_when_it_says() {
    let by_count = Autosync::After { writes: 3, interval: Duration::from_secs(3600) };
    for (autosync, expected) in [
        (Autosync::Off, [false, false, false]),
        (Autosync::EveryWrite, [true, true, true]),
        (by_count, [false, false, true]),
    ] {
        let scratch = Scratch::in_memory();
        let cache = scratch.create(sized(65_536, 16, Policy::Lru).autosync(autosync));
        disk::attach(&scratch.path, seed());
        let durable = ["a", "b", "c"].map(|key| {
            cache.put(key, "value").unwrap();
            always_survives(&scratch, key)
        });
        assert_eq!(durable, expected, "{autosync:?}");

        cache.put("last", "value").unwrap();
        drop(cache);
        assert_eq!(always_survives(&scratch, "last"), autosync != Autosync::Off);
    }
}

#[test]
fn close_makes_autosyncs_last_sync_or_says_why_it_cannot() {
    let scratch = Scratch::in_memory();
    let autosync = Autosync::After { writes: 1000, interval: Duration::from_secs(3600) };
    let cache = scratch.create(sized(65_536, 16, Policy::Lru).autosync(autosync));
    disk::attach(&scratch.path, seed());
    cache.put("key", "value").unwrap();
    let guard = cache.lock().unwrap();
    cache.clone().close().unwrap_err();
    drop(guard);
    assert!(!always_survives(&scratch, "key"));
    cache.clone().close().unwrap();
    assert!(always_survives(&scratch, "key"));
}

#[test]
fn autosync_by_time_reaches_a_writer_that_has_gone_idle() {
    let scratch = Scratch::in_memory();
    let autosync = Autosync::After { writes: 1000, interval: Duration::from_millis(20) };
    let cache = scratch.create(sized(65_536, 16, Policy::Lru).autosync(autosync));
    let write_and_idle = || {
        cache.put("key", "value").unwrap();
        common::eventually(|| cache.inspect(1).unwrap().unsynced_bytes() == 0);
    };
    write_and_idle();
    common::process::spawn(write_and_idle).join();
    write_and_idle();
}

#[test]
fn a_failure_in_the_part_of_a_long_sync_that_holds_no_lock_is_kept_too() {
    let scratch = Scratch::in_memory();
    let cache = scratch.create(sized(2 << 20, 16, Policy::Fifo));
    disk::attach(&scratch.path, seed());
    cache.put("key", vec![7; 3 << 19]).unwrap();
    disk::with(|disk| disk.fail_after = Some(0));
    refusal(cache.sync(), is_failed_sync);
    refusal(cache.sync(), is_failed_sync);
}

#[test]
fn syncs_that_skip_the_header_leave_the_mark_on_disk_alone() {
    let scratch = Scratch::in_memory();
    let cache = scratch.create(sized(65_536, 16, Policy::Lru).autosync(Autosync::EveryWrite));
    let marks = || [4096, 24_576].map(|offset| scratch.bytes()[offset..][..128].to_vec());
    cache.put("first", "value").unwrap();
    let (before, flushes) = (marks(), disk::msync_calls());
    ["a", "b", "c"].iter().for_each(|key| cache.put(key, "value").unwrap());

    assert_eq!(disk::msync_calls() - flushes, 3);
    assert_eq!(marks().iter().zip(&before).filter(|(now, then)| now == then).count(), 1);
}

#[test]
fn the_name_is_synced_by_its_creator_or_else_by_the_next_sync() {
    const NAME_UNSYNCED: u64 = 8768;
    let scratch = Scratch::in_memory();
    let synced_the_name = || disk::take_synced_files().contains(&scratch.directory.path().into());
    let cache = scratch.create(sized(65_536, 16, Policy::Lru));
    assert!(synced_the_name());
    cache.sync().unwrap();
    assert!(!synced_the_name());

    // As a creator leaves it who is killed just after naming the file.
    scratch.overwrite(NAME_UNSYNCED, &[1]);
    cache.sync().unwrap();
    assert!(synced_the_name());
}

#[test]
fn a_copy_of_a_checkpoint_is_synced_whole_before_its_mark_is_believed() {
    let scratch = Scratch::in_memory();
    scratch.create(sized(65_536, 16, Policy::Lru)).checkpoint().unwrap();
    let copy = scratch.copy_of(&scratch.bytes());
    assert_eq!(Cache::open(&copy).unwrap().stats().unwrap().recoveries(), 0);
    assert!(disk::take_synced_files().contains(&copy));
}

#[test]
fn a_file_whose_rebuild_cannot_sync_still_opens_and_is_repaired() {
    for syncs_that_succeed in [0, 1] {
        let scratch = Scratch::in_memory();
        scratch.create(sized(65_536, 16, Policy::None)).put("key", "value").unwrap();
        let copy = scratch.copy_of(&scratch.bytes());
        disk::attach(&copy, seed());
        disk::with(|disk| disk.fail_after = Some(syncs_that_succeed));
        refusal(Cache::open(&copy).unwrap().sync(), is_failed_sync);

        let cache = Cache::open(&copy).unwrap();
        assert_eq!(cache.stats().unwrap().recoveries(), 1);
        cache.repair().and_then(|()| cache.sync()).unwrap();
        assert_eq!(keys(&cache), ["key"]);
    }
}

#[test]
fn a_durable_put_takes_one_flush_even_while_the_ring_is_being_compacted() {
    let (scratch, mut random) = (Scratch::in_memory(), fastrand::Rng::with_seed(seed()));
    let cache = scratch.create(sized(1 << 20, 10_000, Policy::Lru));
    let mut overwrite = || cache.put(random.u64(..5000).to_le_bytes(), [0; 100]).unwrap();
    (0..20_000).for_each(|_| overwrite());
    let (copied, flushes) = (cache.stats().unwrap().copied_bytes(), disk::msync_calls());
    for _ in 0..1000 {
        overwrite();
        cache.sync().unwrap();
    }
    assert!(cache.stats().unwrap().copied_bytes() > copied);
    assert!((1000..1100).contains(&(disk::msync_calls() - flushes)));
}

#[test]
fn no_one_bad_sector_takes_both_marks() {
    let scratch = Scratch::in_memory();
    let cache = scratch.create(sized(65_536, 16, Policy::None));
    cache.put("key", "value").and_then(|()| cache.sync()).unwrap();
    for sector in 0..4 {
        let mut image = scratch.bytes();
        // The shared words go too, so that only a mark can lead to the entry.
        image[8192..12_288].fill(0);
        image[sector << 14..][..1 << 14].fill(0);
        let rebooted = Cache::open(scratch.copy_of(&image)).unwrap();
        assert_eq!(keys(&rebooted), ["key"]);
    }
}
