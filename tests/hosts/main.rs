//! The places where a cache is deployed: daemons, workers without rights, containers and mounts.

#[path = "../common/mod.rs"]
mod common;

mod containers;
mod descriptors;
mod file_systems;
mod growth;
mod limits;
mod rights;

use std::path::Path;
use std::time::Duration;

use common::Scratch;
use common::process::spawn;
use nix::mount::{MsFlags, mount};
use nix::sched::{CloneFlags, unshare};
use nix::unistd::{Gid, Uid, setgid, setgroups, setuid};
use ringcache::{Cache, ErrorKind, Options};

const NONE: Option<&str> = None;

fn small() -> Options {
    Cache::options().capacity(1 << 20).lock_timeout(Duration::from_secs(10))
}

/// In a directory that any user can reach, and only its owner can write to.
fn public_scratch() -> Scratch {
    use std::os::unix::fs::PermissionsExt;
    let scratch = Scratch::in_memory();
    std::fs::set_permissions(&scratch.directory, std::fs::Permissions::from_mode(0o755)).unwrap();
    scratch
}

fn become_nobody() {
    setgroups(&[]).unwrap();
    setgid(Gid::from_raw(65534)).unwrap();
    setuid(Uid::from_raw(65534)).unwrap();
}

/// Runs `test` in a child whose mounts are its own.
fn with_own_mounts(test: impl FnOnce()) {
    spawn(|| {
        unshare(CloneFlags::CLONE_NEWNS).unwrap();
        mount(NONE, "/", NONE, MsFlags::MS_REC | MsFlags::MS_PRIVATE, NONE).unwrap();
        test();
    })
    .join();
}

fn bind(from: &Path, to: impl AsRef<Path>) {
    mount(Some(from), to.as_ref(), NONE, MsFlags::MS_BIND, NONE).unwrap();
}

fn hide_proc() {
    mount(Some("tmpfs"), "/proc", Some("tmpfs"), MsFlags::empty(), NONE).unwrap();
}

/// Until every handle is due to look at its path again.
fn wait_a_second() {
    std::thread::sleep(Duration::from_millis(1050));
}

/// Uses each kind of lock.
#[track_caller]
fn use_fully(cache: &Cache) {
    cache.put("plain", "1").unwrap();
    cache.sync().unwrap();
    cache.put("after a sync", "2").unwrap();
    cache.lock().unwrap().put("guarded", "3").unwrap();
    assert_eq!(cache.lock_shared().unwrap().get("guarded").unwrap().unwrap(), b"3");
    cache.remove("loaded").unwrap();
    assert_eq!(cache.get_or_insert_with("loaded", || "4").unwrap(), b"4");
    cache.checkpoint().unwrap();
    for (key, value) in [("plain", "1"), ("after a sync", "2"), ("loaded", "4")] {
        assert_eq!(common::text(cache, key).as_deref(), Some(value));
    }
}

/// Asserts that a guard of a child, which has run `prepare`, keeps `cache` out until it is killed.
#[track_caller]
fn assert_guard_holds(cache: &Cache, prepare: impl FnOnce()) {
    use std::sync::atomic::Ordering::SeqCst;
    let is_held = &common::process::shared_words(1)[0];
    let mut child = spawn(|| {
        prepare();
        let _guard = cache.lock().unwrap();
        is_held.store(1, SeqCst);
        common::process::idle();
    });
    common::eventually(|| (child.assert_running(), is_held.load(SeqCst)).1 == 1);
    let hurried = cache.with_lock_timeout(Duration::from_millis(20));
    common::refusal(hurried.put("key", "value"), |kind| matches!(kind, ErrorKind::Timeout { .. }));
    child.kill();
    cache.put("key", "value").unwrap();
}
