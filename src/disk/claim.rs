//! Being an origin's only user.

use std::fs::OpenOptions;
use std::io;
use std::os::unix::fs::{FileTypeExt, OpenOptionsExt};
use std::path::Path;
use std::sync::Arc;

use nix::libc;

use super::DiskError;
use super::origin::{Origin, naming};
use crate::error::{Error, ErrorKind, Result};
use crate::format::LockByte;
use crate::sys::descriptor::Descriptor;
use crate::sys::lock::{ByteLock, LockFile};
use crate::sys::streams;

/// Far past the end of any origin, and so clear of the bytes that other programs lock.
const CLAIM_BYTE: LockByte = LockByte(1 << 62);

pub(super) struct OriginClaim {
    lock: ByteLock,
    /// A device can have many nodes, each with its own locks. `O_EXCL` claims the device itself,
    /// and fails if it is mounted.
    _device: Option<Descriptor>,
    writer: Option<Arc<Origin>>,
}

impl OriginClaim {
    /// Claims the origin that `path` led to when `file` was opened.
    pub fn take(file: &Arc<Descriptor>, path: &Path) -> Result<Self> {
        Self::try_take(file, path).map_err(|error| match error.kind() {
            io::ErrorKind::ResourceBusy => DiskError::OriginInUse(path.to_owned()).into(),
            _ => ErrorKind::Store(naming(path, "lock")(error)).into(),
        })
    }

    fn try_take(file: &Arc<Descriptor>, path: &Path) -> io::Result<Self> {
        let lock = LockFile::of(file, false)?.try_exclusive(CLAIM_BYTE)?;
        let lock = lock.ok_or(io::ErrorKind::ResourceBusy)?;
        let is_device = file.metadata()?.file_type().is_block_device();
        let open = || OpenOptions::new().read(true).custom_flags(libc::O_EXCL).open(path);
        let exclusively = || Descriptor::new(streams::avoiding(open)?, Vec::new(), false);
        Ok(Self { lock, _device: is_device.then(exclusively).transpose()?, writer: None })
    }

    /// Has `origin` closed before the claim is given up.
    pub fn cover(&mut self, origin: &Arc<Origin>) {
        self.writer = Some(Arc::clone(origin));
    }

    pub fn check(&self) -> Result<()> {
        let cause = "a disk does not cross a fork or a closing of descriptors; open it afterwards";
        if self.lock.is_held() { Ok(()) } else { Err(Error::unsupported(cause)) }
    }
}

impl Drop for OriginClaim {
    fn drop(&mut self) {
        // A forked child would wait for ever on a batch that its parent's thread had begun.
        if let Some(origin) = self.writer.as_ref().filter(|_| self.lock.is_held()) {
            origin.close();
        }
    }
}
