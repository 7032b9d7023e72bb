use std::thread;

use ringcache::disk::{Disk, DiskError};
use ringcache::{ErrorKind, Policy};

use crate::common::{assert_sound, effort, eventually, process, refusal};
use crate::rig::{Rig, content};

#[test]
fn random_reads_and_writes_match_a_byte_array_at_every_block_size_and_policy() {
    let policies = [Policy::Fifo, Policy::Lru, Policy::Lfu, Policy::Gdsf];
    for (block_size, policy) in [512, 1024, 2048, 4096].into_iter().zip(policies) {
        let mut rig = Rig::new(96 << 10, 400_123);
        rig.cache().set_policy(policy).unwrap();
        let options = Disk::options().block_size(block_size);
        for _ in 0..effort(4) {
            let disk = options.open(rig.cache(), rig.path("origin")).unwrap();
            for _ in 0..150 {
                let (offset, len) = rig.stretch();
                rig.write(&disk, offset, len);
                let (offset, len) = rig.stretch();
                let mut read = vec![0; len];
                disk.read_at(&mut read, offset as u64).unwrap();
                assert!(read == rig.model[offset..][..len], "{len} bytes at {offset}");
            }
            rig.assert_holds(&content(&disk));
        }
        rig.open().drain().unwrap();
        rig.assert_holds(&rig.origin());
        assert_sound(&rig.cache());
    }
}

#[test]
fn a_flush_leaves_the_origin_alone_and_reads_are_not_cached() {
    let mut rig = Rig::new(1 << 20, 50_000);
    let (before, disk) = (rig.origin(), rig.open());
    rig.write(&disk, 4000, 200);
    rig.write(&disk, 49_999, 1);
    disk.sync().unwrap();
    rig.assert_holds(&content(&disk));
    assert!(rig.origin() == before);
    assert_eq!((disk.status().unwrap().dirty_entries(), rig.cache().len().unwrap()), (3, 3));

    disk.write_back().unwrap();
    rig.assert_holds(&rig.origin());
    assert_eq!(disk.status().unwrap().dirty_entries(), 0);
}

#[test]
fn the_smallest_cache_that_is_accepted_works() {
    let too_small = Rig::new(16 << 10, 100_000);
    let opened = Disk::open(too_small.cache(), too_small.path("origin"));
    let message = refusal(opened, |kind| matches!(kind, ErrorKind::OutOfRange { .. }));
    assert!(message.contains("use a larger capacity"), "{message}");

    let mut rig = Rig::new(4 * (4096 + 8), 100_000);
    let disk = rig.open();
    rig.write(&disk, 0, 100_000);
    rig.assert_holds(&content(&disk));
}

#[test]
fn a_request_past_the_end_changes_nothing() {
    let rig = Rig::new(1 << 20, 5000);
    let disk = rig.open();
    let is_beyond = |kind: &ErrorKind| matches!(kind, ErrorKind::Disk(DiskError::BeyondEnd { .. }));
    for offset in [4991, 5000, u64::MAX] {
        refusal(disk.write_at(&[1; 10], offset), is_beyond);
        refusal(disk.read_at(&mut [0; 10], offset), is_beyond);
    }
    disk.drain().unwrap();
    rig.assert_holds(&rig.origin());
}

#[test]
fn threads_that_write_parts_of_one_block_lose_nothing() {
    let rig = Rig::new(64 << 10, 4096);
    let disk = &rig.open();
    thread::scope(|scope| {
        for lane in 0..4u8 {
            scope.spawn(move || {
                for offset in (u64::from(lane)..4096).step_by(4) {
                    disk.write_at(&[lane], offset).unwrap();
                }
            });
        }
    });
    assert!(content(disk) == [0, 1, 2, 3].repeat(1024));
}

#[test]
fn write_back_starts_at_the_high_watermark() {
    let mut rig = Rig::new(1 << 20, 1 << 20);
    let options = Disk::options().watermarks(0, 10);
    let (before, disk) = (rig.origin(), options.open(rig.cache(), rig.path("origin")).unwrap());
    rig.write(&disk, 0, 25 * 4096);
    assert!(rig.origin() == before);
    rig.write(&disk, 25 * 4096, 4096);
    eventually(|| disk.status().unwrap().dirty_entries() == 0);
    rig.assert_holds(&rig.origin());
}

#[test]
fn neighbouring_blocks_go_back_in_one_system_call() {
    let writes_by_this_thread = || {
        let text = std::fs::read_to_string("/proc/thread-self/io").unwrap();
        text.lines().find_map(|line| line.strip_prefix("syscw: ")?.parse::<u64>().ok()).unwrap()
    };
    let mut rig = Rig::new(4 << 20, 2 << 20);
    let disk = rig.open();
    let mut blocks = Vec::from_iter((3..20).chain(240..270).chain([400]));
    rig.random.shuffle(&mut blocks);
    blocks.into_iter().for_each(|block| rig.write(&disk, block * 4096, 4096));

    let before = writes_by_this_thread();
    disk.write_back().unwrap();
    assert_eq!(writes_by_this_thread() - before, 3);
    rig.assert_holds(&rig.origin());
}

#[test]
fn a_clean_block_never_hides_a_later_change_to_the_origin() {
    let mut rig = Rig::new(1 << 20, 50_000);
    let disk = rig.open();
    rig.write(&disk, 0, 8192);
    disk.write_back().unwrap();
    rig.write(&disk, 20_000, 10);
    drop(disk);

    rig.write_behind_the_cache(0, 8192);
    let disk = rig.open();
    rig.assert_holds(&content(&disk));

    disk.drain().unwrap();
    rig.write_behind_the_cache(20_000, 10);
    rig.assert_holds(&content(&disk));
}

#[test]
fn a_damaged_dirty_block_is_an_error_until_it_is_written_whole() {
    let mut rig = Rig::new(1 << 20, 50_000);
    let disk = rig.open();
    rig.write(&disk, 8192, 4096);
    let record = rig.cache().metadata(2u64.to_be_bytes()).unwrap().unwrap();
    rig.scratch.overwrite(record.file_offset() + 2000, b"a stray write");

    let is_damaged =
        |kind: &ErrorKind| matches!(kind, ErrorKind::Disk(DiskError::BlockDamaged { .. }));
    assert!(refusal(disk.read_at(&mut [0], 9000), is_damaged).contains("offset 8192"));
    refusal(disk.write_at(&[0], 9000), is_damaged);
    rig.write(&disk, 8192, 4096);
    disk.drain().unwrap();
    rig.assert_holds(&rig.origin());
}

#[test]
fn a_dirty_block_with_a_damaged_header_is_never_read_from_the_origin() {
    let mut rig = Rig::new(1 << 20, 50_000);
    let disk = rig.open();
    rig.write(&disk, 8192, 4096);
    let record = rig.cache().metadata(2u64.to_be_bytes()).unwrap().unwrap();
    rig.scratch.overwrite(record.file_offset(), b"a stray write");

    for result in [disk.read_at(&mut [0], 9000), disk.write_at(&[0], 9000), disk.drain()] {
        refusal(result, |kind| matches!(kind, ErrorKind::Damaged(_)));
    }
}

#[test]
fn a_forked_child_is_refused_and_does_not_keep_the_origin_claimed() {
    let rig = Rig::new(1 << 20, 5000);
    let disk = rig.open();
    let is_unsupported = |kind: &ErrorKind| matches!(kind, ErrorKind::Unsupported(_));
    process::spawn(|| drop(refusal(disk.write_at(b"x", 0), is_unsupported))).join();

    let _idle = process::spawn(|| process::idle());
    drop(disk);
    rig.assert_holds(&content(&rig.open()));
}
