//! Telling the host when a cache is growing, so that it can aim a cut there.

use std::fs::{self, DirEntry};
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::thread;
use std::time::Duration;

use ringcache::{Cache, Result};

use crate::serial::{count, say};

/// Watches for good. `steps` counts what the cache's writers have finished.
pub fn watch(path: &Path, steps: &AtomicU64) -> Result<()> {
    let cache = Cache::open_read_only(path)?;
    let pause = || thread::sleep(Duration::from_millis(4));
    let mut capacity = cache.stats()?.capacity();
    loop {
        pause();
        let stats = cache.stats()?;
        if std::mem::replace(&mut capacity, stats.capacity()) < capacity {
            say("grown");
        }
        // The search is slow, and a cache this empty is not growing.
        if stats.live_bytes() > capacity / 2 && has_larger_successor(path) {
            say("copying");
            // One writer is making the copy, so any step that ends meanwhile is the other's.
            let mut before = steps.load(Relaxed);
            loop {
                pause();
                let now = steps.load(Relaxed);
                if !has_larger_successor(path) {
                    break;
                }
                count("writes by a second writer in growth", now - before);
                before = now;
            }
            say("copied");
        }
    }
}

/// Whether this process has a newer and larger file open beside `path`, which has no name yet.
fn has_larger_successor(path: &Path) -> bool {
    let present = path.metadata().unwrap();
    let is_successor = |descriptor: DirEntry| {
        fs::metadata(descriptor.path()).is_ok_and(|it| {
            it.nlink() == 0
                && it.len() > present.len()
                && it.created().unwrap() > present.created().unwrap()
        }) && descriptor.path().read_link().is_ok_and(|it| it.parent() == path.parent())
    };
    fs::read_dir("/proc/self/fd").unwrap().flatten().any(is_successor)
}
