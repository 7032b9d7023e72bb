//! Byte locks on open file descriptions, and futexes.

use std::fs::File;
use std::io;
use std::path::Path;
use std::ptr;
use std::sync::atomic::AtomicU64;
use std::time::Duration;

use nix::errno::Errno;
use nix::fcntl::{FcntlArg, fcntl};
use nix::libc;
use nix::sys::time::TimeSpec;

use super::fork::Uninherited;
use crate::format::LockByte;

/// A description of a file that exists to hold locks, and is never mapped.
///
/// Its locks end when it is dropped or its process dies, and at no other time. A classic fcntl
/// lock would end whenever the process closed any descriptor of the file.
#[derive(Debug)]
pub(crate) struct LockFile(Uninherited);

impl LockFile {
    pub fn open(file: &File) -> io::Result<Self> {
        Uninherited::open(|| super::file::reopen(file, true)).map(Self)
    }

    /// A directory takes shared locks only.
    pub fn open_directory(path: &Path) -> io::Result<Self> {
        Uninherited::open(|| super::file::open(path, false)).map(Self)
    }

    /// Whether another description has locked this byte and no more. A wider lock is some other
    /// program's, which anyone who can read a directory may take.
    pub fn is_byte_taken(&self, byte: LockByte) -> bool {
        let mut lock = request(libc::F_WRLCK, byte);
        self.0.get().is_some_and(|it| fcntl(it, FcntlArg::F_OFD_GETLK(&mut lock)).is_ok())
            && i32::from(lock.l_type) != libc::F_UNLCK
            && lock.l_len == 1
    }

    pub fn try_exclusive(&self, byte: LockByte) -> io::Result<bool> {
        self.set(libc::F_WRLCK, byte)
    }

    pub fn try_shared(&self, byte: LockByte) -> io::Result<bool> {
        self.set(libc::F_RDLCK, byte)
    }

    pub fn unlock(&self, byte: LockByte) -> io::Result<()> {
        self.set(libc::F_UNLCK, byte).map(drop)
    }

    /// False in a forked child, which holds none of the locks.
    pub fn is_ours(&self) -> bool {
        self.0.get().is_some()
    }

    fn set(&self, kind: i32, byte: LockByte) -> io::Result<bool> {
        let descriptor = self.0.get().ok_or(Errno::EBADF)?;
        match fcntl(descriptor, FcntlArg::F_OFD_SETLK(&request(kind, byte))) {
            Ok(_) => Ok(true),
            Err(Errno::EAGAIN | Errno::EACCES) => Ok(false),
            Err(errno) => Err(errno.into()),
        }
    }
}

impl Drop for LockFile {
    fn drop(&mut self) {
        // A child between `vfork` and `exec` still has a copy, so closing is not enough.
        if let Some(descriptor) = self.0.get() {
            let everything = libc::flock { l_len: 0, ..request(libc::F_UNLCK, LockByte(0)) };
            let _ = fcntl(descriptor, FcntlArg::F_OFD_SETLK(&everything));
        }
    }
}

/// Whether any other description holds a lock on `byte`. Needs no write permission.
pub(crate) fn is_locked(file: &File, byte: LockByte) -> io::Result<bool> {
    let mut lock = request(libc::F_WRLCK, byte);
    fcntl(file, FcntlArg::F_OFD_GETLK(&mut lock))?;
    Ok(i32::from(lock.l_type) != libc::F_UNLCK)
}

fn request(kind: i32, byte: LockByte) -> libc::flock {
    libc::flock {
        l_type: kind as i16,
        l_whence: libc::SEEK_SET as i16,
        l_start: byte.0 as i64,
        l_len: 1,
        l_pid: 0,
    }
}

/// Sleeps for at most `timeout` if the low half of `word` equals that of `expected`.
pub(crate) fn wait_on(word: &AtomicU64, expected: u64, timeout: Duration) {
    futex(word, libc::FUTEX_WAIT, expected as u32, TimeSpec::from(timeout).as_ref());
}

pub(crate) fn wake_one(word: &AtomicU64) {
    futex(word, libc::FUTEX_WAKE, 1, ptr::null());
}

/// Every outcome means "look at the word again", so none is returned.
fn futex(word: &AtomicU64, operation: i32, value: u32, timeout: *const libc::timespec) {
    // SAFETY: the kernel only reads the word and the timeout, both of which outlive the call.
    unsafe { libc::syscall(libc::SYS_futex, word.as_ptr(), operation, value, timeout) };
}
