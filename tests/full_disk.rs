//! A file system with no room left, mounted for each test alone.

mod common;

use common::process::spawn;
use common::{Scratch, assert_sound, sized, spec};
use nix::mount::{MsFlags, mount};
use nix::sched::{CloneFlags, unshare};
use ringcache::{Options, Policy};

const NONE: Option<&str> = None;

fn mount_tmpfs(scratch: &Scratch, flags: MsFlags, size: &str) {
    mount(Some("tmpfs"), scratch.directory.path(), Some("tmpfs"), flags, Some(size)).unwrap();
}

/// Runs `test` in a child, in whose eyes the scratch directory holds 2 MiB.
fn on_a_small_disk(test: impl FnOnce(&Scratch)) {
    let scratch = Scratch::new();
    spawn(|| {
        unshare(CloneFlags::CLONE_NEWNS).unwrap();
        mount(NONE, "/", NONE, MsFlags::MS_REC | MsFlags::MS_PRIVATE, NONE).unwrap();
        mount_tmpfs(&scratch, MsFlags::empty(), "size=2m");
        test(&scratch);
    })
    .join();
}

fn too_large() -> Options {
    sized(16 << 20, 1000, Policy::Lru)
}

#[track_caller]
fn assert_full(error: ringcache::Error) {
    assert_eq!(error.io_kind(), std::io::ErrorKind::StorageFull, "{error}");
}

#[test]
#[ignore = "needs the right to mount"]
fn a_full_disk_is_an_error_at_create_and_under_a_sparse_file() {
    on_a_small_disk(|scratch| {
        assert_full(too_large().create(&scratch.path).unwrap_err());
        assert_eq!(std::fs::read_dir(scratch.directory.path()).unwrap().count(), 0);

        let cache = scratch.create(too_large().sparse(true));
        let (stored, error) = (0u32..)
            .find_map(|n| Some((n, cache.put(n.to_le_bytes(), [1; 10_000]).err()?)))
            .unwrap();
        assert_full(error);
        assert_full(cache.put(0u32.to_le_bytes(), [2; 10_000]).unwrap_err());
        assert_full(cache.resize(32 << 20, None).unwrap_err());
        assert!(stored > 100);
        assert!((0..stored).all(|n| cache.get(n.to_le_bytes()).unwrap().unwrap() == [1; 10_000]));
        assert_sound(&cache);

        mount_tmpfs(scratch, MsFlags::MS_REMOUNT, "size=32m");
        (0..4000u32).for_each(|n| cache.put(n.to_le_bytes(), [3; 10_000]).unwrap());
    });
}

#[test]
#[ignore = "needs the right to mount"]
fn a_slot_that_leads_into_a_hole_of_a_sparse_file_is_a_miss_and_no_signal() {
    on_a_small_disk(|scratch| {
        let cache = scratch.create(too_large().sparse(true));
        cache.put("key", "value").unwrap();
        let bytes = scratch.bytes();
        let slot = (65_536..).step_by(8).find(|&at| spec::word(&bytes, at) != 0).unwrap();
        assert!(std::fs::write(scratch.directory.path().join("filler"), vec![1; 4 << 20]).is_err());

        let eight_mebibytes_on = spec::word(&bytes, slot) ^ 1 << (26 + 20);
        scratch.overwrite(slot as u64, &eight_mebibytes_on.to_le_bytes());
        assert_eq!(cache.get("key").unwrap(), None);
        assert!(!cache.check().unwrap().is_sound());
    });
}
