//! Typed access to the mapped header.

use std::ops::{Add, Sub};
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicU64, fence};

use crate::error::Result;
use crate::format::{
    FileOffset, HEADER_LEN, LATEST_LAYOUT_OFFSETS, Layout, MARK_LEN, MARK_OFFSETS,
    MARKED_LAYOUT_OFFSETS, Mark, Position, SUPERBLOCK_OFFSETS, Superblock, WORD_LEN, Word,
};
use crate::sys::mapping::{FixedWords, Words};
use crate::types::Policy;

/// In `DURABLE_MARK`: the newest mark may not be on disk, and nothing there leads to it.
const MARK_UNDER_WAY: u64 = 4;

/// An acquiring load that is also allowed on read-only memory.
#[inline]
pub(super) fn load(word: &AtomicU64) -> u64 {
    let value = word.load(Relaxed);
    fence(Acquire);
    value
}

/// Every `set` releases and every `get` acquires. So whoever sees a store, be it a reader or the
/// heir of a killed writer, also sees all that the writer did before it.
#[derive(Clone)]
pub(crate) struct SharedHeader(pub(super) FixedWords<{ (HEADER_LEN / WORD_LEN) as usize }>);

impl SharedHeader {
    pub(super) fn new(words: Words) -> Self {
        Self(FixedWords::new(words))
    }

    #[inline]
    pub fn atomic(&self, word: Word) -> &AtomicU64 {
        &self.0.get()[word.0]
    }

    #[inline]
    pub fn get(&self, word: Word) -> u64 {
        load(self.atomic(word))
    }

    #[inline]
    pub fn set(&self, word: Word, value: u64) {
        self.atomic(word).store(value, Release);
    }

    /// Adds to a word that only the lock's holder changes.
    #[inline]
    pub(super) fn add(&self, word: Word, amount: u64) {
        self.set(word, self.get(word).wrapping_add(amount));
    }

    #[inline]
    pub fn position(&self, word: Word) -> Position {
        Position::from_word(self.get(word))
    }

    #[inline]
    pub(super) fn set_position(&self, word: Word, position: Position) {
        self.set(word, position.to_word());
    }

    #[inline]
    pub fn tail(&self) -> Position {
        self.position(Word::TAIL)
    }

    #[inline]
    pub fn head(&self) -> Position {
        self.position(Word::HEAD)
    }

    #[inline]
    pub fn indexed(&self) -> Position {
        self.position(Word::INDEXED)
    }

    pub fn is_replaying(&self) -> bool {
        self.get(Word::REPLAY) & 1 == 1
    }

    #[inline]
    pub fn policy(&self) -> Policy {
        // A damaged word must not start evictions. The next writer notices it and recovers.
        Policy::from_word(self.get(Word::POLICY)).unwrap_or(Policy::None)
    }

    #[inline]
    pub fn tally(&self) -> Tally {
        self.tally_at(Word::TALLY)
    }

    #[inline]
    pub fn entries(&self) -> u64 {
        self.get(Word::TALLY) & Tally::MAX
    }

    #[inline]
    pub fn live_bytes(&self) -> u64 {
        self.get(Word::TALLY.plus(1)) & Tally::MAX
    }

    #[inline]
    pub fn dirty_entries(&self) -> u64 {
        self.get(Word::TALLY.plus(2)) & Tally::MAX
    }

    #[inline]
    pub(super) fn tally_at(&self, first: Word) -> Tally {
        Tally::from_words(std::array::from_fn(|i| self.get(first.plus(i))))
    }

    #[inline]
    pub(super) fn set_tally_at(&self, first: Word, tally: Tally) {
        for (i, value) in tally.to_words().into_iter().enumerate() {
            self.set(first.plus(i), value);
        }
    }

    pub(super) fn block<const LEN: usize>(&self, offset: FileOffset) -> [u8; LEN] {
        let mut block = [0; LEN];
        for (i, bytes) in block.as_chunks_mut().0.iter_mut().enumerate() {
            *bytes = self.get(Word::containing(offset).plus(i)).to_le_bytes();
        }
        block
    }

    pub(super) fn set_block(&self, offset: FileOffset, block: &[u8]) {
        for (i, bytes) in block.as_chunks().0.iter().enumerate() {
            self.set(Word::containing(offset).plus(i), u64::from_le_bytes(*bytes));
        }
    }

    pub(super) fn superblock(&self) -> Result<Superblock> {
        Superblock::decode(&SUPERBLOCK_OFFSETS.map(|offset| self.block(offset)))
    }

    pub(super) fn set_superblock(&self, superblock: &Superblock) {
        for offset in SUPERBLOCK_OFFSETS {
            self.set_block(offset, &superblock.encode());
        }
    }

    pub(super) fn layout_at(&self, copy: FileOffset) -> Option<Layout> {
        Layout::decode(|number| self.get(Word::containing(copy).plus(number)))
    }

    /// The sound copies of the layout. They are read in the order in which growth writes them, so
    /// that while `LAYOUT` stays the same, one of them is that layout or the next.
    pub(super) fn layouts(&self) -> impl Iterator<Item = Layout> {
        let copies = LATEST_LAYOUT_OFFSETS.into_iter().chain(MARKED_LAYOUT_OFFSETS);
        copies.filter_map(|copy| self.layout_at(copy))
    }

    /// Makes `layout` the file's. One copy is whole at every instant.
    pub(super) fn publish(&self, layout: &Layout) {
        let [first, second] = LATEST_LAYOUT_OFFSETS;
        self.set_layout_at(first, layout);
        self.set(Word::LAYOUT, layout.sequence);
        self.set_layout_at(second, layout);
    }

    /// A copy that is right already is left alone, so that the next sync need not write its page.
    pub(super) fn set_layout_at(&self, copy: FileOffset, layout: &Layout) {
        for (number, value) in layout.encode().into_iter().enumerate() {
            let word = Word::containing(copy).plus(number);
            if self.get(word) != value {
                self.set(word, value);
            }
        }
    }

    /// Both copies, whatever layout they need.
    pub(super) fn sealed_marks(&self) -> [Option<Mark>; 2] {
        MARK_OFFSETS.map(|offset| Mark::decode(&self.block::<MARK_LEN>(offset)))
    }

    pub(super) fn marks(&self, layout: &Layout) -> [Option<Mark>; 2] {
        self.sealed_marks().map(|mark| mark.filter(|mark| mark.suits(layout)))
    }

    pub fn mark(&self, layout: &Layout) -> Option<Mark> {
        self.marks(layout).into_iter().flatten().max_by_key(|mark| mark.sequence)
    }

    /// Makes `mark` the newest, and returns which copy holds it. One is whole at every instant.
    pub(super) fn set_mark(&self, mark: Mark, layout: &Layout) -> usize {
        let sequence = self.mark(layout).map_or(0, |old| old.sequence.wrapping_add(1));
        let (mark, copy) =
            (Mark { sequence, layout: layout.sequence, ..mark }, 1 - self.copy_to_keep(layout));
        self.set_layout_at(MARKED_LAYOUT_OFFSETS[copy], layout);
        self.set_block(MARK_OFFSETS[copy], &mark.encode());
        copy
    }

    /// The same, with `sync` to take it to the disk.
    pub(super) fn set_durable_mark(
        &self,
        mark: Mark,
        layout: &Layout,
        sync: impl FnOnce() -> Result<()>,
    ) -> Result<()> {
        self.set(Word::DURABLE_MARK, (self.copy_to_keep(layout) as u64 + 1) | MARK_UNDER_WAY);
        let copy = self.set_mark(mark, layout);
        sync()?;
        self.set(Word::DURABLE_MARK, copy as u64 + 1);
        // So that damage to one copy does not bring back an older mark.
        self.set_mark(mark, layout);
        Ok(())
    }

    /// Whether recovery from the mark on disk would get at least as far as the newest mark.
    pub(super) fn disk_leads_to_mark(&self) -> bool {
        matches!(self.get(Word::DURABLE_MARK), 1 | 2)
    }

    /// The copy of the mark that is known to be on disk, or else the better one.
    fn copy_to_keep(&self, layout: &Layout) -> usize {
        let sequences = self.marks(layout).map(|mark| mark.map(|mark| mark.sequence));
        match self.get(Word::DURABLE_MARK) & !MARK_UNDER_WAY {
            durable @ (1 | 2) if sequences[durable as usize - 1].is_some() => durable as usize - 1,
            _ => usize::from(sequences[1] > sequences[0]),
        }
    }
}

/// What the index points at, in total.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Tally {
    pub entries: u64,
    pub bytes: u64,
    pub dirty_entries: u64,
    pub dirty_bytes: u64,
}

impl Tally {
    /// Far above any true count, and low enough that sums of damaged ones cannot overflow.
    const MAX: u64 = (1 << 48) - 1;

    #[inline]
    pub fn one(bytes: u64, dirty: bool) -> Self {
        let dirty = u64::from(dirty);
        Self { entries: 1, bytes, dirty_entries: dirty, dirty_bytes: dirty * bytes }
    }

    /// The part that is not dirty.
    #[inline]
    pub fn clean(self) -> Self {
        let (entries, bytes) = (self.dirty_entries, self.dirty_bytes);
        self - Self { entries, bytes, ..self }
    }

    /// Whether `other` counts dirty entries that this does not. One damaged word cannot make it so.
    pub fn lacks_dirty_of(self, other: Self) -> bool {
        self.dirty_entries < other.dirty_entries && self.dirty_bytes < other.dirty_bytes
    }

    #[inline]
    fn from_words(words: [u64; 4]) -> Self {
        let [entries, bytes, dirty_entries, dirty_bytes] = words.map(|word| word & Self::MAX);
        Self { entries, bytes, dirty_entries, dirty_bytes }
    }

    #[inline]
    fn to_words(self) -> [u64; 4] {
        [self.entries, self.bytes, self.dirty_entries, self.dirty_bytes]
    }

    #[inline]
    fn combine(self, other: Self, operation: impl Fn(u64, u64) -> u64) -> Self {
        let (ours, theirs) = (self.to_words(), other.to_words());
        Self::from_words(std::array::from_fn(|i| operation(ours[i], theirs[i])))
    }
}

impl Add for Tally {
    type Output = Self;

    #[inline]
    fn add(self, other: Self) -> Self {
        self.combine(other, u64::wrapping_add)
    }
}

impl Sub for Tally {
    type Output = Self;

    #[inline]
    fn sub(self, other: Self) -> Self {
        self.combine(other, u64::saturating_sub)
    }
}
