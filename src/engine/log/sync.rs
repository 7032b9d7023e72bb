//! What reaches the disk, and in which order.
//!
//! A sync writes the new stretch of the ring, and then a mark that says how far it goes. The index
//! is left out, which is why a durable batch is cheap; only a checkpoint writes that too.

use std::io;
use std::sync::atomic::Ordering::Relaxed;

use super::ring::Ring;
use crate::engine::{Access, Bookkeeper, Engine};
use crate::error::{Context, ErrorKind, Result};
use crate::format::{Identity, Mark, Position, Record};
use crate::sys::host;

/// More unsynced bytes than this are written once without the lock, to keep writers moving.
const LONG_STRETCH: u64 = 1 << 20;

impl Engine {
    /// The newest mark. If both copies are damaged, one that promises nothing.
    pub fn mark(&self) -> Mark {
        let tail = Some(self.header.tail()).filter(|tail| tail.is_reachable()).unwrap_or_default();
        self.header.marks().newest(&self.layout).unwrap_or_else(|| Mark {
            sequence: 0,
            tail,
            synced: tail,
            epoch: self.header.log().epoch(),
            policy: self.header.policy(),
            clean: false,
            protected: false,
            identity: Identity::default(),
            boot: 0,
            layout: 0,
        })
    }

    /// Whether the log up to `position` is known to survive a power cut. It needs no lock.
    pub fn is_durable_until(&self, position: Position) -> bool {
        // In this order, since a mark on its way to the disk is flagged before it is written.
        let marks = self.header.marks();
        let is_marked = marks.newest(&self.layout).is_some_and(|mark| mark.synced >= position);
        let is_on_disk = is_marked && marks.disk_leads_to_newest() && marks.is_name_on_disk();
        is_on_disk || self.access == Access::Volatile
    }

    /// For a new file, whose name a power cut can take away until its directory is synced.
    pub fn note_name_unsynced(&self) {
        self.header.marks().set_name_on_disk(false);
    }

    /// Runs `sync_directory`, unless the file's name is on disk already.
    pub fn sync_name(&self, sync_directory: impl FnOnce() -> io::Result<()>) -> Result<()> {
        if !self.header.marks().is_name_on_disk() {
            sync_directory().context("sync the directory")?;
            self.header.marks().set_name_on_disk(true);
        }
        Ok(())
    }

    /// Moves the modification time if the handle has written since it last did.
    pub fn touch_if_written(&self) {
        self.local.touched.if_written(self);
    }

    /// Fails if a sync has failed, as every later one would.
    pub(super) fn require_no_failed_sync(&self) -> Result<()> {
        self.to_disk(|| Ok(()))
    }

    /// Does the bulk of a coming sync. It needs no lock, and promises nothing.
    pub fn write_ahead(&self) -> Result<()> {
        let (from, to) = (self.mark().synced.max(self.header.tail()), self.header.head());
        // The kernel reports a failure once to each description. Using the engine's own could hide
        // one from a thread that is syncing under the lock.
        let reopen = || Ring::map(&*self.file.reopen()?.get()?, &self.layout, 0, true, false);
        match (self.access == Access::ReadWrite && to - from > LONG_STRETCH).then(reopen) {
            Some(Ok(ring)) => self.to_disk(|| ring.sync(from, to)),
            _ => Ok(()),
        }
    }

    pub(in crate::engine) fn sync_indexes(&self) -> Result<()> {
        let mut indexes = [&self.index].into_iter().chain(&self.next_index);
        indexes.try_for_each(|index| self.to_disk(|| index.words.sync()))
    }

    pub(in crate::engine) fn sync_header(&self) -> Result<()> {
        self.to_disk(|| self.header.sync())
    }

    /// Runs one sync call, unless an earlier one has failed.
    pub(in crate::engine) fn to_disk(&self, sync: impl FnOnce() -> io::Result<()>) -> Result<()> {
        match self.access {
            Access::ReadWrite => {}
            Access::Volatile => return Ok(()),
            Access::ReadOnly => return Err(ErrorKind::ReadOnly.into()),
        }
        let marks = self.header.marks();
        let failure = marks.sync_failure();
        let failure = failure.or_else(|| sync().and_then(|()| host::flush_drive(&self.file)).err());
        let Some(error) = failure else { return Ok(()) };
        marks.note_sync_failure(&error);
        Err(ErrorKind::SyncFailed(error).into())
    }
}

impl Bookkeeper<'_> {
    /// Makes everything committed so far survive a power cut.
    pub fn sync(&self) -> Result<()> {
        if self.access == Access::ReadWrite {
            self.local.hints.synced.store(self.header.head().to_word() + 1, Relaxed);
        }
        let mark = self.mark();
        if !self.old_mark_leads_to_head(&mark) {
            return self.sync_with_mark();
        }
        let (tail, head) = (self.header.tail(), self.header.head());
        self.to_disk(|| self.ring.sync(mark.synced, head))?;
        // Recovery reads on from the mark on disk, so what follows that must stay until the next.
        self.header.marks().protect_from(mark.synced, &self.layout);
        self.header.marks().set(Mark { tail, synced: head, ..mark }, &self.layout);
        Ok(())
    }

    /// Whether all that is new is one record, which recovery would find by itself. Then the mark
    /// can reach the disk in the kernel's own time, which halves the cost of a durable put.
    fn old_mark_leads_to_head(&self, mark: &Mark) -> bool {
        let is_all = |record: Record| {
            record.end() == self.header.head()
                && record.position.back(record.header.lag()) == self.header.tail()
        };
        self.header.marks().disk_leads_to_newest()
            && mark.layout == self.layout.sequence
            && mark.policy == self.header.policy()
            && (mark.protected || !self.needs_protection())
            && self.ring.record(mark.synced).is_some_and(is_all)
    }

    fn needs_protection(&self) -> bool {
        let pending = self.header.indexed() < self.header.head();
        self.access == Access::ReadWrite && (pending || self.holds_pinned())
    }

    #[cold]
    pub(in crate::engine) fn sync_with_mark(&self) -> Result<()> {
        let mark = self.mark();
        self.sync_from(mark.synced, mark)
    }

    /// Also writes the index, so that the file needs no rebuild until it is next changed.
    pub fn checkpoint(&self) -> Result<()> {
        // First, so that a kill at any later point leaves the next writer marking the file open.
        self.header.marks().note_may_be_clean();
        self.sync_indexes()?;
        // The header's words reach the disk with this first mark, before any mark says clean.
        self.sync_with_mark()?;
        self.write_mark(Mark { clean: true, ..self.mark() })
    }

    /// Syncs the ring from `from` to the head, then writes `mark` brought up to date.
    pub(in crate::engine) fn sync_from(&self, from: Position, mark: Mark) -> Result<()> {
        let (tail, head) = (self.header.tail(), self.header.head());
        self.to_disk(|| self.ring.sync(from.max(tail), head))?;
        let protected = self.needs_protection();
        let policy = self.header.policy();
        self.write_mark(Mark { tail, synced: head, policy, protected, ..self.signed(mark) })
    }

    fn write_mark(&self, mark: Mark) -> Result<()> {
        self.header.marks().set_durably(mark, &self.layout, || self.sync_header())
    }

    /// Before the first change to a clean file, says on disk that its index may be stale.
    #[inline]
    pub(in crate::engine) fn mark_open(&self) -> Result<()> {
        if self.header.marks().may_be_clean() { self.write_open_mark() } else { Ok(()) }
    }

    #[cold]
    fn write_open_mark(&self) -> Result<()> {
        self.write_mark(Mark { clean: false, ..self.signed(self.mark()) })?;
        self.header.marks().note_not_clean();
        Ok(())
    }
}
