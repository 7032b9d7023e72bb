//! Whether the index can be believed, and making it so in a copy or after a reboot.
//!
//! A file is *adopted* once a writer has done that. From then until the machine stops, the page
//! cache has every write. The mark names the file and the boot in which that happened. A container
//! may see another boot ID or none, so each writer also holds [`LockByte::IN_USE`]: no lock
//! outlasts a reboot.

use std::sync::atomic::Ordering::Relaxed;

use super::locks::word::Lock;
use super::{Deadline, Engine};
use crate::error::{Context, Result};
use crate::format::{Extent, FileOffset, HEADER_LEN, LockByte, Mark};
use crate::sys::host::{self, FileSystem};
use crate::sys::lock;

impl Engine {
    /// Whether `mark` was written in this file, since the machine last started.
    pub(super) fn is_own(&self, mark: &Mark) -> bool {
        if mark.identity == self.identity && Some(mark.boot) == self.boot {
            return true;
        }
        let signs_of_use = [LockByte::IN_USE, LockByte::BUILDING];
        let is_in_use = || signs_of_use.into_iter().any(|byte| self.locks().is_read_locked(byte));
        mark.identity.file() == self.identity.file()
            && (self.local.is_adopted.load(Relaxed) || is_in_use())
    }

    /// `mark` as this file's, in this boot.
    pub(super) fn signed(&self, mark: Mark) -> Mark {
        // Another's ID for this boot is better than none.
        let boot = self.boot.or(self.local.is_adopted.load(Relaxed).then_some(mark.boot));
        Mark { identity: self.identity, boot: boot.unwrap_or(0), ..mark }
    }

    /// The mark, if the index and the header's words can be believed.
    pub(super) fn trusted_mark(&self) -> Option<Mark> {
        let mark = self.header.marks().newest(&self.layout)?;
        let head = self.header.head();
        let is_current = if mark.clean {
            head == mark.synced && self.header.tail() == mark.tail
        } else {
            head >= mark.synced && self.is_own(&mark)
        };
        (is_current && self.is_plausible() && self.header.log().epoch() == mark.epoch)
            .then_some(mark)
    }

    /// Joins the users of an adopted file.
    pub(super) fn join(&self) -> Result<()> {
        // A copy made since then shares its blocks, so that the next store to each needs disk.
        if self.file_system == FileSystem::Xfs && host::shares_blocks(&*self.opened()?) {
            self.allocate_tables()?;
            self.forget_allocation();
        }
        self.announce_adopted();
        Ok(())
    }

    /// Tells others that the file is adopted, for as long as it is mapped. If another program's lock
    /// is in the way, the worst that follows is a rebuild.
    pub(super) fn announce_adopted(&self) {
        self.local.is_adopted.store(true, Relaxed);
        let _ = self.file.get().and_then(|file| lock::share_for_good(&file, LockByte::IN_USE));
    }

    /// Makes a file from another boot, or a copy, this boot's own.
    pub(super) fn adopt(&self, deadline: &mut Deadline) -> Result<()> {
        // A copy may have holes anywhere, and even the lock word is a write.
        self.allocate_tables()?;
        let (lock, holder_died) = Lock::seize(self, false, deadline)?;
        lock.follow_layout(holder_died)?;
        let mark = lock.engine().trusted_mark();
        if mark.is_some_and(|mark| self.is_own(&mark)) {
            self.announce_adopted();
            return lock.settle(holder_died);
        }
        let mut lock = lock.exclude_readers(deadline)?;
        let mut writer = lock.rebuilder();
        self.forget_allocation();
        writer.flights().forget_all();
        // The pages of a failed sync are lost until a reboot, which an unknown boot does not prove.
        let Mark { identity, boot, .. } = writer.mark();
        let has_rebooted = boot != 0 && self.boot.is_some_and(|ours| ours != boot);
        if identity != self.identity || has_rebooted {
            self.header.marks().forget_sync_failure();
        }
        let Some(mark) = mark else { return writer.rebuild().map(|()| self.announce_adopted()) };
        writer.allocate_for(0)?;
        // The mark says that everything is on disk, which of a copy is not yet true. A failure is
        // kept in the file for the next write to report, and opening goes on, so a repair can.
        let file = self.opened()?;
        let _ = self.to_disk(|| file.sync_data());
        self.header.marks().adopt_clean(self.signed(mark), &writer.layout);
        self.announce_adopted();
        Ok(())
    }

    fn forget_allocation(&self) {
        self.header.free_space().forget_allocated();
        self.header.free_space().forget_prepared();
    }

    /// Gives disk space to the header, the tables, and what the ring will take over from them.
    pub(super) fn allocate_tables(&self) -> Result<()> {
        let (layout, header) = (&self.layout, Extent { offset: FileOffset(0), len: HEADER_LEN });
        let tables = [layout.index].into_iter().chain(layout.next_index).map(|it| it.extent());
        let others = layout.flight_tables.iter().chain(&layout.unused).copied();
        let mut parts = [header].into_iter().chain(tables).chain(others);
        parts.try_for_each(|part| self.allocate(part, layout.end()))
    }

    /// Gives disk space to a part of a file that ends at `end`, and to the rest of its folios.
    pub(super) fn allocate(&self, part: Extent, end: FileOffset) -> Result<()> {
        let unit = self.file_system.allocation_unit();
        let offset = FileOffset(part.offset.0 / unit * unit);
        let len = part.end().0.next_multiple_of(unit).min(end.0) - offset.0;
        host::allocate(&*self.opened()?, offset, len).needing(len, "allocate disk space")
    }
}
