//! The pages that filling a larger index needs.

use std::hint::black_box;
use std::sync::atomic::Ordering::Relaxed;

use super::{LONGEST_STREAMED, Pager};
use crate::engine::Writer;
use crate::format::{Position, WORD_LEN};
use crate::sys::mapping::page_size;

/// Each write brings in this much of the next index, and asks for the log in pieces of this size.
const PIECE: u64 = 256 << 10;

/// Brings in a piece of the next index, and says whether it was all there already. Slots are
/// scattered, so the first few writes to fill it would otherwise take every fault between them.
pub(in crate::engine) fn page_in_next_index(writer: &Writer<'_>) -> bool {
    let Some(next) = writer.next_index.as_ref().filter(|next| !next.is_on_disk) else {
        return true;
    };
    let first = writer.header.layouts().paged_in();
    let rest = next.words.get().get(first..).unwrap_or_default();
    let piece = &rest[..rest.len().min((PIECE / WORD_LEN) as usize)];
    for word in piece.iter().step_by((page_size() / WORD_LEN) as usize) {
        word.fetch_or(black_box(0), Relaxed);
    }
    if !piece.is_empty() {
        writer.header.layouts().set_paged_in(first + piece.len());
    }
    piece.is_empty()
}

impl Pager<'_> {
    /// Asks for the log ahead of a backfill that has come from `from` to `to`.
    pub fn before_backfill(&self, from: Position, to: Position) {
        let (header, ring) = (&self.0.header, &self.0.ring);
        let mean_len = header.live_bytes() / header.entries().max(1);
        let has_crossed = from.to_word() / PIECE != to.to_word() / PIECE;
        if ring.is_on_disk() && has_crossed && mean_len <= LONGEST_STREAMED {
            ring.ask_for(to, (2 * PIECE).min(header.head() - to));
        }
    }
}
