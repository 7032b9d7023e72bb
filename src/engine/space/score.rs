//! The policies: what a use does to an entry's usage bits, and whether the oldest entry stays.
//!
//! There is no queue or heap to keep in order. The oldest entry is compared with a sample of the
//! others, and is evicted if it ranks among the lowest.
//!
//! | Policy | Usage bits | Score |
//! |---|---|---|
//! | `lru` | the clock at the last use | how recent that is |
//! | `lfu` | uses, and a credit that each use restores | the credit |
//! | `gdsf` | the same | the credit for each byte |
//!
//! A survivor pays the threshold out of its credit, which is how old favourites age.

use std::sync::atomic::Ordering::Relaxed;

use super::room::{Subject, is_reclaimable};
use crate::engine::index::buckets::Occupied;
use crate::engine::log::replay::Live;
use crate::engine::{Engine, Writer};
use crate::error::Result;
use crate::format::{Superblock, Usage, Word};
use crate::types::Policy;

/// The clock ticks this often while a cacheful is written, and wraps after 64 cachefuls.
const TICKS_PER_LAP: u64 = 256;
const CLOCK_FRACTION_BITS: u32 = 40;
const FRACTION_MASK: u64 = (1 << CLOCK_FRACTION_BITS) - 1;

const CREDIT_BITS: u32 = 10;
const MAX_USES: u64 = Usage::MAX >> CREDIT_BITS;
const CREDIT_PER_USE: u64 = 64;
/// Keeps precision when a credit is divided by a length.
const PER_BYTE_SHIFT: u32 = 32;

const SAMPLE_LEN: usize = 64;
/// The lowest-scoring part of the sample, by bytes, that marks the threshold.
const THRESHOLD_DIVISOR: u64 = 4;
/// Live entries are kept in order to reach expired ones when this part of the sample has expired.
const EXPIRED_DIVISOR: usize = 16;

/// In `SAMPLE_FLAGS`: the sample was the whole cache.
const COMPLETE: u64 = 1;
/// In `SAMPLE_FLAGS`: there are expired entries worth reaching.
const EXPIRED_AHEAD: u64 = 2;

/// How far a write advances the fine clock: by its share of whichever limit it uses up faster.
pub(in crate::engine) struct ClockRate {
    per_byte: u64,
    per_entry: u64,
}

impl ClockRate {
    pub fn new(superblock: &Superblock) -> Self {
        let lap = TICKS_PER_LAP << CLOCK_FRACTION_BITS;
        Self { per_byte: lap / superblock.capacity, per_entry: lap / superblock.max_entries }
    }
}

impl Engine {
    /// An entry's usage after a get.
    ///
    /// Gets between two writes share a time, except in a cache so small that its order is plain
    /// to see. There each one ticks the clock, at the price of a line that readers share.
    #[inline]
    pub(in crate::engine) fn hit(&self, usage: Usage) -> Usage {
        if self.superblock.max_entries > SAMPLE_LEN as u64 || self.header.policy() != Policy::Lru {
            return self.used(usage);
        }
        match self.header.get(Word::CLOCK).wrapping_sub(usage.0) & Usage::MAX {
            1 => usage,
            _ => Usage(self.header.atomic(Word::CLOCK).fetch_add(1, Relaxed) & Usage::MAX),
        }
    }

    /// An entry's usage after a use. A new entry starts from the default.
    #[inline]
    pub(in crate::engine) fn used(&self, usage: Usage) -> Usage {
        match self.header.policy() {
            Policy::Fifo | Policy::None => usage,
            Policy::Lru => Usage(self.header.get(Word::CLOCK) & Usage::MAX),
            Policy::Lfu | Policy::Gdsf => {
                let uses = ((usage.0 >> CREDIT_BITS) + 1).min(MAX_USES);
                Usage((uses << CREDIT_BITS) | (uses * CREDIT_PER_USE))
            }
        }
    }
}

impl Writer<'_> {
    #[inline]
    pub(in crate::engine) fn advance_clock(self, len: u64) {
        let ClockRate { per_byte, per_entry } = self.clock_rate;
        let passed = (self.header.get(Word::CLOCK_FRACTION) & FRACTION_MASK)
            + (len * per_byte).max(per_entry);
        self.header.set(Word::CLOCK_FRACTION, passed & FRACTION_MASK);
        if passed > FRACTION_MASK {
            self.header.atomic(Word::CLOCK).fetch_add(passed >> CLOCK_FRACTION_BITS, Relaxed);
        }
    }

    /// The usage with which the oldest entry stays, or `None` if it should go.
    ///
    /// `may_copy` says whether the budget allows, given whether a better victim surely exists.
    #[inline]
    pub(super) fn judge(
        self,
        live: &Live,
        subject: Subject<'_>,
        may_copy: impl Fn(bool) -> bool,
    ) -> Option<Usage> {
        let policy = self.header.policy();
        match self.header.get(Word::SAMPLE_STEPS_LEFT).min(self.header.entries()) {
            0 => self.sample(subject),
            left => self.header.set(Word::SAMPLE_STEPS_LEFT, left - 1),
        }
        let flags = self.header.get(Word::SAMPLE_FLAGS);
        let threshold = self.header.get(Word::SAMPLE_THRESHOLD);
        let usage = live.at.slot.usage();
        let stays = flags & EXPIRED_AHEAD != 0 || self.score(live) > threshold;
        if !stays || !may_copy(flags != 0) {
            return None;
        }
        let price = match policy {
            _ if flags & EXPIRED_AHEAD != 0 => 0,
            Policy::Lfu => threshold,
            Policy::Gdsf => (threshold * live.record.len()).div_ceil(1 << PER_BYTE_SHIFT),
            _ => 0,
        };
        Some(Usage(usage.0 - price.min(credit(usage))))
    }

    /// A sample of the whole cache names one victim, so it outlasts no eviction or search.
    #[inline]
    pub(super) fn spend_complete_sample(self) {
        if self.header.get(Word::SAMPLE_FLAGS) & COMPLETE != 0 {
            self.header.set(Word::SAMPLE_STEPS_LEFT, 0);
        }
    }

    #[inline]
    fn score(self, live: &Live) -> u64 {
        let usage = live.at.slot.usage();
        match self.header.policy() {
            Policy::Lfu => credit(usage),
            Policy::Gdsf => (credit(usage) << PER_BYTE_SHIFT) / live.record.len(),
            // Relative to now, so the threshold stays a fixed age as the clock runs.
            _ => Usage::MAX - (self.header.get(Word::CLOCK).wrapping_sub(usage.0) & Usage::MAX),
        }
    }

    /// Takes the next slots of the index, which the hash has made a fair sample. Entries that
    /// cannot be the victim are left out.
    #[inline(never)]
    fn sample(self, subject: Subject<'_>) {
        let first = self.header.get(Word::SAMPLE_CURSOR) as usize % self.index.end();
        let wrapped = self.index.occupied_from(0).take_while(|at| at.number.0 < first);
        let entries = self.header.entries();
        let slots = self.index.occupied_from(first).chain(wrapped).take(entries as usize);
        let tail = self.header.tail();

        let mut picked: [Option<Occupied>; SAMPLE_LEN] = [None; SAMPLE_LEN];
        for (pick, at) in picked.iter_mut().zip(slots) {
            self.ring.window(at.slot.position(tail)).prefetch(0);
            self.header.set(Word::SAMPLE_CURSOR, at.number.0 as u64 + 1);
            *pick = Some(at);
        }
        let (mut sample, mut len, mut expired) = ([(0, 0); SAMPLE_LEN], 0, 0);
        for at in picked.into_iter().flatten().filter(|at| !at.slot.is_dirty()) {
            if let Ok(Some(record)) = self.pointed_at(at, tail)
                && !subject.writes(record.hash)
            {
                let live = Live { record, at };
                expired += usize::from(is_reclaimable(&live));
                sample[len] = (self.score(&live), record.len());
                len += 1;
            }
        }
        let sample = &mut sample[..len];
        sample.sort_unstable();

        let complete = entries <= SAMPLE_LEN as u64;
        let total: u64 = sample.iter().map(|(_, len)| len).sum();
        let mut below = if complete { 0 } else { total / THRESHOLD_DIVISOR };
        let at_threshold = sample.iter().find(|(_, len)| {
            below = below.saturating_sub(*len);
            below == 0
        });
        let expired_ahead = expired > 0 && (complete || expired >= len / EXPIRED_DIVISOR);
        let flags = (u64::from(complete) * COMPLETE) | (u64::from(expired_ahead) * EXPIRED_AHEAD);
        self.header.set(Word::SAMPLE_THRESHOLD, at_threshold.map_or(u64::MAX, |(score, _)| *score));
        self.header.set(Word::SAMPLE_FLAGS, flags);
        self.header.set(Word::SAMPLE_STEPS_LEFT, (entries / 128).max(SAMPLE_LEN as u64));
    }

    /// Changes the policy, durably. Every entry starts afresh under it.
    pub fn set_policy(self, policy: Policy) -> Result<()> {
        if policy == self.header.policy() {
            return Ok(());
        }
        if policy == Policy::None {
            self.make_room_to_pin_all()?;
        }
        self.header.set(Word::POLICY, policy.to_word());
        self.header.set(Word::SAMPLE_STEPS_LEFT, 0);
        for at in self.index.occupied_from(0) {
            self.index.note_usage(at, self.used(Usage::default()));
        }
        self.sync()
    }
}

fn credit(usage: Usage) -> u64 {
    usage.0 & ((1 << CREDIT_BITS) - 1)
}
