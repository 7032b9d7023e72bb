//! A file system with no room left, mounted for each test alone.

mod common;

use common::process::spawn;
use common::{Scratch, assert_sound, describing, eventually, sized, spec, version_of};
use nix::mount::{MsFlags, mount};
use nix::sched::{CloneFlags, unshare};
use ringcache::backing::{Backed, Mode};
use ringcache::{Cache, EvictionReason, Options, Policy};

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
        assert_full(cache.resize(8 << 20, None).unwrap_err());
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

/// It soon outgrows the small disk.
fn growing(policy: Policy) -> Options {
    Cache::options().max_capacity(64 << 20).policy(policy)
}

fn put(cache: &Cache, key: u64) -> ringcache::Result<()> {
    cache.put(key.to_le_bytes(), describing(key, 1, 10_000))
}

fn holds(cache: &Cache, key: u64) -> bool {
    cache.get(key.to_le_bytes()).unwrap().is_some_and(|value| version_of(key, &value) == 1)
}

fn growth_error(cache: &Cache) -> Option<std::io::ErrorKind> {
    cache.stats().unwrap().growth_error().map(|error| error.kind())
}

/// Asserts that the cache says why it has not grown.
#[track_caller]
fn assert_stunted(scratch: &Scratch) {
    let cache = Cache::open_read_only(&scratch.path).unwrap();
    assert_eq!(growth_error(&cache), Some(std::io::ErrorKind::StorageFull));
    assert_sound(&cache);
}

#[test]
#[ignore = "needs the right to mount"]
fn a_cache_that_cannot_grow_evicts_until_there_is_room_again() {
    on_a_small_disk(|scratch| {
        let policies = Policy::ALL.iter().filter(|&&it| it != Policy::None);
        for &policy in policies {
            mount_tmpfs(scratch, MsFlags::MS_REMOUNT, "size=2m");
            let cache = scratch.create(growing(policy));
            for key in 0..500 {
                match key % 3 {
                    0 => cache.lock().unwrap().put("guarded", [0; 10_000]).unwrap(),
                    _ => assert!(put(&cache, key).is_ok() && holds(&cache, key), "{policy}"),
                }
            }
            assert!(cache.len().unwrap() > 70, "{policy}");
            assert_stunted(scratch);

            mount_tmpfs(scratch, MsFlags::MS_REMOUNT, "size=32m");
            // Unlike the last, a new handle does not wait for a second before it tries again.
            drop(cache);
            let cache = Cache::open(&scratch.path).unwrap();
            let evicted = cache.stats().unwrap().evictions(EvictionReason::Space);
            (500..1000).for_each(|key| put(&cache, key).unwrap());
            assert_eq!(cache.stats().unwrap().evictions(EvictionReason::Space), evicted);
            assert!((500..1000).all(|key| holds(&cache, key)) && growth_error(&cache).is_none());
            assert_sound(&cache);
            std::fs::remove_file(&scratch.path).unwrap();
        }
    });
}

#[test]
#[ignore = "needs the right to mount"]
fn a_handle_that_has_failed_to_grow_the_cache_tries_again_by_itself() {
    on_a_small_disk(|scratch| {
        let (cache, mut keys) = (scratch.create(growing(Policy::Lru)), 0..);
        keys.by_ref().take(200).for_each(|key| put(&cache, key).unwrap());
        assert_stunted(scratch);
        let stunted = cache.stats().unwrap().capacity();
        mount_tmpfs(scratch, MsFlags::MS_REMOUNT, "size=32m");
        eventually(|| put(&cache, keys.next().unwrap()).is_ok() && growth_error(&cache).is_none());
        assert!(cache.stats().unwrap().capacity() > stunted);
    });
}

#[test]
#[ignore = "needs the right to mount"]
fn under_policy_none_a_cache_that_cannot_grow_gives_the_error_of_the_disk() {
    on_a_small_disk(|scratch| {
        let cache = scratch.create(growing(Policy::None));
        let (stored, error) = (0..).find_map(|key| Some((key, put(&cache, key).err()?))).unwrap();
        let mut batch = cache.transaction();
        batch.put("batched", [0; 10_000]).unwrap();
        let guarded = cache.lock().unwrap().put("guarded", [0; 10_000]).unwrap_err();
        let too_large = cache.put(0u64.to_le_bytes(), vec![0; 1 << 20]).unwrap_err();
        for error in [error, guarded, too_large, batch.commit().unwrap_err()] {
            assert_eq!(error.raw_os_error(), Some(nix::libc::ENOSPC), "{error}");
        }
        assert!(stored > 90 && (0..stored).all(|key| holds(&cache, key)));
        assert_eq!(cache.get_or_insert_with("loaded", || [1; 10_000]).unwrap(), [1; 10_000]);
        assert_stunted(scratch);
        cache.remove(0u64.to_le_bytes()).and_then(|_| put(&cache, 0)).unwrap();

        mount_tmpfs(scratch, MsFlags::MS_REMOUNT, "size=32m");
        (stored..500).for_each(|key| put(&cache, key).unwrap());
        assert!((0..500).all(|key| holds(&cache, key)) && growth_error(&cache).is_none());
        assert_sound(&cache);
    });
}

#[test]
#[ignore = "needs the right to mount"]
fn a_sparse_cache_loses_nothing_if_the_disk_fills_in_the_middle_of_growth() {
    on_a_small_disk(|scratch| {
        let cache = scratch.create(growing(Policy::None).sparse(true));
        let (stored, error) = (0..).find_map(|key| Some((key, put(&cache, key).err()?))).unwrap();
        assert_full(error);
        assert!(stored > 70);
        mount_tmpfs(scratch, MsFlags::MS_REMOUNT, "size=32m");
        (stored..500).for_each(|key| put(&cache, key).unwrap());
        assert!((0..500).all(|key| holds(&cache, key)) && growth_error(&cache).is_none());
        assert_sound(&cache);
    });
}

#[test]
#[ignore = "needs the right to mount"]
fn write_back_makes_its_own_room_in_a_cache_that_cannot_grow() {
    on_a_small_disk(|scratch| {
        let store = common::volatile(Cache::options().capacity(16 << 20));
        let options = Backed::options(Mode::WriteBack).watermarks(100, 100);
        let backed = options.attach(scratch.create(growing(Policy::Lru)), store.clone()).unwrap();
        for key in 0..500u64 {
            backed.put(key.to_le_bytes(), describing(key, 1, 10_000)).unwrap();
        }
        backed.drain().unwrap();
        assert!((0..500).all(|key| holds(&store, key)));
        assert_stunted(scratch);
    });
}

#[test]
#[ignore = "needs the right to mount"]
fn a_backup_that_does_not_fit_leaves_nothing() {
    for sparse in [false, true] {
        on_a_small_disk(|scratch| {
            let cache = scratch.create(sized(1 << 20, 1000, Policy::None).sparse(sparse));
            (0..95).for_each(|key| put(&cache, key).unwrap());
            let path = scratch.path.with_extension("backup");
            assert_full(cache.backup(&path).unwrap_err());
            assert_eq!(std::fs::read_dir(scratch.directory.path()).unwrap().count(), 1);

            mount_tmpfs(scratch, MsFlags::MS_REMOUNT, "size=32m");
            let backup = cache.backup(&path).and_then(|()| Cache::open(&path)).unwrap();
            assert!((0..95).all(|key| holds(&backup, key)));
        });
    }
}

#[test]
#[ignore = "needs the right to mount"]
fn a_cache_takes_nearly_all_of_the_disk_and_then_evicts_even_if_it_is_sparse() {
    for sparse in [false, true] {
        on_a_small_disk(|scratch| {
            mount_tmpfs(scratch, MsFlags::MS_REMOUNT, "size=24m");
            let cache = scratch.create(growing(Policy::Lru).sparse(sparse));
            (0..5000).for_each(|key| put(&cache, key).unwrap());
            assert!(cache.stats().unwrap().live_bytes() > 22 << 20);
            assert_eq!(growth_error(&cache), Some(std::io::ErrorKind::StorageFull));
            cache.clear().unwrap();
            assert!(cache.is_empty().unwrap() && growth_error(&cache).is_none());
        });
    }
}

#[test]
#[cfg(feature = "cli")]
#[ignore = "needs the right to mount"]
fn a_load_into_a_new_cache_fails_at_a_full_disk_and_says_so() {
    let input = Scratch::new();
    let rows = (0..30_000).map(|number| format!("{number},{number:01000}\n"));
    std::fs::write(&input.path, format!("key,value\n{}", String::from_iter(rows))).unwrap();
    on_a_small_disk(|scratch| {
        mount_tmpfs(scratch, MsFlags::MS_REMOUNT, "size=24m");
        let mut load = std::process::Command::new(env!("CARGO_BIN_EXE_ringcache"));
        let output = load.arg("load").args([&scratch.path, &input.path]).output().unwrap();
        let errors = String::from_utf8(output.stderr).unwrap();
        assert!(errors.contains("cannot grow to hold the rest: No space left"), "{errors}");
        assert_eq!(output.status.code(), Some(3));
    });
}

#[test]
#[ignore = "needs the right to mount"]
fn small_entries_fill_nearly_all_of_the_disk_too() {
    for len in [24, 100, 1000] {
        on_a_small_disk(|scratch| {
            mount_tmpfs(scratch, MsFlags::MS_REMOUNT, "size=24m");
            let cache = scratch.create(growing(Policy::Lru));
            let keys = (30 << 20) / (len + 32);
            (0..keys).for_each(|key: usize| cache.put(key.to_le_bytes(), vec![0; len]).unwrap());
            let stats = cache.stats().unwrap();
            assert!(stats.live_bytes() > 18 << 20, "{len}: {stats:?}");
            assert_sound(&cache);
        });
    }
}

#[test]
#[ignore = "needs the right to mount"]
fn a_value_that_the_disk_cannot_take_does_not_grow_the_cache_part_of_the_way() {
    on_a_small_disk(|scratch| {
        mount_tmpfs(scratch, MsFlags::MS_REMOUNT, "size=7m");
        let cache = scratch.create(growing(Policy::Lru));
        assert_full(cache.put("large", vec![0; 7 << 20]).unwrap_err());
        assert_full(cache.resize(32 << 20, None).unwrap_err());
        assert_stunted(scratch);
        assert!(scratch.path.metadata().unwrap().len() < 2 << 20);
    });
}

#[test]
#[ignore = "needs the right to mount"]
fn a_loader_runs_even_if_the_disk_has_no_room_for_its_flight() {
    on_a_small_disk(|scratch| {
        let cache = scratch.create(sized(65_536, 100, Policy::Lru));
        std::fs::write(scratch.path.with_extension("filler"), vec![1; 2 << 20]).unwrap_err();
        let claim = |key: u64| cache.get_or_claim(key.to_le_bytes());
        let (claims, refused): (Vec<_>, Vec<_>) = (0..20_000).map(claim).partition(Result::is_ok);
        assert_eq!(claims.len(), 512);
        refused.into_iter().for_each(|refusal| assert_full(refusal.unwrap_err()));
        assert_eq!(cache.get_or_insert_with("key", || "value").unwrap(), b"value");
    });
}
