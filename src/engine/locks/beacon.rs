//! Locks that outlast the file.
//!
//! A replacement cannot carry a lock to the new file. So whoever holds one that must still count
//! there also holds a *beacon*: a read lock on a byte of the cache's directory, which the users of
//! a later file wait for.

use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use super::wait::{Hold, HoldNote};
use crate::engine::Engine;
use crate::error::Result;
use crate::format::{KeyHash, LockByte};
use crate::sys::file;
use crate::sys::lock::{ByteLock, LockFile};

/// The directory in which a replacement of a cache would be made.
pub(super) struct Directory {
    file: LockFile,
    name: Vec<u8>,
}

pub(super) struct Beacon {
    _lock: ByteLock,
    byte: LockByte,
}

impl Beacon {
    /// Notes that this thread holds it.
    pub fn holding(&self, engine: &Engine) -> HoldNote {
        HoldNote::new(engine, Hold::Beacon(self.byte))
    }
}

impl Directory {
    pub fn of(path: &Path) -> io::Result<Self> {
        let real = path.is_symlink().then(|| path.canonicalize().ok()).flatten();
        let path = real.as_deref().unwrap_or(path);
        let name = path.file_name().ok_or(io::ErrorKind::InvalidInput)?.as_bytes().into();
        Ok(Self { file: LockFile::of_directory(file::directory_of(path))?, name })
    }

    /// Whether the beacon for `subject` is held. It fails if this thread holds it.
    pub fn is_lit(&self, engine: &Engine, subject: u64) -> Result<bool> {
        let byte = self.byte(subject);
        let is_lit = self.file.is_shared(byte);
        if is_lit {
            engine.locks().refuse_if_holding(&[Hold::Beacon(byte)])?;
        }
        Ok(is_lit)
    }

    pub fn light(self, subject: u64) -> io::Result<Beacon> {
        let byte = self.byte(subject);
        let lock = self.file.try_shared(byte)?.ok_or(io::ErrorKind::WouldBlock)?;
        Ok(Beacon { _lock: lock, byte })
    }

    fn byte(&self, subject: u64) -> LockByte {
        LockByte::key(KeyHash::of(&self.name, subject))
    }
}
