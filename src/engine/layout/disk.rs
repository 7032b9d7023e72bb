//! Lengthening the file ahead of a new layout.
//!
//! Some file systems take time in proportion to the space, as tmpfs does. So each write prepares a
//! piece, past the end of the layout, where nobody else looks.

use std::io;

use crate::engine::Writer;
use crate::error::{Context, Result};
use crate::format::{FileOffset, SECTION_ALIGN};
use crate::sys::file;

/// The bytes that a small write prepares at most, which takes a few milliseconds at worst.
pub(in crate::engine) const PIECE: u64 = 2 << 20;
/// More bytes than any file has, and few enough to add to.
pub(in crate::engine) const UNLIMITED: u64 = u64::MAX / 2;
/// Growth leaves this much of a disk, for the file system's own needs.
const LEFT_FREE: u64 = 256 << 10;

impl Writer<'_> {
    /// From the layout's end up to here, the file is zeros that have disk space.
    pub(in crate::engine) fn prepared(&self) -> Result<FileOffset> {
        let len = self.opened()?.metadata().context("examine the file")?.len();
        let prepared =
            self.header.free_space().prepared().0.min(len) / SECTION_ALIGN * SECTION_ALIGN;
        Ok(FileOffset(prepared).max(self.layout.end()))
    }

    /// The bytes by which the layout could be lengthened before the disk is full.
    pub(in crate::engine) fn disk_left(&self) -> Result<u64> {
        let space = file::space(&*self.opened()?).context("examine the file system")?;
        let available = space.map_or(UNLIMITED, |space| space.available);
        Ok((available + (self.prepared()?.0 - self.layout.end().0)).saturating_sub(LEFT_FREE))
    }

    /// Fails unless the layout can reach `end`. A doomed attempt would fill the disk for everyone.
    pub(super) fn require_disk_until(&self, end: FileOffset) -> Result<()> {
        let needed = end.0.saturating_sub(self.layout.end().0);
        if needed > self.disk_left()? {
            let full = io::Error::from_raw_os_error(nix::libc::ENOSPC);
            return Err(full).needing(needed, "grow the file");
        }
        Ok(())
    }

    /// Prepares at most `budget` more bytes towards `end`, and says how far the file is prepared.
    pub(super) fn prepare(&self, end: FileOffset, budget: u64) -> Result<FileOffset> {
        let from = self.prepared()?;
        let len = end.0.saturating_sub(from.0).min(budget).next_multiple_of(SECTION_ALIGN);
        if len > 0 {
            self.upgrade()?;
            file::require_within_limit(from.0 + len).needing(from.0 + len, "grow the file")?;
            file::extend(&*self.opened()?, from, len).needing(len, "grow the file")?;
            self.header.free_space().set_prepared(from + len);
        }
        Ok(from + len)
    }

    /// Makes the file reach `end` with no disk space, for a sparse ring.
    pub(super) fn lengthen(&self, end: FileOffset) -> Result<FileOffset> {
        let file = self.opened()?;
        if file.metadata().context("examine the file")?.len() < end.0 {
            self.upgrade()?;
            file::set_len(&file, end.0).needing(end.0, "grow the file")?;
        }
        Ok(end)
    }
}
