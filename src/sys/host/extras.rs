//! Calls that only Linux has. `portable` has the same names.

use std::fs::{File, OpenOptions};
use std::io::{self, Write};
use std::os::fd::AsRawFd;
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::Path;
use std::ptr;
use std::sync::atomic::AtomicU64;
use std::time::Duration;

use memmap2::{Advice, MmapOptions, MmapRaw};
use nix::errno::Errno;
use nix::fcntl::{AT_FDCWD, AtFlags, OFlag, OpenHow, ResolveFlag, openat2};
use nix::libc;
use nix::sys::time::TimeSpec;
use nix::time::ClockId;
use nix::unistd::{linkat, syncfs};

use crate::sys::descriptor::is_shortage;
use crate::sys::file::directory_of;

/// The cheapest clock that never steps.
pub(crate) const COARSE_CLOCK: ClockId = ClockId::CLOCK_MONOTONIC_COARSE;

/// Calls `action` with a path that opens the file anew, whether or not it still has a name. It
/// allocates nothing.
pub(crate) fn with_path_of<T>(file: &File, action: impl FnOnce(&Path) -> T) -> Option<T> {
    let mut path = io::Cursor::new([0; 40]);
    // `/proc/self` is empty once the main thread has exited.
    write!(path, "/proc/thread-self/fd/{}", file.as_raw_fd()).ok()?;
    Some(action(Path::new(str::from_utf8(&path.get_ref()[..path.position() as usize]).ok()?)))
}

/// `None` if such a file cannot be made here, or could not be given a name.
pub(crate) fn create_unnamed(directory: &Path) -> io::Result<Option<File>> {
    let mut options = OpenOptions::new();
    options.read(true).write(true).mode(0o600).custom_flags(libc::O_TMPFILE);
    match options.open(directory) {
        Ok(file) => Ok(Some(file).filter(|file| with_path_of(file, Path::exists) == Some(true))),
        Err(error) if error.raw_os_error() == Some(libc::EOPNOTSUPP) => Ok(None),
        Err(error) => Err(error),
    }
}

pub(crate) fn link_unnamed(file: &File, name: &Path) -> io::Result<()> {
    let link = |path: &Path| linkat(AT_FDCWD, path, AT_FDCWD, name, AtFlags::AT_SYMLINK_FOLLOW);
    Ok(with_path_of(file, link).unwrap_or(Err(Errno::EBADF))?)
}

/// Keeps a description open, and so its locks held, whatever descriptors this process closes. No
/// child inherits that, even one that runs no fork handlers.
pub(crate) fn pin(file: &File) -> Option<MmapRaw> {
    let map = MmapOptions::new().len(1).map_raw_read_only(file).ok()?;
    // SAFETY: no kernel has this advice. An emulator that accepts it ignores the real one too.
    let is_emulated = unsafe { libc::madvise(map.as_mut_ptr().cast(), 1, -1) } == 0;
    (!is_emulated && map.advise(Advice::DontFork).is_ok()).then_some(map)
}

/// Whether a file is mounted at `path`, apart from its directory.
pub(crate) fn is_mount_point(path: &Path) -> io::Result<bool> {
    let look = || {
        let path = path.canonicalize()?;
        let (directory, name) = (directory_of(&path), path.file_name().unwrap_or_default());
        let flags = OFlag::O_PATH | OFlag::O_CLOEXEC;
        let how = OpenHow::new().flags(flags).resolve(ResolveFlag::RESOLVE_NO_XDEV);
        let opened = OpenOptions::new().read(true).custom_flags(flags.bits()).open(directory)?;
        match openat2(&opened, name, how) {
            // Before Linux 5.6, or under a filter of system calls.
            Err(Errno::ENOSYS | Errno::EPERM) => {
                Ok(path.metadata()?.dev() != opened.metadata()?.dev())
            }
            Err(Errno::EXDEV) => Ok(true),
            opened => opened.map(|_| false).map_err(io::Error::from),
        }
    };
    look().or_else(|error| if is_shortage(&error) { Err(error) } else { Ok(false) })
}

/// Whether any of the file's first extents belongs to a copy too.
pub(crate) fn shares_blocks(file: &File) -> bool {
    // `struct fiemap` is four words, and each extent after it seven. See `linux/fiemap.h`.
    const EXTENTS: usize = 256;
    const FS_IOC_FIEMAP: u32 = 0xc020_660b;
    const EXTENT_SHARED: u64 = 0x2000;
    let mut map = [0u64; 4 + 7 * EXTENTS];
    (map[1], map[3]) = (u64::MAX, EXTENTS as u64);
    // SAFETY: the kernel writes no more extents than `map` says that it has room for.
    let status = unsafe { libc::ioctl(file.as_raw_fd(), FS_IOC_FIEMAP as _, map.as_mut_ptr()) };
    status == 0 && map[4..].chunks(7).any(|extent| extent[5] & EXTENT_SHARED != 0)
}

/// Writes all of the file's file system to disk.
pub(crate) fn sync_file_system(file: &File) -> io::Result<()> {
    Ok(syncfs(file)?)
}

/// A kernel or file system that has no huge pages just goes without.
pub(crate) fn prefer_huge_pages(map: &MmapRaw, start: usize, len: usize) {
    let _ = map.advise_range(Advice::HugePage, start, len);
}

/// Sleeps for at most `timeout` if the low half of `word` equals that of `expected`. True if
/// [`wake_one`] has ended the sleep.
pub(crate) fn wait_on(word: &AtomicU64, expected: u64, timeout: Duration) -> bool {
    futex(word, libc::FUTEX_WAIT, expected as u32, TimeSpec::from(timeout).as_ref()) == 0
}

/// False if nobody was asleep.
pub(crate) fn wake_one(word: &AtomicU64) -> bool {
    futex(word, libc::FUTEX_WAKE, 1, ptr::null()) > 0
}

/// Every failure means "look at the word again", so none is told from another.
fn futex(
    word: &AtomicU64,
    operation: i32,
    value: u32,
    timeout: *const libc::timespec,
) -> libc::c_long {
    // SAFETY: the kernel only reads the word and the timeout, both of which outlive the call.
    unsafe { libc::syscall(libc::SYS_futex, word.as_ptr(), operation, value, timeout) }
}
