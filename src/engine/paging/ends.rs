//! The pages that a write needs at the two ends of the log.

use std::io;
use std::sync::atomic::Ordering::{Relaxed, Release};
use std::sync::atomic::fence;

use super::Pager;
use crate::engine::Writer;
use crate::engine::log::replay::GROUP;
use crate::format::{KeyHash, Position};
use crate::sys::file;
use crate::sys::mapping::{HUGE_PAGE, page_size};

/// The tail reads only headers. Where records are longer than this, it skips what lies between.
pub(in crate::engine) const LONGEST_STREAMED: u64 = 32 << 10;
/// The log is asked for in pieces of this size, up to a few of them ahead of the tail.
const PIECE: u64 = 1 << 20;
const PIECES_AHEAD: u64 = 4;
/// The tail may go this far for one put, beyond the put's own length.
const BATCH_BYTES: u64 = 32 << 10;
/// A handle first asks for this much, so that one which puts once reads little.
const FIRST_PIECE: u64 = 256 << 10;
/// Less free space than this is not worth blanking.
const LEAST_BLANKED: u64 = 32 << 10;

impl Pager<'_> {
    /// Waits for what a write of `len` bytes to this key will need, so that it need not do so under
    /// the lock.
    #[inline(always)]
    pub fn before_write(&self, key: KeyHash, len: u64) {
        if self.0.ring.is_on_disk() {
            self.before_commit(len);
            self.page_in_header(key);
        }
    }

    /// Waits for what one key of a transaction will need. The transaction then calls [`Self::before_commit`].
    pub fn before_staging(&self, key: &[u8]) {
        if self.0.ring.is_on_disk() {
            self.page_in_header(self.0.hash(key));
        }
    }

    #[inline(never)]
    pub fn before_commit(&self, len: u64) {
        let (layout, tally) = (&self.0.layout, self.0.header.tally());
        let (tail, head) = (self.0.header.tail(), self.0.header.head());
        if !self.0.ring.is_on_disk() || head - tail > layout.capacity {
            return;
        }
        // The head's page has older records in it, so it has to be read.
        if head >= self.0.header.free_space().blanked() {
            self.0.ring.touch(head);
        }
        let is_still = self.0.free_bytes()
            > layout.capacity / 8 + self.0.header.bounds().largest().min(layout.capacity) + len
            && tally.entries < layout.max_entries() / 8 * 7;
        if is_still {
            return;
        }
        let mean_len = tally.bytes / tally.entries.max(1);
        let asked = Position::from_word(self.0.local.hints.tail_asked.load(Relaxed)).max(tail);
        if mean_len <= LONGEST_STREAMED && asked - tail < PIECES_AHEAD * PIECE + len && asked < head
        {
            let end = head.min(asked + (asked - tail).clamp(FIRST_PIECE, PIECE) + len);
            self.0.local.hints.tail_asked.store(end.to_word(), Relaxed);
            self.0.ring.ask_for(asked, end - asked);
        }
        self.touch_oldest(head.min(tail + len + BATCH_BYTES + GROUP as u64 * mean_len));
    }

    /// Waits for the headers and buckets of the records from the tail up to `end`.
    fn touch_oldest(&self, end: Position) {
        let mut position = Position::from_word(self.0.local.hints.tail_touched.load(Relaxed))
            .max(self.0.header.tail());
        let head = self.0.header.head();
        while position < end {
            let (keys, next) = self.0.scout(position, head);
            keys.into_iter().flatten().for_each(|key| self.0.index.touch_bucket(key));
            // Damage, or a tail that has come past.
            position = if next > position { next } else { end };
            self.0.local.hints.tail_touched.store(position.min(head).to_word(), Relaxed);
        }
    }
}

/// Keeps the next `len` bytes at the head from being read in just to be overwritten.
///
/// A store through the mapping reads its page first, and `pwrite` of a whole page does not. So
/// the free pages are filled with zeros that way. Asking which are in memory would take
/// `mincore`, for which systemd's usual filter of system calls kills the process.
#[inline(always)]
pub(in crate::engine) fn blank_ahead(writer: &Writer<'_>, len: u64) {
    if writer.ring.is_on_disk()
        && writer.header.head() + len > writer.header.free_space().blanked()
        && writer.file_system.writes_to_mapped_pages()
    {
        let _ = blank(writer, len);
    }
}

#[inline(never)]
fn blank(writer: &Writer<'_>, len: u64) -> io::Result<()> {
    let (head, page) = (writer.header.head().to_word(), page_size());
    let free_space = writer.header.free_space();
    let from = free_space.blanked().to_word().max(head.next_multiple_of(page));
    let protected = writer.header.marks().protected_limit().map(Position::to_word);
    // A write of a whole huge page gets one, which makes the puts into it as fast as in memory.
    let to_boundary = |position: u64| {
        HUGE_PAGE - writer.layout.offset_of(Position::from_word(position)).0 % HUGE_PAGE
    };
    let to = (head + len + to_boundary(head + len))
        .min(head + writer.free_bytes())
        .min(protected.unwrap_or(u64::MAX))
        .min(free_space.allocated().to_word())
        / page
        * page;
    // In a full ring the head is just behind the tail, which has brought those pages in.
    if to < from + LEAST_BLANKED {
        return Ok(());
    }
    free_space.set_blanked(Position::from_word(to));
    // As in `Ring::window_for_writing`.
    fence(Release);
    let file = writer.file.get()?;
    let mut parts = writer.layout.stretch(Position::from_word(from), to - from);
    parts.try_for_each(|part| file::overwrite_with_zeros(&file, part.offset, part.len))
}
