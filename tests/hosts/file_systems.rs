//! Links, modification times, FUSE and copies that share their blocks.

use std::fs::{self, File};
use std::os::unix::fs::symlink;
use std::path::Path;
use std::process::Command;
use std::time::{Duration, SystemTime};

use ringcache::{Cache, ErrorKind, Options};

use crate::common::process::spawn;
use crate::common::{Scratch, refusal, text};
use crate::{become_nobody, public_scratch, small, use_fully, wait_a_second, with_own_mounts};

fn run(script: &str, directory: &Path) {
    let status = Command::new("sh").args(["-ec", script]).current_dir(directory).status();
    assert!(status.unwrap().success(), "{script}");
}

#[test]
fn each_way_of_creating_makes_the_target_of_a_dangling_link() {
    type Create = fn(&Options, &Path) -> ringcache::Result<Cache>;
    let ways: [Create; 3] =
        [|it, at| it.create(at), |it, at| it.open_or_create(at), |it, at| it.replace(at)];
    let scratch = Scratch::new();
    let [middle, target] = ["middle", "target"].map(|name| scratch.directory.path().join(name));
    symlink("middle", &scratch.path).and_then(|()| symlink(&target, middle)).unwrap();
    for create in ways {
        create(&small(), &scratch.path).unwrap().put("key", "value").unwrap();
        assert_eq!(text(&Cache::open(&target).unwrap(), "key").unwrap(), "value");
        assert!(scratch.path.is_symlink());
        fs::remove_file(&target).unwrap();
    }
    small().create_volatile(&scratch.directory).unwrap().backup(&scratch.path).unwrap();
    let cache = Cache::open(&scratch.path).unwrap();
    fs::remove_file(&target).unwrap();
    wait_a_second();
    cache.put("key", "again").unwrap();
    assert_eq!(text(&Cache::open(&target).unwrap(), "key").unwrap(), "again");
    fs::remove_file(&target).and_then(|()| symlink("wiped/cache", &target)).unwrap();
    let message = small().open_or_create(&scratch.path).unwrap_err().to_string();
    assert!(message.ends_with("wiped/cache, whose directory is missing"), "{message}");
}

#[test]
#[ignore = "needs root"]
fn a_link_that_another_user_has_planted_in_a_public_directory_is_not_followed() {
    let scratch = public_scratch();
    run("chmod 1777 .", scratch.directory.path());
    spawn(|| (become_nobody(), symlink("target", &scratch.path).unwrap()).0).join();
    let error = small().create(&scratch.path).unwrap_err();
    assert_eq!(error.io_kind(), std::io::ErrorKind::PermissionDenied, "{error}");
    assert!(!scratch.directory.path().join("target").exists());
}

/// Whether `action` moves the file's modification time.
fn touches(path: &Path, action: impl FnOnce()) -> bool {
    File::open(path).unwrap().set_modified(SystemTime::UNIX_EPOCH).unwrap();
    std::thread::sleep(Duration::from_millis(25));
    action();
    path.metadata().unwrap().modified().unwrap() != SystemTime::UNIX_EPOCH
}

#[test]
fn writes_move_the_modification_time_and_reads_do_not() {
    let scratch = Scratch::in_memory();
    let (path, cache) = (&scratch.path, scratch.create(small()));
    let put = |cache: &Cache| cache.put("key", "value").unwrap();
    put(&cache);
    assert!(touches(path, || (put(&cache), cache.sync().unwrap()).0));
    text(&cache, "key").unwrap();
    assert!(!touches(path, || (wait_a_second(), drop(text(&cache, "key"))).0));
    assert!(touches(path, || put(&cache)));
    assert!(touches(path, move || put(&cache)));
}

#[test]
#[ignore = "needs root"]
fn so_do_those_of_a_worker_without_rights() {
    let scratch = public_scratch();
    let cache = scratch.create(small());
    let work = || (become_nobody(), cache.put("key", "value").unwrap()).0;
    assert!(touches(&scratch.path, || spawn(work).join()));
}

#[test]
#[ignore = "needs bindfs, and the right to mount"]
fn a_fuse_mount_is_refused_only_if_it_is_a_network_file_system() {
    let scratch = Scratch::new();
    let directory = scratch.directory.path();
    with_own_mounts(|| {
        run("mkdir real near far; bindfs real near; bindfs -o subtype=sshfs real far", directory);
        // The servers of the mounts would outlive a failure.
        let outcome = std::panic::catch_unwind(|| {
            use_fully(&small().create(directory.join("near/cache")).unwrap());
            for path in ["far/cache", "far/new"].map(|name| directory.join(name)) {
                let message = refusal(
                    small().open_or_create(&path),
                    |kind| matches!(kind, ErrorKind::NetworkFileSystem(name) if name == "sshfs"),
                );
                assert!(message.contains("allow_network_file_system"), "{message}");
                use_fully(&small().allow_network_file_system(true).open_or_create(path).unwrap());
            }
        });
        run("umount -l near far", directory);
        outcome.unwrap();
    });
}

#[test]
#[cfg(not(portable))]
#[ignore = "needs xfsprogs, and the right to mount"]
fn a_reflinked_copy_and_its_original_both_work_on_a_full_disk() {
    let scratch = Scratch::new();
    let directory = scratch.directory.path();
    with_own_mounts(|| {
        run("truncate -s 320M image; mkfs.xfs -q image; mkdir x; mount -o loop image x", directory);
        let original = Cache::options().capacity(16 << 20).create(directory.join("x/original"));
        let fill =
            |cache: &Cache| (0..20u8).for_each(|key| cache.put([key], vec![key; 1 << 20]).unwrap());
        original.inspect(fill).and_then(|cache| cache.checkpoint()).unwrap();
        run(
            "cp --reflink=always x/original x/copy; cp --reflink=always x/original x/third",
            directory,
        );
        let caches =
            ["x/original", "x/copy"].map(|name| Cache::open(directory.join(name)).unwrap());
        caches.iter().for_each(|cache| cache.put("opened", "once").unwrap());
        run("sync -f x; fallocate -l $(($(stat -f -c '%a*%S' x) - 1000000)) x/fill", directory);
        let mut rest = File::create(directory.join("x/rest")).unwrap();
        while std::io::Write::write_all(&mut rest, &[1; 4096]).is_ok() {}
        caches.iter().for_each(fill);
        let error = Cache::open(directory.join("x/third")).map(|cache| fill(&cache)).err();
        assert!(error.is_none_or(|it| it.io_kind() == std::io::ErrorKind::StorageFull));
    });
}

#[test]
fn a_handle_with_no_path_notices_a_replacement_though_its_file_has_another_link() {
    let scratch = Scratch::new();
    let named = scratch.create(small());
    let unnamed = small().read_only(true).open_file(File::open(&scratch.path).unwrap()).unwrap();
    fs::hard_link(&scratch.path, scratch.path.with_extension("link")).unwrap();
    named.resize(1 << 19, None).unwrap();
    assert!(unnamed.get("key").unwrap_err().to_string().contains("was replaced"));
}
