//! What stands in for the calls of `extras`, with nothing but POSIX.

use std::fs::File;
use std::io;
use std::path::Path;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use memmap2::MmapRaw;
use nix::time::ClockId;

/// Nobody wakes a waiter, so a lock that is handed over to one stays unused for up to this long.
const LONGEST_NAP: Duration = Duration::from_micros(200);

pub(crate) const COARSE_CLOCK: ClockId = ClockId::CLOCK_MONOTONIC;

/// A file is found again by its name alone.
pub(crate) fn with_path_of<T>(_: &File, _: impl FnOnce(&Path) -> T) -> Option<T> {
    None
}

pub(crate) fn create_unnamed(_: &Path) -> io::Result<Option<File>> {
    Ok(None)
}

pub(crate) fn link_unnamed(_: &File, _: &Path) -> io::Result<()> {
    Err(io::ErrorKind::Unsupported.into())
}

pub(crate) fn pin(_: &File) -> Option<MmapRaw> {
    None
}

/// Only Linux mounts single files.
pub(crate) fn is_mount_point(_: &Path) -> io::Result<bool> {
    Ok(false)
}

pub(crate) fn shares_blocks(_: &File) -> bool {
    false
}

pub(crate) fn sync_file_system(file: &File) -> io::Result<()> {
    // SAFETY: `sync` has no precondition.
    unsafe { nix::libc::sync() };
    file.sync_all()
}

pub(crate) fn prefer_huge_pages(_: &MmapRaw, _: usize, _: usize) {}

pub(crate) fn wait_on(word: &AtomicU64, expected: u64, timeout: Duration) -> bool {
    if word.load(Relaxed) == expected {
        std::thread::sleep(timeout.min(LONGEST_NAP));
    }
    false
}

pub(crate) fn wake_one(_: &AtomicU64) -> bool {
    false
}
