//! The counts of events. Gets and damage are counted with no lock, and the rest by its holder.

use std::sync::atomic::Ordering::Relaxed;

use super::SharedHeader;
use crate::format::{STRIPES, Word};
use crate::sys::fork;
use crate::types::EvictionReason;

pub(in crate::engine) struct Counters<'a>(pub(super) &'a SharedHeader);

/// What [`Counters`] has counted.
pub(in crate::engine) struct Counts {
    pub puts: u64,
    pub removals: u64,
    pub hits: u64,
    pub misses: u64,
    pub evictions: [u64; 4],
    pub copied_bytes: u64,
    pub recoveries: u64,
    /// How far the head has gone.
    pub written_bytes: u64,
}

impl Counters<'_> {
    /// Each thread counts in a stripe of its own, so that readers share no line that they write.
    #[inline]
    pub fn count_get(&self, is_hit: bool) {
        let stripe = fork::thread_number();
        let counter = if is_hit { Word::hits(stripe) } else { Word::misses(stripe) };
        self.0.atomic(counter).fetch_add(1, Relaxed);
    }

    #[inline]
    pub fn count_put(&self) {
        self.0.add(Word::PUTS, 1);
    }

    #[inline]
    pub fn count_removal(&self) {
        self.0.add(Word::REMOVALS, 1);
    }

    #[inline]
    pub fn count_eviction(&self, reason: EvictionReason) {
        self.0.add(Word::EVICTIONS.plus(reason as usize), 1);
    }

    #[inline]
    pub fn count_copied(&self, bytes: u64) {
        self.0.add(Word::COPIED_BYTES, bytes);
    }

    pub fn count_recovery(&self) {
        self.0.add(Word::RECOVERIES, 1);
    }

    pub fn count_damaged(&self, records: u64) {
        self.0.atomic(Word::DAMAGED).fetch_add(records, Relaxed);
    }

    pub fn damaged(&self) -> u64 {
        self.0.get(Word::DAMAGED)
    }

    pub fn read(&self) -> Counts {
        let striped = |word: fn(usize) -> Word| {
            (0..STRIPES).map(|stripe| self.0.get(word(stripe))).fold(0, u64::wrapping_add)
        };
        Counts {
            puts: self.0.get(Word::PUTS),
            removals: self.0.get(Word::REMOVALS),
            hits: striped(Word::hits),
            misses: striped(Word::misses),
            evictions: std::array::from_fn(|reason| self.0.get(Word::EVICTIONS.plus(reason))),
            copied_bytes: self.0.get(Word::COPIED_BYTES),
            recoveries: self.0.get(Word::RECOVERIES),
            written_bytes: self.0.head() - self.0.position(Word::STATS_START),
        }
    }

    pub fn reset(&self) {
        Word::counters().for_each(|word| self.0.set(word, 0));
        self.0.set_position(Word::STATS_START, self.0.head());
    }

    /// For a copy of the file, which goes on from the original's counts.
    pub fn inherit(&self, original: &Counters<'_>) {
        Word::counters().for_each(|word| self.0.add(word, original.0.get(word)));
    }
}
