//! Locks that outlast the file.
//!
//! A replacement cannot carry a lock to the new file. So whoever holds one that must still count
//! there also holds a *beacon*: a read lock on a byte of the cache's directory, which the users of
//! a later file wait for.

use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use crate::error::{Context, Result};
use crate::format::{KeyHash, LockByte};
use crate::sys::descriptor::is_shortage;
use crate::sys::file;
use crate::sys::lock::{ByteLock, LockFile};

/// The directory in which a replacement of a cache would be made.
pub(super) struct Directory {
    file: LockFile,
    name: Vec<u8>,
}

pub(super) struct Beacon {
    _lock: ByteLock,
}

impl Directory {
    /// That of the cache at `path`. Without a path or the right to read it, there are no beacons.
    pub fn if_readable(path: Option<&Path>) -> Result<Option<Self>> {
        match path.map(Self::of) {
            Some(Err(error)) if is_shortage(&error) => Err(error).context("open the directory"),
            opened => Ok(opened.and_then(Result::ok)),
        }
    }

    fn of(path: &Path) -> io::Result<Self> {
        let real = path.is_symlink().then(|| path.canonicalize().ok()).flatten();
        let path = real.as_deref().unwrap_or(path);
        let name = path.file_name().ok_or(io::ErrorKind::InvalidInput)?.as_bytes().into();
        Ok(Self { file: LockFile::of_directory(file::directory_of(path))?, name })
    }

    /// Whether anyone holds the beacon for `subject`.
    pub fn is_lit(&self, subject: u64) -> bool {
        self.file.is_shared(self.byte(subject))
    }

    pub fn light(self, subject: u64) -> io::Result<Beacon> {
        let lock = self.file.try_shared(self.byte(subject))?.ok_or(io::ErrorKind::WouldBlock)?;
        Ok(Beacon { _lock: lock })
    }

    fn byte(&self, subject: u64) -> LockByte {
        LockByte::beacon(KeyHash::of(&self.name, subject))
    }
}
