//! The two copies of the sync mark, and what is known of them and of the disk.

use std::io;

use super::SharedHeader;
use crate::error::Result;
use crate::format::{Layout, MARK_LEN, MARK_OFFSETS, Mark, Position, Word};

/// In `DURABLE_MARK`: the newest mark may not be on disk, and nothing there leads to it.
const MARK_UNDER_WAY: u64 = 4;

pub(in crate::engine) struct Marks<'a>(pub(super) &'a SharedHeader);

impl Marks<'_> {
    /// The newest sound copy that suits `layout`.
    pub fn newest(&self, layout: &Layout) -> Option<Mark> {
        self.suiting(layout).into_iter().flatten().max_by_key(|mark| mark.sequence)
    }

    /// Both copies, whatever layout they need.
    pub fn sealed(&self) -> [Option<Mark>; 2] {
        MARK_OFFSETS.map(|offset| Mark::decode(&self.0.block::<MARK_LEN>(offset)))
    }

    /// Makes `mark` the newest, and returns which copy holds it. One is whole at every instant.
    pub fn set(&self, mark: Mark, layout: &Layout) -> usize {
        let sequence = self.newest(layout).map_or(0, |old| old.sequence.wrapping_add(1));
        let mark = Mark { sequence, layout: layout.sequence, ..mark };
        let copy = 1 - self.copy_to_keep(layout);
        self.0.layouts().set_beside_mark(copy, layout);
        self.0.set_block(MARK_OFFSETS[copy], &mark.encode());
        copy
    }

    /// Makes `mark` the newest and has `sync` take it to the disk. What it covers is protected then.
    pub fn set_durably(
        &self,
        mark: Mark,
        layout: &Layout,
        sync: impl FnOnce() -> Result<()>,
    ) -> Result<()> {
        // Until the sync returns, the disk may hold either mark, so the stricter limit applies.
        let limit = limit_under(&mark, layout);
        self.set_protected_limit(limit.into_iter().chain(self.protected_limit()).min());
        self.0.set(Word::DURABLE_MARK, (self.copy_to_keep(layout) as u64 + 1) | MARK_UNDER_WAY);
        let copy = self.set(mark, layout);
        sync()?;
        self.0.set(Word::DURABLE_MARK, copy as u64 + 1);
        // So that damage to one copy does not bring back an older mark.
        self.set(mark, layout);
        self.set_protected_limit(limit);
        Ok(())
    }

    /// Takes up a clean mark that another file or another boot wrote. `mark` has this file's identity.
    pub fn adopt_clean(&self, mark: Mark, layout: &Layout) {
        self.note_may_be_clean();
        self.set_protected_limit(limit_under(&mark, layout));
        self.forget_disk();
        self.set(mark, layout);
    }

    /// Wipes each copy that needs a layout after the one of this `sequence`.
    pub fn forget_later_than(&self, sequence: u64) {
        for (mark, offset) in self.sealed().into_iter().zip(MARK_OFFSETS) {
            if mark.is_some_and(|mark| mark.layout > sequence) {
                self.0.set_block(offset, &[0; MARK_LEN]);
            }
        }
    }

    /// Whether recovery from the mark on disk would get at least as far as the newest mark.
    pub fn disk_leads_to_newest(&self) -> bool {
        matches!(self.0.get(Word::DURABLE_MARK), 1 | 2)
    }

    /// Says that neither copy is known to be on disk.
    pub fn forget_disk(&self) {
        self.0.set(Word::DURABLE_MARK, 0);
    }

    /// Whether the mark may say that the index is on disk, which a change would make untrue.
    #[inline]
    pub fn may_be_clean(&self) -> bool {
        self.0.get(Word::CLEAN) != 0
    }

    /// Comes before a clean mark is written.
    pub fn note_may_be_clean(&self) {
        self.0.set(Word::CLEAN, 1);
    }

    /// Comes after a mark that is not clean is on disk.
    pub fn note_not_clean(&self) {
        self.0.set(Word::CLEAN, 0);
    }

    /// Writing past this position would overwrite what recovery from the mark on disk needs.
    #[inline]
    pub fn protected_limit(&self) -> Option<Position> {
        let limit = self.0.get(Word::PROTECTED_LIMIT);
        (limit != 0).then(|| Position::from_word(limit))
    }

    /// Protects the log from `start` on, unless an earlier part is protected already.
    pub fn protect_from(&self, start: Position, layout: &Layout) {
        if self.protected_limit().is_none() {
            self.set_protected_limit(Some(start + layout.ring_len()));
        }
    }

    /// In a ring that has grown, the head has further to go before it comes round.
    pub fn note_growth(&self, added: u64) {
        if let Some(limit) = self.protected_limit() {
            self.set_protected_limit(Some(limit + added));
        }
    }

    #[inline]
    pub fn has_sync_failed(&self) -> bool {
        self.0.get(Word::SYNC_ERROR) != 0
    }

    /// After a failure the kernel marks the pages clean and reports success next time. So the
    /// failure is kept here, and fails every later sync.
    pub fn sync_failure(&self) -> Option<io::Error> {
        self.0.error(Word::SYNC_ERROR)
    }

    pub fn note_sync_failure(&self, error: &io::Error) {
        self.0.set_error(Word::SYNC_ERROR, error.raw_os_error());
    }

    pub fn forget_sync_failure(&self) {
        self.0.set(Word::SYNC_ERROR, 0);
    }

    /// Whether a power cut cannot take the file's name away.
    pub fn is_name_on_disk(&self) -> bool {
        self.0.get(Word::NAME_UNSYNCED) == 0
    }

    pub fn set_name_on_disk(&self, is_on_disk: bool) {
        self.0.set(Word::NAME_UNSYNCED, u64::from(!is_on_disk));
    }

    fn suiting(&self, layout: &Layout) -> [Option<Mark>; 2] {
        self.sealed().map(|mark| mark.filter(|mark| mark.suits(layout)))
    }

    /// The copy of the mark that is known to be on disk, or else the better one.
    fn copy_to_keep(&self, layout: &Layout) -> usize {
        let sequences = self.suiting(layout).map(|mark| mark.map(|mark| mark.sequence));
        match self.0.get(Word::DURABLE_MARK) & !MARK_UNDER_WAY {
            durable @ (1 | 2) if sequences[durable as usize - 1].is_some() => durable as usize - 1,
            _ => usize::from(sequences[1] > sequences[0]),
        }
    }

    fn set_protected_limit(&self, limit: Option<Position>) {
        self.0.set_position(Word::PROTECTED_LIMIT, limit.unwrap_or_default());
    }
}

fn limit_under(mark: &Mark, layout: &Layout) -> Option<Position> {
    mark.protected.then(|| mark.tail + layout.ring_len())
}
