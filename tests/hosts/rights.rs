//! Workers that give up their rights or their root directory.

use std::fs;
use std::sync::atomic::Ordering::SeqCst;

use nix::unistd::chroot;
use ringcache::{Cache, ErrorKind};

use crate::common::process::{idle, shared_words, spawn};
use crate::common::{Scratch, assert_sound, eventually, refusal, text};
use crate::{assert_guard_holds, become_nobody, public_scratch, small, use_fully, wait_a_second};

#[test]
#[ignore = "needs root"]
fn a_worker_that_drops_its_rights_or_enters_a_chroot_keeps_working() {
    for scratch in [public_scratch(), Scratch::new()] {
        let cache = scratch.create(small());
        let enter_chroot = || chroot(scratch.directory.path()).unwrap();
        let changes: [&dyn Fn(); 3] =
            [&become_nobody, &enter_chroot, &|| (enter_chroot(), become_nobody()).0];
        for change in changes {
            spawn(|| {
                change();
                use_fully(&cache);
                // Its own child has never had the right to open the file.
                spawn(|| use_fully(&cache)).join();
                wait_a_second();
                use_fully(&cache);
            })
            .join();
            assert_guard_holds(&cache, change);
        }
        assert_sound(&cache);
    }
}

#[test]
#[ignore = "needs root"]
fn workers_forked_without_rights_exclude_each_other_and_their_own_threads() {
    let scratch = public_scratch();
    let cache = scratch.create(small());
    let count = || {
        for _ in 0..500 {
            let mut guard = cache.lock().unwrap();
            let count = guard.get("count").unwrap().map_or(0, <[u8]>::len);
            guard.put("count", vec![0; count + 1]).unwrap();
        }
    };
    spawn(|| {
        become_nobody();
        let work = || std::thread::scope(|scope| drop([scope.spawn(count), scope.spawn(count)]));
        [spawn(work), spawn(work)].into_iter().for_each(|worker| worker.join());
        assert_guard_holds(&cache, || {});
    })
    .join();
    assert_eq!(cache.get("count").unwrap().unwrap().len(), 2000);
}

#[test]
#[ignore = "needs root"]
fn the_loader_of_a_worker_without_rights_is_waited_for_until_it_dies() {
    let scratch = public_scratch();
    let (cache, is_loading) = (scratch.create(small()), &shared_words(1)[0]);
    let worker = spawn(|| {
        become_nobody();
        let load = || -> &str {
            is_loading.store(1, SeqCst);
            idle()
        };
        cache.get_or_insert_with("key", load).unwrap();
    });
    eventually(|| is_loading.load(SeqCst) == 1);
    assert!(matches!(cache.get_or_claim("key").unwrap(), ringcache::Flight::Loading));
    worker.kill();
    assert_eq!(cache.get_or_insert_with("key", || "late").unwrap(), b"late");
}

#[test]
#[ignore = "needs root"]
fn in_a_chroot_the_same_path_is_a_strangers_and_is_left_alone() {
    let (scratch, jail) = (Scratch::new(), Scratch::new());
    let cache = scratch.create(small());
    let twin = jail.directory.path().join(scratch.path.strip_prefix("/").unwrap());
    fs::create_dir_all(twin.parent().unwrap()).unwrap();
    let work = || {
        chroot(jail.directory.path()).unwrap();
        wait_a_second();
        use_fully(&cache);
        refusal(cache.resize(1 << 19, None), |kind| matches!(kind, ErrorKind::Irreplaceable(_)));
    };
    spawn(work).join();
    assert!(!twin.exists());
    let stranger = small().create(&twin).unwrap();
    spawn(work).join();
    assert!(stranger.is_empty().unwrap());
}

#[test]
#[ignore = "needs root"]
fn a_worker_that_cannot_follow_a_replacement_fails_and_serves_nothing_stale() {
    for scratch in [public_scratch(), Scratch::new()] {
        let cache = scratch.create(small());
        cache.put("key", "old").unwrap();
        let other = Cache::open(&scratch.path).unwrap();
        other.resize(1 << 19, None).unwrap();
        other.put("key", "new").unwrap();
        spawn(|| {
            become_nobody();
            assert!(cache.get("key").unwrap_err().to_string().contains("replaced"));
        })
        .join();
    }
}

#[test]
#[ignore = "needs root"]
fn a_deleted_file_that_cannot_be_made_again_goes_on_until_another_can_be_opened() {
    let scratch = public_scratch();
    let cache = scratch.create(small());
    cache.put("key", "value").unwrap();
    fs::remove_file(&scratch.path).unwrap();
    let step = &shared_words(1)[0];
    let worker = spawn(|| {
        become_nobody();
        wait_a_second();
        assert_eq!(text(&cache, "key").unwrap(), "value");
        cache.put("key", "other").unwrap();
        step.store(1, SeqCst);
        eventually(|| cache.get("key").is_ok_and(|value| value.is_none()));
    });
    eventually(|| step.load(SeqCst) == 1);
    scratch.create(small().mode(0o666));
    worker.join();
}

#[test]
#[ignore = "needs root"]
fn a_worker_that_cannot_see_what_follows_its_deleted_file_says_so() {
    let scratch = Scratch::new();
    let cache = scratch.create(small());
    cache.put("key", "value").unwrap();
    fs::remove_file(&scratch.path).unwrap();
    spawn(|| {
        chroot(scratch.directory.path()).unwrap();
        wait_a_second();
        let is_replaced = |kind: &ErrorKind| matches!(kind, ErrorKind::Replaced(_));
        refusal(cache.get("key"), is_replaced);
        refusal(cache.len(), is_replaced);
        assert!(refusal(cache.put("key", "other"), is_replaced).contains("restart"));
    })
    .join();
}

#[test]
#[ignore = "needs root"]
fn such_a_worker_learns_that_the_others_have_left_a_file_that_still_has_a_name() {
    for is_moved in [true, false] {
        let scratch = Scratch::new();
        let (cache, other) = (scratch.create(small()), Cache::open(&scratch.path).unwrap());
        cache.put("key", "old").unwrap();
        fs::hard_link(&scratch.path, scratch.path.with_extension("old")).unwrap();
        if is_moved {
            fs::remove_file(&scratch.path).unwrap();
            wait_a_second();
        } else {
            other.resize(1 << 19, None).unwrap();
        }
        other.put("key", "new").unwrap();
        spawn(|| {
            chroot(scratch.directory.path()).unwrap();
            refusal(cache.get("key"), |kind| matches!(kind, ErrorKind::Replaced(_)));
            assert!(cache.put("key", "lost").is_err());
        })
        .join();
    }
}

#[test]
#[ignore = "needs root"]
fn a_user_who_leaves_by_another_name_does_not_disable_later_workers() {
    let scratch = Scratch::new();
    let (cache, link) = (scratch.create(small()), scratch.path.with_extension("link"));
    fs::hard_link(&scratch.path, &link).unwrap();
    let other = Cache::open(&link).unwrap();
    fs::remove_file(link).unwrap();
    wait_a_second();
    other.put("key", "elsewhere").unwrap();
    cache.put("key", "here").unwrap();
    spawn(|| (chroot(scratch.directory.path()).unwrap(), wait_a_second(), use_fully(&cache)).0)
        .join();
}

#[test]
#[ignore = "needs root"]
fn a_deleted_file_that_root_makes_again_keeps_its_owner() {
    let scratch = public_scratch();
    let cache = scratch.create(small());
    std::os::unix::fs::chown(&scratch.path, Some(65534), Some(65534)).unwrap();
    fs::remove_file(&scratch.path).unwrap();
    wait_a_second();
    cache.put("key", "value").unwrap();
    spawn(|| (become_nobody(), use_fully(&Cache::open(&scratch.path).unwrap())).0).join();
}

#[test]
#[ignore = "needs root"]
fn an_owner_outside_the_files_group_replaces_it_unless_the_group_has_rights_of_its_own() {
    for (mode, is_allowed) in [(0o600, true), (0o644, true), (0o640, false), (0o604, false)] {
        let scratch = public_scratch();
        drop(scratch.create(Cache::options().max_capacity(64 << 20).mode(mode)));
        std::os::unix::fs::chown(&scratch.path, Some(65534), Some(0)).unwrap();
        std::os::unix::fs::chown(scratch.directory.path(), Some(65534), None).unwrap();
        spawn(|| {
            become_nobody();
            let cache = Cache::open(&scratch.path).unwrap();
            (0..2000_u32).for_each(|key| cache.put(key.to_le_bytes(), [0; 1000]).unwrap());
            assert_eq!(cache.len().unwrap(), 2000, "mode {mode:o}");
            assert_eq!(cache.repair().is_ok(), is_allowed, "mode {mode:o}");
        })
        .join();
    }
}
