//! Bounds on the live records: none is longer than the one, or expires before the other.
//!
//! A bound cannot be narrowed when a record goes. So each has a successor that covers only what was
//! written this lap, and takes its place once the tail has passed all the rest.

use super::SharedHeader;
use crate::format::{Record, Word};

const NEVER: u64 = u64::MAX;

pub(in crate::engine) struct Bounds<'a>(pub(super) &'a SharedHeader);

impl Bounds<'_> {
    #[inline]
    pub fn largest(&self) -> u64 {
        self.0.get(Word::LARGEST)
    }

    /// `None` if no record has an expiry.
    #[inline]
    pub fn earliest_expiry(&self) -> Option<u64> {
        Some(self.0.get(Word::EARLIEST)).filter(|&expiry| expiry != NEVER)
    }

    /// Makes the bounds cover a record.
    #[inline]
    pub fn widen(&self, record: &Record) {
        for word in [Word::LARGEST, Word::LARGEST_NEXT] {
            if record.len() > self.0.get(word) {
                self.0.set(word, record.len());
            }
        }
        let expiry = record.header.expiry();
        for word in [Word::EARLIEST, Word::EARLIEST_NEXT] {
            if expiry != 0 && expiry < self.0.get(word) {
                self.0.set(word, expiry);
            }
        }
    }

    /// For a caller who has measured every live record.
    pub fn narrow_largest(&self, largest: u64) {
        self.0.set(Word::LARGEST, largest);
        self.0.set(Word::LARGEST_NEXT, largest.min(self.0.get(Word::LARGEST_NEXT)));
    }

    /// For a caller who has seen the expiry of every live record.
    pub fn narrow_earliest_expiry(&self, earliest: Option<u64>) {
        self.0.set(Word::EARLIEST, earliest.unwrap_or(NEVER));
    }

    /// For an index that has just been emptied.
    pub fn reset(&self) {
        self.begin_lap();
        self.0.set(Word::LARGEST, 0);
        self.0.set(Word::EARLIEST, NEVER);
    }

    /// Follows each move of the tail.
    #[inline]
    pub fn end_lap_if_due(&self) {
        if self.0.tail() >= self.0.position(Word::LAP_END) {
            self.0.set(Word::LARGEST, self.0.get(Word::LARGEST_NEXT));
            self.0.set(Word::EARLIEST, self.0.get(Word::EARLIEST_NEXT));
            self.begin_lap();
        }
    }

    fn begin_lap(&self) {
        self.0.set_position(Word::LAP_END, self.0.head());
        self.0.set(Word::LARGEST_NEXT, 0);
        self.0.set(Word::EARLIEST_NEXT, NEVER);
    }
}
