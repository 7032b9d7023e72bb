//! Overwriting what a clear has left in the file, so that no value can be read out of it.

use std::sync::atomic::Ordering::{Relaxed, Release};
use std::sync::atomic::fence;

use crate::engine::Writer;
use crate::error::{Context, Result};
use crate::format::{Extent, Position, WORD_LEN};
use crate::sys::{file, host};

/// A shorter stretch is quicker to overwrite than to take from the page cache.
const LEAST_FOR_FILE_SYSTEM: u64 = 1 << 20;

impl Writer<'_> {
    /// Follows the record of a clear. It takes time in proportion to the writes since the last one.
    pub(super) fn wipe(&mut self) -> Result<()> {
        // Recovery from the mark on disk needs the old records. If the sync fails, the next one says
        // so, and the values must go all the same.
        if self.header.marks().protected_limit().is_some() {
            let _ = self.sync_with_mark();
        }
        let tail = self.header.tail();
        let lap_end = tail + self.layout.ring_len();
        let mut len = lap_end - self.header.head();
        if let Some(wiped) = self.header.free_space().wiped_at().filter(|&it| it <= tail) {
            len = len.min(tail - wiped);
        } else {
            self.wipe_outside_the_ring()?;
        }
        // As in `Ring::window_for_writing`.
        fence(Release);
        let mut position = lap_end.back(len);
        for part in self.layout.stretch(position, len) {
            self.wipe_part(part, position)?;
            position = position + part.len;
        }
        self.header.free_space().note_wiped();
        // A sparse ring has given its disk back. The next write reports a failure to get some again.
        let _ = self.allocate_for(0);
        Ok(())
    }

    fn wipe_part(&self, part: Extent, position: Position) -> Result<()> {
        // Reading a hole may take disk space, so a sparse ring is left to the file system.
        let frees = self.superblock.is_sparse;
        if frees {
            self.header.free_space().set_allocated(Some(self.header.head()));
        }
        let is_long =
            part.len >= LEAST_FOR_FILE_SYSTEM && self.file_system.writes_to_mapped_pages();
        let has_zeroed = (frees || is_long)
            && host::zero_range(&*self.opened()?, part.offset.0, part.len, frees).unwrap_or(false);
        if !has_zeroed {
            let words = self.ring.window(position).words_mut(0, (part.len / WORD_LEN) as usize);
            for word in words.iter().filter(|word| word.load(Relaxed) != 0) {
                word.store(0, Relaxed);
            }
        }
        Ok(())
    }

    /// These parts may have been in the ring under a layout that a power cut took back.
    fn wipe_outside_the_ring(&self) -> Result<()> {
        let (file, offset) = (self.opened()?, self.prepared()?);
        let len = file.metadata().context("examine the file")?.len().saturating_sub(offset.0);
        let others = [self.layout.index.history(), Extent { offset, len }];
        self.layout.unused.iter().chain(&others).try_for_each(|part| {
            file::overwrite_with_zeros(&file, part.offset, part.len).context("overwrite the values")
        })
    }
}
