//! Keeping room to move the few records that are far larger than the rest.
//!
//! Holding back the room for one all the time could waste a quarter of a full cache. But it is
//! needed only when the tail gets there, and can be won on the way by evicting what lies between.
//! So the header notes where such records are, and the reserve rises as one comes near: gently for
//! a favourite, and for the rest late and steeply. No commit ends too near to one to save it,
//! so it can always be overwritten or used again.
//!
//! The notes are hints. A record that lacks one may be evicted for want of room to move it.

use super::demand::Subject;
use super::policy::ranks;
use crate::engine::{Engine, Writer};
use crate::format::{OUTSIZED_CELLS, Position, Record, Word};

/// A record is outsized if it takes more than this share of the capacity.
const OUTSIZED_DIVISOR: u64 = 64;
/// For a favourite, the reserve rises by one byte for this many that the tail passes, so half of
/// them can stay.
const RAMP_SLOPE: u64 = 2;
/// For one that is likely to be evicted, this share of those bytes is counted on.
const LATE_RAMP_PERCENT: u64 = 75;
/// An entry that a commit replaces outranks all others.
const REPLACED_SCORE: u64 = u64::MAX;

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
pub(super) struct Large {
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
    records: [Large; OUTSIZED_CELLS],
    count: usize,
}

impl Outsized {
    pub fn new(capacity: u64, records: impl Iterator<Item = Large>) -> Self {
        let mut all = Self { capacity, records: [Large::default(); OUTSIZED_CELLS], count: 0 };
        for large in records.take(OUTSIZED_CELLS) {
            all.records[all.count] = large;
            all.count += 1;
        }
        all
    }

    pub fn is_empty(&self) -> bool {
        self.count == 0
    }

    pub fn favourite_bytes(&self) -> u64 {
        self.records[..self.count]
            .iter()
            .filter(|large| large.is_favourite)
            .map(|large| large.len)
            .sum()
    }

    /// The free bytes to leave if the tail stops after `passed` bytes.
    #[inline]
    pub fn reserve_at(&self, passed: u64) -> u64 {
        self.most(passed, |large, between| match large.is_favourite {
            true => ramp(self.capacity, large.len, between),
            false => large.len.saturating_sub(between * LATE_RAMP_PERCENT / 100),
        })
    }

    /// The free bytes below which a favourite that scores more than `score` could not be moved,
    /// even if all before it went.
    #[inline]
    pub fn least_at(&self, passed: u64, score: u64) -> u64 {
        self.most(passed, |large, between| {
            u64::from(large.is_favourite && large.score > score) * large.len.saturating_sub(between)
        })
    }

    /// `measure` is given each that lies ahead, and the bytes before it that favourites do not take.
    #[inline]
    fn most(&self, passed: u64, measure: impl Fn(&Large, u64) -> u64) -> u64 {
        let (mut most, mut skipped) = (0, passed);
        for large in self.records[..self.count].iter().filter(|large| large.start >= passed) {
            most = measure(large, large.start.saturating_sub(skipped)).max(most);
            skipped += u64::from(large.is_favourite) * large.len;
        }
        most
    }
}

impl Engine {
    /// A cell is as wide as an ordinary record, so no two outsized ones start in the same.
    fn cell_of(&self, position: Position) -> usize {
        (position.to_word() / longest_ordinary(self.layout.capacity)) as usize % OUTSIZED_CELLS
    }

    #[inline]
    pub(super) fn is_outsized(&self, len: u64) -> bool {
        len > longest_ordinary(self.layout.capacity)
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
        let may_have_any = ranks(self.header.policy()) && self.is_outsized(largest);
        let cells = 0..if may_have_any { OUTSIZED_CELLS } else { 0 };
        let (tail, head) = (self.header.tail(), self.header.head());
        let records = cells.filter_map(|cell| {
            let cell = Word::outsized((self.cell_of(tail) + cell) % OUTSIZED_CELLS);
            let position =
                Some(self.header.position(cell)).filter(|it| (tail..head).contains(it))?;
            let live = self.live(self.ring.record(position)?)?;
            let (is_favourite, score) = match subject.replaces(live.record.hash) {
                true => (true, REPLACED_SCORE),
                false => (self.is_favourite(&live), self.score(&live)),
            };
            Some(Large { start: position - tail, len: live.record.len(), is_favourite, score })
                .filter(|large| {
                    self.is_outsized(large.len) && cell == Word::outsized(self.cell_of(position))
                })
        });
        Outsized::new(self.layout.capacity, records)
    }
}
