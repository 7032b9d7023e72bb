//! Writes that only the cache has.

use ringcache::backing::{Backed, Mode};
use ringcache::{Autosync, Cache, Policy};

use crate::common::{self, Scratch, assert_sound, effort, seed, sized};
use crate::disk;

/// A cut now, and those during the syncs since the last call.
fn cuts() -> Vec<Vec<u8>> {
    disk::with(|disk| {
        disk.observe();
        [vec![disk.cut()], std::mem::take(&mut disk.cuts_during_syncs)].concat()
    })
}

#[test]
fn synced_dirty_entries_survive_any_cut_while_clean_ones_lap_the_ring() {
    let mut random = fastrand::Rng::with_seed(seed());
    for policy in [Policy::Fifo, Policy::Lru, Policy::Lfu, Policy::Gdsf] {
        let scratch = Scratch::in_memory();
        let cache = scratch.create(sized(65_536, 100, policy));
        disk::attach(&scratch.path, random.u64(..));
        let options = Backed::options(Mode::WriteBack).autosync(Autosync::Off);
        let backed = options.attach(cache.clone(), common::volatile(Cache::options())).unwrap();
        (0..8u8).for_each(|key| backed.put([key], [key; 900]).unwrap());
        cache.sync().unwrap();
        disk::with(|disk| disk.cuts_during_syncs.clear());

        for _ in 0..effort(150) {
            cache.put([9, random.u8(..)], vec![0; random.usize(..3000)]).unwrap();
            for image in cuts() {
                let recovered = Cache::open(scratch.copy_of(&image)).unwrap();
                assert!((0..8u8).all(|key| recovered.get([key]).unwrap().unwrap() == [key; 900]));
                assert_eq!(recovered.stats().unwrap().dirty_entries(), 8);
                assert_sound(&recovered);
            }
        }
        assert!(cache.stats().unwrap().laps() >= 2);
    }
}

#[test]
#[cfg(feature = "disk")]
fn flushed_blocks_survive_any_cut_of_both_cache_and_origin() {
    use common::{describing, version_of};
    use ringcache::disk::Disk;
    const BLOCKS: usize = 200;
    const BLOCK_LEN: usize = 512;

    let (mut random, scratch) = (fastrand::Rng::with_seed(seed()), Scratch::in_memory());
    let block = |number: usize, version| describing(number as u64, version, BLOCK_LEN);
    let [origin, cut_origin] = ["origin", "cut"].map(|name| scratch.directory.path().join(name));
    let mut synced_origin = Vec::from_iter((0..BLOCKS).flat_map(|number| block(number, 0)));
    [&origin, &cut_origin].iter().for_each(|path| std::fs::write(path, &synced_origin).unwrap());
    // With these settings, all write-back and all syncs happen in this thread.
    let options = Disk::options().block_size(BLOCK_LEN as u32).watermarks(100, 100);
    let options = options.max_in_flight(4).autosync(Autosync::Off);
    let device = options.open(scratch.create(sized(65_536, 200, Policy::Fifo)), &origin).unwrap();
    disk::attach(&scratch.path, random.u64(..));

    let (mut written, mut flushed) = ([0; BLOCKS], [0; BLOCKS]);
    for version in 1..=effort(400) as u64 {
        let number = random.usize(..BLOCKS);
        device.write_at(&block(number, version), (number * BLOCK_LEN) as u64).unwrap();
        written[number] = version;
        let current_origin = std::fs::read(&origin).unwrap();
        if disk::take_synced_files().contains(&origin) {
            synced_origin.clone_from(&current_origin);
        }
        for image in cuts() {
            let left = if random.bool() { &synced_origin } else { &current_origin };
            std::fs::write(&cut_origin, left).unwrap();
            let cache = Cache::open(scratch.copy_of(&image)).unwrap();
            let rebooted = options.clone().origin_moved(true).open(cache, &cut_origin).unwrap();
            let mut content = vec![0; BLOCKS * BLOCK_LEN];
            rebooted.read_at(&mut content, 0).unwrap();
            for (number, bytes) in content.chunks(BLOCK_LEN).enumerate() {
                let found = version_of(number as u64, bytes);
                assert!((flushed[number]..=written[number]).contains(&found), "block {number}");
            }
        }
        if random.u8(..10) == 0 {
            device.sync().unwrap();
            disk::with(|disk| disk.cuts_during_syncs.clear());
            flushed = written;
        }
    }
    assert!(synced_origin.chunks(BLOCK_LEN).zip(0..).any(|(bytes, n)| version_of(n, bytes) > 0));
}

#[test]
fn no_cut_makes_the_cache_forget_a_lost_write() {
    let (scratch, store) = (Scratch::in_memory(), common::volatile(Cache::options()));
    let options = Backed::options(Mode::WriteBack).autosync(Autosync::Off);
    let cache = scratch.create(sized(20_000, 100, Policy::Fifo));
    store.put("a", "stale").unwrap();
    options.attach(cache.clone(), store.clone()).unwrap().put("a", "fresh").unwrap();
    cache.sync().unwrap();
    scratch.overwrite(cache.metadata("a").unwrap().unwrap().file_offset() + 34, b"!");
    disk::attach(&scratch.path, seed());

    (0..30).for_each(|_| cache.put("filler", [0; 1000]).unwrap());
    assert_eq!(cache.stats().unwrap().dirty_entries(), 0);
    for image in (0..100).flat_map(|_| cuts()) {
        let rebooted = Cache::open(scratch.copy_of(&image)).unwrap();
        let result = options.attach(rebooted, store.clone()).unwrap().get("a");
        common::refusal(result, |kind| matches!(kind, ringcache::ErrorKind::Damaged(_)));
    }
}
