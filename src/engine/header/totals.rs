//! The totals of the index, and the journal through which they change together with a slot.

use std::ops::{Add, Sub};

use super::SharedHeader;
use crate::engine::index::buckets::{Index, SlotNumber};
use crate::format::{Position, Slot, Word};

impl SharedHeader {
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
    fn tally_at(&self, first: Word) -> Tally {
        Tally::from_words(std::array::from_fn(|i| self.get(first.plus(i))))
    }

    #[inline]
    fn set_tally_at(&self, first: Word, tally: Tally) {
        for (i, value) in tally.to_words().into_iter().enumerate() {
            self.set(first.plus(i), value);
        }
    }
}

/// A new content for one slot, with the totals and the tail that go with it.
#[derive(Clone, Copy)]
pub(in crate::engine) struct SlotChange {
    pub number: SlotNumber,
    pub slot: Slot,
    pub tally: Tally,
    pub tail: Position,
}

/// The only way to change the totals. A kill leaves all parts of a [`SlotChange`] old, or all new.
pub(in crate::engine) struct Journal<'a>(pub(super) &'a SharedHeader);

impl Journal<'_> {
    #[inline]
    pub fn change(&self, index: &Index, change: SlotChange) {
        self.0.set(Word::JOURNAL_SLOT, change.slot.0);
        self.0.set_position(Word::JOURNAL_TAIL, change.tail);
        self.0.set_tally_at(Word::JOURNAL_TALLY, change.tally);
        self.0.set(Word::JOURNAL, change.number.0 as u64 + 1);
        self.perform(index, change);
    }

    /// Whether a change has been begun and not finished.
    #[inline]
    pub fn is_open(&self) -> bool {
        self.0.get(Word::JOURNAL) != 0
    }

    /// Finishes the change that a dead writer began, unless its words are damaged.
    pub fn redo(&self, index: &Index) {
        let change = SlotChange {
            number: SlotNumber(self.0.get(Word::JOURNAL).wrapping_sub(1) as usize),
            slot: Slot(self.0.get(Word::JOURNAL_SLOT)),
            tally: self.0.tally_at(Word::JOURNAL_TALLY),
            tail: self.0.position(Word::JOURNAL_TAIL),
        };
        if index.is_slot(change.number) && (self.0.tail()..=self.0.head()).contains(&change.tail) {
            self.perform(index, change);
        }
        self.0.set(Word::JOURNAL, 0);
    }

    /// For an index that has been emptied or counted afresh. An open change is dropped.
    pub fn restart_from(&self, tally: Tally) {
        self.0.set(Word::JOURNAL, 0);
        self.0.set_tally_at(Word::TALLY, tally);
    }

    #[inline]
    fn perform(&self, index: &Index, change: SlotChange) {
        index.set(change.number, change.slot);
        self.0.set_tally_at(Word::TALLY, change.tally);
        // Storing an unchanged tail would still take its line away from every reader.
        if change.tail != self.0.tail() {
            self.0.set_position(Word::TAIL, change.tail);
        }
        self.0.set(Word::JOURNAL, 0);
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
        let (dirty_entries, dirty_bytes) = if dirty { (1, bytes) } else { (0, 0) };
        Self { entries: 1, bytes, dirty_entries, dirty_bytes }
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
