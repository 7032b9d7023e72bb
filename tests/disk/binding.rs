use std::fs;

use ringcache::disk::{Disk, DiskError};
use ringcache::{Cache, ErrorKind, Policy};

use crate::common::refusal;
use crate::rig::{Rig, content};

macro_rules! is {
    ($cause:ident) => {
        |kind| matches!(kind, ErrorKind::Disk(DiskError::$cause { .. }))
    };
}

fn with_a_dirty_block() -> Rig {
    let mut rig = Rig::new(1 << 20, 50_000);
    rig.write(&rig.open(), 100, 100);
    rig
}

#[test]
fn another_file_is_refused_even_under_the_origins_name() {
    let rig = with_a_dirty_block();
    let before = rig.origin();
    fs::remove_file(rig.path("origin")).unwrap();
    fs::write(rig.path("origin"), &before).unwrap();
    let message = refusal(Disk::open(rig.cache(), rig.path("origin")), is!(OtherOrigin));
    assert!(message.contains("test.cache: ") && message.contains("/origin"), "{message}");
    assert!(rig.origin() == before);
}

#[test]
fn a_file_that_reuses_the_origins_inode_is_refused() {
    // Disk file systems hand an inode out again at once, which tmpfs does not.
    let scratch = crate::common::Scratch::new();
    let cache = scratch.create(Cache::options().capacity(1 << 20));
    let origin = scratch.path.with_extension("image");
    fs::write(&origin, [0; 512]).unwrap();
    drop(Disk::open(cache.clone(), &origin).unwrap());
    fs::remove_file(&origin).unwrap();
    fs::write(&origin, [0; 512]).unwrap();
    refusal(Disk::open(cache, &origin), is!(OtherOrigin));
}

#[test]
fn the_binding_survives_a_rename_a_resize_a_repair_and_a_reboot() {
    let rig = with_a_dirty_block();
    fs::copy(rig.path("origin"), rig.path("twin")).unwrap();
    fs::rename(rig.path("origin"), rig.path("renamed")).unwrap();
    rig.cache().resize(2 << 20, None).unwrap();
    rig.cache().repair().unwrap();
    let rebooted = Cache::open(rig.scratch.copy_of(&rig.scratch.bytes())).unwrap();

    refusal(Disk::open(rebooted.clone(), rig.path("twin")), is!(OtherOrigin));
    rig.assert_holds(&content(&Disk::open(rebooted, rig.path("renamed")).unwrap()));
}

#[test]
fn a_copy_that_is_vouched_for_takes_the_origins_place() {
    let rig = with_a_dirty_block();
    fs::copy(rig.path("origin"), rig.path("moved")).unwrap();
    rig.expect("writeback test.cache moved", 3, "--origin-moved");
    rig.expect("writeback test.cache moved --origin-moved", 0, "wrote 1 block back to moved");
    rig.assert_holds(&fs::read(rig.path("moved")).unwrap());
    refusal(Disk::open(rig.cache(), rig.path("origin")), is!(OtherOrigin));
}

#[test]
fn another_length_or_block_size_is_refused() {
    let rig = Rig::new(1 << 20, 50_000);
    let open = |bytes| Disk::options().block_size(bytes).open(rig.cache(), rig.path("origin"));
    refusal(open(1000), |kind| matches!(kind, ErrorKind::InvalidInput(_)));
    drop(open(512).unwrap());
    assert!(refusal(open(4096), is!(OtherBlockSize)).contains("512 bytes, not 4096"));
    assert_eq!(rig.open().block_size(), 512);

    fs::write(rig.path("origin"), [0; 60_000]).unwrap();
    assert!(refusal(open(512), is!(OtherSize)).contains("50000 bytes"));
}

#[test]
fn a_cache_with_other_entries_is_refused_and_keeps_them() {
    let rig = Rig::new(1 << 20, 5000);
    rig.cache().put("colour", "teal").unwrap();
    refusal(Disk::open(rig.cache(), rig.path("origin")), is!(ForeignCache));
    assert_eq!(rig.cache().get("colour").unwrap().unwrap(), b"teal");
}

#[test]
fn what_cannot_work_is_refused_at_once() {
    let rig = Rig::new(1 << 20, 5000);
    nix::unistd::mkfifo(&rig.path("pipe"), nix::sys::stat::Mode::S_IRWXU).unwrap();
    rig.expect("writeback test.cache pipe", 3, "neither a regular file nor a block device");
    rig.expect("writeback test.cache test.cache", 3, "it is the cache itself");
    rig.expect("writeback origin test.cache", 3, "origin: not a ringcache file");
    rig.cache().set_policy(Policy::None).unwrap();
    rig.expect("writeback test.cache origin", 3, "change it to `fifo`");
    rig.assert_holds(&rig.origin());
}

#[test]
fn an_origin_has_one_user_whatever_the_cache() {
    let rig = Rig::new(1 << 20, 5000);
    let other = Cache::options().capacity(1 << 20).create(rig.path("other")).unwrap();
    let disk = rig.open();
    refusal(Disk::open(rig.cache(), rig.path("origin")), is!(OriginInUse));
    refusal(Disk::open(other.clone(), rig.path("origin")), is!(OriginInUse));
    drop(disk);
    assert_eq!(Disk::open(other, rig.path("origin")).unwrap().size(), 5000);
}

#[test]
fn a_cache_has_one_user_whatever_the_origin_and_across_a_resize() {
    let rig = with_a_dirty_block();
    fs::copy(rig.path("origin"), rig.path("twin")).unwrap();
    let disk = rig.open();
    for capacity in [2 << 20, 1 << 20, 1 << 19] {
        rig.expect("writeback test.cache twin --origin-moved", 3, "the cache is in use");
        rig.cache().resize(capacity, None).unwrap();
        rig.expect("writeback test.cache twin --origin-moved", 3, "the cache is in use");
        rig.assert_holds(&content(&disk));
    }
    fs::hard_link(&rig.scratch.path, rig.path("alias")).unwrap();
    rig.expect("writeback alias twin --origin-moved", 3, "the cache is in use");
    drop(disk);
    rig.expect("writeback test.cache twin --origin-moved", 0, "wrote 1 block");
}

/// Serves `one/disk`, and expects its copy `two/disk` to be refused, even after a remount.
fn assert_tells_apart(set_up: &str, remount: &str) {
    let scratch = crate::common::Scratch::new();
    let script = format!(
        "set -ex; truncate -s 120M image; mkdir mounted; {set_up}
        $0 create cache --capacity 1M; $0 writeback cache one/disk
        $0 resize cache --capacity 2M; {remount}
        $0 writeback cache two/disk 2>&1 | grep 'another origin'; $0 writeback cache one/disk"
    );
    let mut shell = std::process::Command::new("unshare");
    shell.args(["--mount", "sh", "-c", &script, env!("CARGO_BIN_EXE_ringcache")]);
    let output = shell.current_dir(scratch.directory.path()).output().unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
}

#[test]
#[ignore = "needs root and btrfs-progs"]
fn a_snapshot_of_the_origins_volume_is_refused() {
    assert_tells_apart(
        "mkfs.btrfs -q image; mount -o loop image mounted; ln -s mounted/one mounted/two .
        btrfs subvolume create mounted/one; truncate -s 1M one/disk
        btrfs subvolume snapshot mounted/one mounted/two",
        "umount mounted; mount -o loop image mounted",
    );
}

#[test]
#[ignore = "needs root"]
fn a_clone_of_the_origins_device_is_refused() {
    assert_tells_apart(
        "mkfs.ext4 -q image; mkdir one two; mount -o loop image one; truncate -s 1M one/disk
        umount one; cp image clone; mount -o loop image one",
        "umount one; mount -o loop clone two; mount -o loop image one",
    );
}

#[test]
fn a_binding_without_the_origins_place_stays_valid() {
    let rig = with_a_dirty_block();
    let mut bytes = rig.scratch.bytes();
    [640, 62_080].into_iter().for_each(|annex| bytes[annex..][..128].fill(0));
    let cache = Cache::open(rig.scratch.copy_of(&bytes)).unwrap();
    rig.assert_holds(&content(&Disk::open(cache, rig.path("origin")).unwrap()));
}

#[test]
fn an_open_disk_follows_a_resize_but_not_a_replacement() {
    let mut rig = with_a_dirty_block();
    let disk = rig.open();
    for capacity in [2 << 20, 1 << 20] {
        rig.cache().resize(capacity, None).unwrap();
        rig.write(&disk, 150, 9000);
        rig.assert_holds(&content(&disk));
    }

    let replacement = Cache::options().capacity(1 << 20).replace(&rig.scratch.path).unwrap();
    refusal(disk.read_at(&mut [0], 100), is!(CacheReplaced));
    refusal(disk.write_at(&[0], 100), is!(CacheReplaced));
    refusal(disk.sync(), is!(CacheReplaced));
    assert!(replacement.is_empty().unwrap());
}
