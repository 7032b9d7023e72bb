//! Fetching a key's pages in as few waits as can be.
//!
//! Faults would read a record one page after another. So a thread times a few of its lookups, and
//! while they are slow it asks for each record whole, and for those of a batch together.

use std::cell::Cell;

use super::{Pager, is_slow};
use crate::engine::index::get::expected_len;
use crate::format::KeyHash;

/// While pages are in memory, one lookup in this many is timed.
const SAMPLE_PERIOD: u8 = 16;
/// After a slow lookup, this many more ask for their pages.
const COLD_LOOKUPS: u8 = 64;
/// The most that is asked for on a guess at a record's length.
const LONGEST_GUESS: u64 = 256 << 10;

#[derive(Clone, Copy)]
enum Warmth {
    /// With the lookups until the next is timed.
    Warm(u8),
    /// The last lookup was slow, which may have been the scheduler's doing.
    Doubtful,
    /// With the fast lookups that it takes to be warm again.
    Cold(u8),
}

thread_local!(static WARMTH: Cell<Warmth> = const { Cell::new(Warmth::Warm(0)) });

impl Pager<'_> {
    /// Comes before the gets of these keys.
    #[inline(always)]
    pub fn before_gets(&self, keys: &[KeyHash]) {
        if self.0.ring.is_on_disk() && (keys.len() > 1 || is_due()) {
            self.page_in_timed(keys, expected_len().clamp(1, LONGEST_GUESS));
        }
    }

    /// Comes before a write, which needs just the header of the key's record.
    #[inline(always)]
    pub(super) fn page_in_header(&self, key: KeyHash) {
        if is_due() {
            self.page_in_timed(&[key], 1);
        }
    }

    #[inline(never)]
    fn page_in_timed(&self, mut keys: &[KeyHash], len: u64) {
        while let [key, rest @ ..] = keys {
            let warmth = WARMTH.get();
            if let Warmth::Cold(left) = warmth {
                let left = if self.fetch_together(keys, len) { COLD_LOOKUPS } else { left - 1 };
                return WARMTH.set(if left > 0 { Warmth::Cold(left) } else { Warmth::Warm(0) });
            }
            if !is_slow(|| self.touch_record(*key)) {
                return WARMTH.set(Warmth::Warm(SAMPLE_PERIOD - 1));
            }
            let is_second = matches!(warmth, Warmth::Doubtful);
            WARMTH.set(if is_second { Warmth::Cold(COLD_LOOKUPS) } else { Warmth::Doubtful });
            keys = rest;
        }
    }

    /// Says whether any had to be waited for.
    fn fetch_together(&self, keys: &[KeyHash], len: u64) -> bool {
        let mut has_waited = false;
        if keys.len() > 1 {
            keys.iter().for_each(|&key| self.0.index.ask_for_bucket(key));
        }
        for &key in keys {
            let mut position = None;
            has_waited |= is_slow(|| position = self.0.likely_position(key));
            if let Some(position) = position {
                self.0.ring.ask_for(position, len);
            }
        }
        // The fault that makes a bucket's page writable costs nothing while the disk is at work.
        keys.iter().for_each(|&key| self.0.prepare_to_note_use(key));
        keys.iter().fold(has_waited, |slow, &key| slow | is_slow(|| self.touch_record(key)))
    }

    /// Waits for the key's bucket, and for the start of the record that it most likely has.
    #[inline]
    fn touch_record(&self, key: KeyHash) {
        let tail = self.0.header.tail();
        if let Some(position) =
            self.0.likely_position(key).filter(|&it| self.0.may_be_in_log(it, tail))
        {
            self.0.ring.touch(position);
        }
    }
}

/// Counts a lookup, and says whether it is to be timed.
#[inline(always)]
fn is_due() -> bool {
    let Warmth::Warm(left @ 1..) = WARMTH.get() else { return true };
    WARMTH.set(Warmth::Warm(left - 1));
    false
}
