//! Other views of one machine: no `/proc`, another boot ID, an overlay and a bind mount.

use std::fs;
use std::time::Duration;

use nix::mount::{MsFlags, mount};
use ringcache::{Cache, ErrorKind};

use crate::common::process::spawn;
use crate::common::{Scratch, assert_sound, eventually, text};
use crate::{
    assert_guard_holds, bind, hide_proc, small, use_fully, wait_a_second, with_own_mounts,
};

const GENERATION: u64 = 8208;
const SYNC_ERROR: u64 = 8560;

fn fake_boot_id(scratch: &Scratch) {
    let id = scratch.path.with_extension("id");
    fs::write(&id, "11111111-2222-3333-4444-555555555555\n").unwrap();
    bind(&id, "/proc/sys/kernel/random/boot_id");
}

fn recoveries(cache: &Cache) -> u64 {
    cache.stats().unwrap().recoveries()
}

#[test]
#[ignore = "needs the right to mount"]
fn everything_works_with_no_proc() {
    let scratch = Scratch::new();
    with_own_mounts(|| {
        hide_proc();
        let cache = scratch.create(Cache::options().max_capacity(64 << 20));
        cache.put("large", vec![1; 5 << 20]).unwrap();
        cache.lock().unwrap().put("larger", vec![1; 15 << 20]).unwrap();
        assert_eq!(recoveries(&cache), 0);
        cache.backup(scratch.path.with_extension("backup")).unwrap();
        let volatile = small().create_volatile(&scratch.directory).unwrap();
        for cache in [&cache, &volatile] {
            use_fully(cache);
            assert_guard_holds(cache, || {});
        }
        assert_eq!(fs::read_dir(&scratch.directory).unwrap().count(), 2);
    });
    assert_sound(&Cache::open(&scratch.path).unwrap());
}

#[test]
#[ignore = "needs the right to mount"]
fn containers_that_see_another_boot_or_none_share_a_live_file_with_no_rebuild() {
    let scratch = Scratch::new();
    let host = scratch.create(small());
    for enter in [fake_boot_id, |_: &Scratch| hide_proc()] {
        host.put("key", "from the host").unwrap();
        with_own_mounts(|| {
            enter(&scratch);
            let reader = Cache::open_read_only(&scratch.path).unwrap();
            assert!(!reader.inspect(1).unwrap().needs_recovery());
            let cache = Cache::open(&scratch.path).unwrap();
            assert_eq!(text(&cache, "key").unwrap(), "from the host");
            use_fully(&cache);
            cache.put("key", "from the container").unwrap();
        });
        let late = Cache::open(&scratch.path).unwrap();
        assert_eq!(text(&late, "key").unwrap(), "from the container");
        assert_eq!(recoveries(&late), 0);
    }
}

#[test]
#[ignore = "needs the right to mount"]
fn with_no_boot_id_and_no_other_user_the_index_is_never_taken_on_trust() {
    let scratch = Scratch::new();
    with_own_mounts(|| {
        hide_proc();
        scratch.create(small()).put("key", "value").unwrap();
        for opens in 1..=2 {
            let cache = Cache::open(&scratch.path).unwrap();
            assert_eq!((recoveries(&cache), text(&cache, "key").unwrap()), (opens, "value".into()));
        }
    });
}

#[test]
#[ignore = "needs the right to mount"]
fn a_reader_that_can_never_catch_up_with_a_writer_gives_up() {
    let scratch = Scratch::in_memory();
    let cache = scratch.create(Cache::options().capacity(16 << 20));
    (0..100_000u32).for_each(|key| cache.put(key.to_le_bytes(), "value").unwrap());
    drop(cache);
    // Like a writer of the first release, it does not say that the file is in use.
    let _writer = spawn(|| {
        for generation in (0u64..).step_by(2) {
            scratch.overwrite(GENERATION, &generation.to_le_bytes());
        }
    });
    with_own_mounts(|| {
        fake_boot_id(&scratch);
        let options = Cache::options().read_only(true).lock_timeout(Duration::from_millis(10));
        let read = || options.open(&scratch.path).and_then(|cache| cache.get("key"));
        // The writer may be kept off the processor for the whole of a try.
        eventually(|| read().is_err_and(|it| matches!(it.kind(), ErrorKind::Timeout { .. })));
    });
}

#[test]
#[ignore = "needs the right to mount"]
fn a_reader_follows_an_overlay_that_copies_the_file_up() {
    let scratch = Scratch::new();
    let [image, upper, work, root] = ["image", "upper", "work", "root"].map(|name| {
        let path = scratch.directory.path().join(name);
        fs::create_dir(&path).map(|()| path).unwrap()
    });
    for (name, is_checkpointed) in [("clean", true), ("open", false)] {
        let baked = small().create(image.join(name)).unwrap();
        baked.put("price", "old").unwrap();
        is_checkpointed.then(|| baked.checkpoint().unwrap());
    }
    with_own_mounts(|| {
        let [image, upper, work] = [&image, &upper, &work].map(|path| path.display());
        let layers = format!("lowerdir={image},upperdir={upper},workdir={work}");
        mount(Some("overlay"), &root, Some("overlay"), MsFlags::empty(), Some(&*layers)).unwrap();
        for path in ["clean", "open"].map(|name| root.join(name)) {
            let reader = Cache::open_read_only(&path).unwrap();
            assert_eq!(text(&reader, "price").unwrap(), "old");
            let writer = Cache::open(&path).unwrap();
            writer.put("price", "new").unwrap();
            wait_a_second();
            assert_eq!(text(&reader, "price").unwrap(), "new");
            writer.put("price", "newer").unwrap();
            assert_eq!(text(&reader, "price").unwrap(), "newer");
        }
    });
}

#[test]
#[cfg(not(portable))]
#[ignore = "needs the right to mount"]
fn a_file_that_is_mounted_alone_works_until_it_is_replaced_and_then_says_what_to_do() {
    let scratch = Scratch::new();
    let (host, inside) = (scratch.create(small()), scratch.path.with_extension("mounted"));
    fs::write(&inside, "").unwrap();
    with_own_mounts(|| {
        bind(&scratch.path, &inside);
        let [cache, reader] =
            [Cache::open(&inside), Cache::open_read_only(&inside)].map(Result::unwrap);
        use_fully(&cache);
        let assert_advised = |result, is_expected: fn(&ErrorKind) -> bool| {
            let message = crate::common::refusal(result, is_expected);
            assert!(message.contains("mount its directory"), "{message}");
        };
        let is_irreplaceable = |kind: &ErrorKind| matches!(kind, ErrorKind::Irreplaceable(_));
        assert_advised(cache.resize(1 << 19, None), is_irreplaceable);
        assert_advised(small().replace(&inside).map(drop), is_irreplaceable);
        host.resize(1 << 19, None).unwrap();
        let is_replaced = |kind: &ErrorKind| matches!(kind, ErrorKind::Replaced(_));
        assert_advised(cache.put("key", "value"), is_replaced);
        assert_advised(reader.get("plain").map(drop), is_replaced);
        assert_advised(Cache::open(&inside).map(drop), is_replaced);
    });
}

#[test]
#[ignore = "needs the right to mount"]
fn a_hidden_boot_id_does_not_pass_for_the_reboot_that_ends_a_failed_sync() {
    let scratch = Scratch::new();
    scratch.create(small()).put("key", "value").unwrap();
    scratch.overwrite(SYNC_ERROR, &nix::libc::EIO.to_le_bytes());
    let assert_fails = || {
        let error = Cache::open(&scratch.path).unwrap().sync().unwrap_err();
        assert!(matches!(error.kind(), ErrorKind::SyncFailed(_)), "{error}");
    };
    with_own_mounts(|| (hide_proc(), assert_fails()).0);
    assert_fails();
}

#[test]
#[ignore = "needs the right to mount"]
fn a_mount_of_a_directory_that_has_been_deleted_serves_nothing_stale() {
    let scratch = Scratch::new();
    let [outside, inside] = ["outside", "inside"].map(|name| scratch.directory.path().join(name));
    fs::create_dir(&outside).and_then(|()| fs::create_dir(&inside)).unwrap();
    with_own_mounts(|| {
        bind(&outside, &inside);
        fs::create_dir(inside.join("deeper")).unwrap();
        std::os::unix::fs::symlink(inside.join("linked"), &scratch.path).unwrap();
        let paths = [inside.join("cache"), inside.join("deeper/cache"), scratch.path.clone()];
        let caches = paths.map(|path| small().create(path).unwrap());
        caches.iter().for_each(|cache| cache.put("key", "old").unwrap());
        fs::remove_dir_all(&outside).unwrap();
        wait_a_second();
        for cache in caches {
            let is_replaced = |kind: &ErrorKind| matches!(kind, ErrorKind::Replaced(_));
            crate::common::refusal(cache.get("key"), is_replaced);
            crate::common::refusal(cache.put("key", "lost"), is_replaced);
        }
    });
}
