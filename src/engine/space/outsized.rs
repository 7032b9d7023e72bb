//! Keeping room to move the few records that are far larger than the rest.
//!
//! Holding back the room for one all the time could waste a quarter of a full cache. But it is
//! needed only when the tail gets there, and can be won on the way by evicting what lies between.
//! So the header notes where such records are, and the reserve rises as one comes near: gently for
//! a favourite, and for the rest only at the last moment. No commit ends too near to one to save it,
//! so it can always be overwritten or used again.
//!
//! The notes are hints. A record that lacks one may be evicted for want of room to move it.

use super::demand::Subject;
use crate::engine::{Engine, Writer};
use crate::format::{OUTSIZED_CELLS, Position, Record, Word};
use crate::types::Policy;

/// A record is outsized if it takes more than this share of the capacity.
const OUTSIZED_DIVISOR: u64 = 64;
/// The reserve rises by one byte for this many that the tail passes, so half of them can stay.
const RAMP_SLOPE: u64 = 2;

/// The length of the longest record that is not outsized.
#[inline]
pub(super) fn longest_ordinary(capacity: u64) -> u64 {
    capacity / OUTSIZED_DIVISOR
}

/// The free bytes to have for a record of `len`, with `between` bytes of ordinary ones before it.
/// They are all there a little early, so that its neighbours are not evicted to make up the rest.
pub(super) fn ramp(capacity: u64, len: u64, between: u64) -> u64 {
    len.saturating_sub(between.saturating_sub(2 * longest_ordinary(capacity)) / RAMP_SLOPE)
}

/// One live outsized record.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Giant {
    /// Its distance from the tail.
    pub start: u64,
    pub len: u64,
    /// It is expected to stay.
    pub is_favourite: bool,
    /// An entry that scores less gives way to it.
    pub score: u64,
}

/// All of them, in the order of the log.
#[derive(Debug)]
pub(super) struct Outsized {
    capacity: u64,
    giants: [Giant; OUTSIZED_CELLS],
    count: usize,
}

impl Outsized {
    pub fn new(capacity: u64, giants: impl Iterator<Item = Giant>) -> Self {
        let mut all = Self { capacity, giants: [Giant::default(); OUTSIZED_CELLS], count: 0 };
        for giant in giants.take(OUTSIZED_CELLS) {
            all.giants[all.count] = giant;
            all.count += 1;
        }
        all
    }

    pub fn is_empty(&self) -> bool {
        self.count == 0
    }

    pub fn favourite_bytes(&self) -> u64 {
        self.giants[..self.count]
            .iter()
            .filter(|giant| giant.is_favourite)
            .map(|giant| giant.len)
            .sum()
    }

    /// The free bytes to leave if the tail stops after `passed` bytes.
    #[inline]
    pub fn reserve_at(&self, passed: u64) -> u64 {
        self.most(passed, |giant, between| match giant.is_favourite {
            true => ramp(self.capacity, giant.len, between),
            false => giant.len.saturating_sub(between),
        })
    }

    /// The free bytes below which a favourite that scores more than `score` could not be moved,
    /// even if all before it went.
    #[inline]
    pub fn least_at(&self, passed: u64, score: u64) -> u64 {
        self.most(passed, |giant, between| {
            u64::from(giant.is_favourite && giant.score > score) * giant.len.saturating_sub(between)
        })
    }

    /// The length of the longest that is no favourite, and lies less than its own length ahead.
    #[inline]
    pub fn imminent_at(&self, passed: u64) -> u64 {
        self.most(passed, |giant, between| {
            u64::from(!giant.is_favourite && between < giant.len) * giant.len
        })
    }

    /// `measure` is given each that lies ahead, and the bytes before it that favourites do not take.
    #[inline]
    fn most(&self, passed: u64, measure: impl Fn(&Giant, u64) -> u64) -> u64 {
        let (mut most, mut skipped) = (0, passed);
        for giant in self.giants[..self.count].iter().filter(|giant| giant.start >= passed) {
            most = measure(giant, giant.start.saturating_sub(skipped)).max(most);
            skipped += u64::from(giant.is_favourite) * giant.len;
        }
        most
    }
}

impl Engine {
    /// A cell is as wide as an ordinary record, so no two outsized ones start in the same.
    fn cell_of(&self, position: Position) -> usize {
        (position.to_word() / longest_ordinary(self.superblock.capacity)) as usize % OUTSIZED_CELLS
    }

    #[inline]
    pub(super) fn is_outsized(&self, len: u64) -> bool {
        len > longest_ordinary(self.superblock.capacity)
    }
}

impl Writer<'_> {
    #[inline]
    pub(super) fn note_if_outsized(&self, record: &Record) {
        if self.is_outsized(record.len()) {
            self.header
                .set_position(Word::outsized(self.cell_of(record.position)), record.position);
        }
    }

    /// Those that are noted, if the policy moves entries by choice.
    pub(super) fn outsized(&self, largest: u64, subject: Subject<'_>) -> Outsized {
        let ranks = !matches!(self.header.policy(), Policy::Fifo | Policy::None);
        let cells = if ranks && self.is_outsized(largest) { 0..OUTSIZED_CELLS } else { 0..0 };
        let (tail, head) = (self.header.tail(), self.header.head());
        let giants = cells.filter_map(|cell| {
            let cell = Word::outsized((self.cell_of(tail) + cell) % OUTSIZED_CELLS);
            let position =
                Some(self.header.position(cell)).filter(|it| (tail..head).contains(it))?;
            let live = self.live(self.ring.record(position)?)?;
            let (is_favourite, score) = match subject.replaces(live.record.hash) {
                true => (true, u64::MAX),
                false => (self.is_favourite(&live), self.score(&live)),
            };
            Some(Giant { start: position - tail, len: live.record.len(), is_favourite, score })
                .filter(|giant| {
                    self.is_outsized(giant.len) && cell == Word::outsized(self.cell_of(position))
                })
        });
        Outsized::new(self.superblock.capacity, giants)
    }
}
