//! A disk's cache and its origin, cut together.

use ringcache::disk::{Disk, DiskOptions};
use ringcache::{Autosync, Cache, Policy};

use crate::common::{Scratch, assert_sound, describing, effort, seed, sized, version_of};
use crate::disk;

/// More than the cache holds, so that writers have to write back.
const BLOCKS: usize = 200;
/// One sector, since the origin tears a larger block.
const BLOCK_LEN: usize = 512;

/// With these, all write-back and all syncs happen in the caller's thread.
fn options() -> DiskOptions {
    let options = Disk::options().block_size(BLOCK_LEN as u32).watermarks(100, 100);
    options.max_in_flight(4).autosync(Autosync::Off)
}

fn versions(content: &[u8]) -> Vec<u64> {
    content.chunks(BLOCK_LEN).zip(0..).map(|(block, number)| version_of(number, block)).collect()
}

/// Reboots from a cut. No block may be older than in `flushed`, or than the origin has it.
fn judge(scratch: &Scratch, [image, origin]: &[Vec<u8>; 2], flushed: &[u64]) {
    let path = scratch.directory.path().join("cut");
    std::fs::write(&path, origin).unwrap();
    let cache = Cache::open(scratch.copy_of(image)).unwrap();
    assert_sound(&cache);
    let rebooted = options().origin_moved(true).max_in_flight(BLOCKS).open(cache, &path).unwrap();

    let mut content = vec![0; origin.len()];
    rebooted.read_at(&mut content, 0).unwrap();
    let (served, stored) = (versions(&content), versions(origin));
    for number in 0..BLOCKS {
        let (served, flushed, stored) = (served[number], flushed[number], stored[number]);
        assert!(
            served >= flushed.max(stored),
            "block {number} is at version {served}, but {flushed} was flushed and the origin has {stored}"
        );
    }
    rebooted.write_back().unwrap();
    assert_eq!(versions(&std::fs::read(&path).unwrap()), served);
}

#[test]
fn no_cut_of_cache_and_origin_brings_back_an_older_block() {
    let (mut random, scratch) = (fastrand::Rng::with_seed(seed()), Scratch::in_memory());
    let block = |number: usize, version| describing(number as u64, version, BLOCK_LEN);
    let origin = scratch.directory.path().canonicalize().unwrap().join("origin");
    std::fs::write(&origin, Vec::from_iter((0..BLOCKS).flat_map(|it| block(it, 0)))).unwrap();
    let device = options().open(scratch.create(sized(65_536, 200, Policy::Fifo)), &origin).unwrap();
    disk::attach(&scratch.path, random.u64(..));
    disk::with(|disk| disk.origin = Some(Box::new(disk::Disk::new(&origin, random.u64(..)))));
    let take_cuts = || {
        disk::with(|disk| {
            disk.collect_cut();
            std::mem::take(&mut disk.cuts_with_origin)
        })
    };

    let (mut written, mut flushed, mut forced_write_backs) = ([0; BLOCKS], [0; BLOCKS], 0);
    for version in 1..=effort(400) as u64 {
        // A few blocks are rewritten while the cache still has their last version.
        let number = if random.u8(..3) == 0 { random.usize(..4) } else { random.usize(..BLOCKS) };
        disk::take_synced_files();
        device.write_at(&block(number, version), (number * BLOCK_LEN) as u64).unwrap();
        written[number] = version;
        forced_write_backs += usize::from(disk::take_synced_files().contains(&origin));

        // Long runs with no `write_back` fill the cache with dirty blocks.
        let flush = if version % 400 > 300 && version % 10 == 0 {
            Some(device.write_back())
        } else {
            (random.u8(..20) == 0).then(|| device.sync())
        };
        // Only the last cut comes after the flush has returned.
        let mut cuts = take_cuts();
        let last = cuts.pop().unwrap();
        cuts.iter().for_each(|cut| judge(&scratch, cut, &flushed));
        if flush.transpose().unwrap().is_some() {
            flushed = written;
        }
        judge(&scratch, &last, &flushed);
    }
    assert!(forced_write_backs > 0);
}
