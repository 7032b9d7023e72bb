//! Getting bytes into the free space at the head: disk to hold them, and the way to write them.

use std::io;
use std::sync::atomic::Ordering::{Relaxed, Release};
use std::sync::atomic::fence;

use super::draft::Draft;
use crate::engine::{Writer, paging};
use crate::error::Result;
use crate::format::{Header, KeyHash, Kind, MAX_KEY_LEN, Position, Record, parts_of};
use crate::sys::file;

/// `pwrite` takes the record from a buffer, which is no longer than this.
const LONGEST_FILE_WRITE: u64 = 64 << 10;

impl Writer<'_> {
    /// Makes `len` free bytes at the head safe to write to.
    #[inline(always)]
    pub(in crate::engine) fn prepare_to_write(&self, len: u64) -> Result<()> {
        self.allocate_for(len)?;
        // Recovery from the mark on disk needs that space, so a later mark must get there first.
        if self.is_protected(len) {
            self.sync_with_mark()?;
        }
        paging::blank_ahead(self, len);
        Ok(())
    }

    /// Whether [`Self::require_writable`] has anything to find out.
    #[inline]
    pub(in crate::engine) fn may_fail_to_write(&self, len: u64) -> bool {
        self.reach(len) > self.header.free_space().allocated()
            || self.header.marks().has_sync_failed()
    }

    /// Fails now if writing the next `len` bytes is bound to fail.
    pub(in crate::engine) fn require_writable(&self, len: u64) -> Result<()> {
        self.allocate_for(len)?;
        if self.is_protected(len) { self.require_no_failed_sync() } else { Ok(()) }
    }

    #[inline]
    fn is_protected(&self, len: u64) -> bool {
        self.header.marks().protected_limit().is_some_and(|limit| self.header.head() + len > limit)
    }

    /// The end of `len` bytes at the head, and of as much more as the key of a damaged header can
    /// lead a reader to.
    #[inline]
    fn reach(&self, len: u64) -> Position {
        self.header.head() + len + Header::MAX_LEN + MAX_KEY_LEN
    }

    /// Makes sure that the disk has room for `len` bytes at the head.
    #[inline]
    pub(in crate::engine) fn allocate_for(&self, len: u64) -> Result<()> {
        let end = self.reach(len);
        if end > self.header.free_space().allocated() { self.allocate_until(end) } else { Ok(()) }
    }

    #[cold]
    fn allocate_until(&self, end: Position) -> Result<()> {
        let (layout, head) = (&self.layout, self.header.head());
        let lap_start = head.back(layout.place_of(head));
        let done = self.header.free_space().allocated() - lap_start;
        let (unit, end_offset) = (self.file_system.allocation_unit(), layout.offset_of(end).0);
        let wanted = (end - lap_start) + (end_offset.next_multiple_of(unit) - end_offset);
        let (from, to, allocated) = if self.superblock.is_sparse && wanted < layout.ring_len() {
            (done, wanted, Some(lap_start + wanted))
        } else {
            (0, layout.ring_len(), None)
        };
        let mut parts = parts_of(&layout.ring, from, to.saturating_sub(from));
        parts.try_for_each(|part| self.allocate(part, layout.end()))?;
        self.header.free_space().set_allocated(allocated);
        Ok(())
    }

    /// Writes a new record into free space, in the way that makes the next sync cheapest.
    ///
    /// A store through the mapping dirties a whole folio, which may be 2 MiB, where `pwrite`
    /// dirties a block. That suits a record after a sync, which is likely to be synced alone,
    /// unless it is write-back's.
    #[inline]
    pub(super) fn write_at_head(&mut self, draft: &Draft<'_>, hash: KeyHash) -> Record {
        let record = self.place(draft.header, hash, self.header.head());
        // Some FUSE file systems keep `pwrite` and mappings apart, so the record is read back.
        let written = self.has_just_synced()
            && record.header.kind() != Kind::Clean
            && self.write_to_file(&record, draft).is_ok()
            && self.ring.holds(&record);
        if !written {
            self.ring.write(&record, draft);
        }
        record
    }

    /// Whether nothing has been written since this handle's last sync.
    #[inline]
    pub(in crate::engine) fn has_just_synced(&self) -> bool {
        self.local.hints.synced.load(Relaxed) == self.header.head().to_word() + 1
    }

    #[cold]
    fn write_to_file(&mut self, record: &Record, draft: &Draft<'_>) -> io::Result<()> {
        let (start, header_len) = (self.layout.offset_of(record.position), record.header.len());
        let is_in_one_piece = self.layout.stretch(record.position, record.len()).count() == 1;
        if record.len() > LONGEST_FILE_WRITE || !is_in_one_piece {
            return Err(io::ErrorKind::Unsupported.into());
        }
        let mut body = draft.key.to_vec();
        draft.value.slices().for_each(|part| body.extend_from_slice(part));
        body.resize((record.len() - header_len) as usize, 0);
        let file = self.file.get()?;
        // The order and the fence are those of `Ring::write`.
        fence(Release);
        file::overwrite(&file, start + header_len, &body)?;
        file::overwrite(&file, start, &record.header.to_bytes()[..header_len as usize])
    }
}
