//! The copies of the superblock and of the layout, and the progress of growth.

use std::io;

use super::SharedHeader;
use crate::error::{Error, Result};
use crate::format::{
    FileOffset, LATEST_LAYOUT_OFFSETS, Layout, MARKED_LAYOUT_OFFSETS, Position, SUPERBLOCK_LEN,
    SUPERBLOCK_OFFSETS, Superblock, Word,
};

pub(in crate::engine) struct Layouts<'a>(pub(super) &'a SharedHeader);

impl Layouts<'_> {
    pub fn superblock(&self) -> Result<Superblock> {
        Superblock::decode(&self.superblock_copies())
    }

    pub fn superblock_copies(&self) -> [[u8; SUPERBLOCK_LEN]; 2] {
        SUPERBLOCK_OFFSETS.map(|offset| self.0.block(offset))
    }

    pub fn set_superblock(&self, superblock: &Superblock) {
        for offset in SUPERBLOCK_OFFSETS {
            self.0.set_block(offset, &superblock.encode());
        }
    }

    /// The sequence of the file's layout. When it changes, handles must map the file again.
    #[inline(always)]
    pub fn sequence(&self) -> u64 {
        self.0.get(Word::LAYOUT)
    }

    /// The sound copies of the layout. They are read in the order in which growth writes them, so
    /// that while the sequence stays the same, one of them is that layout or the next.
    pub fn sound_copies(&self) -> impl Iterator<Item = Layout> {
        copies().filter_map(|copy| self.copy_at(copy))
    }

    /// Makes `layout` the file's. One copy is whole at every instant.
    pub fn publish(&self, layout: &Layout) {
        let [first, second] = LATEST_LAYOUT_OFFSETS;
        self.set_copy_at(first, layout);
        self.0.set(Word::LAYOUT, layout.sequence);
        self.set_copy_at(second, layout);
    }

    /// Overwrites with `layout` each copy of a later one.
    pub fn forget_later_than(&self, layout: &Layout) {
        for copy in copies() {
            if self.copy_at(copy).is_some_and(|it| it.sequence > layout.sequence) {
                self.set_copy_at(copy, layout);
            }
        }
    }

    /// The next index has every entry whose record lies before this position.
    pub fn backfilled(&self) -> Position {
        self.0.position(Word::BACKFILLED).max(self.0.tail()).min(self.0.head())
    }

    pub fn set_backfilled(&self, position: Position) {
        self.0.set_position(Word::BACKFILLED, position);
    }

    /// Comes before a next index is published or emptied.
    pub fn restart_backfill(&self) {
        self.0.set(Word::BACKFILLED, 0);
    }

    /// So many words of the next index are in memory. It is a hint.
    pub fn paged_in(&self) -> usize {
        self.0.get(Word::PAGED_IN) as usize
    }

    pub fn set_paged_in(&self, words: usize) {
        self.0.set(Word::PAGED_IN, words as u64);
    }

    /// Why the file has failed to grow from its present size, if it has.
    pub fn growth_failure(&self) -> Option<io::Error> {
        self.0.error(Word::GROWTH_ERROR)
    }

    pub fn note_growth_failure(&self, error: &Error) {
        self.0.set_error(Word::GROWTH_ERROR, error.raw_os_error());
    }

    pub fn forget_growth_failure(&self) {
        self.0.set(Word::GROWTH_ERROR, 0);
    }

    /// Writes the layout that goes with one of the mark's two copies.
    pub(super) fn set_beside_mark(&self, copy: usize, layout: &Layout) {
        self.set_copy_at(MARKED_LAYOUT_OFFSETS[copy], layout);
    }

    fn copy_at(&self, copy: FileOffset) -> Option<Layout> {
        Layout::decode(|number| self.0.get(Word::containing(copy).plus(number)))
    }

    /// A copy that is right already is left alone, so that the next sync need not write its page.
    fn set_copy_at(&self, copy: FileOffset, layout: &Layout) {
        for (number, value) in layout.encode().into_iter().enumerate() {
            let word = Word::containing(copy).plus(number);
            if self.0.get(word) != value {
                self.0.set(word, value);
            }
        }
    }
}

fn copies() -> impl Iterator<Item = FileOffset> {
    LATEST_LAYOUT_OFFSETS.into_iter().chain(MARKED_LAYOUT_OFFSETS)
}
