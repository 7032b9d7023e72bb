//! The hash index: open addressing over 64-byte buckets, with no tombstones.
//!
//! A slot never moves, so a reader cannot miss an entry that stays. Each bucket counts the entries
//! that overflowed past it, and a probe ends at a count of zero. Counts rise before a slot is
//! filled and fall after it is emptied, so a kill can only leave one too high.

use std::ops::Range;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Relaxed, Release};

use crate::engine::header::load;
use crate::format::{BUCKET_WORDS, KeyHash, Record, SLOTS_PER_BUCKET, Slot, Usage};
use crate::sys::cpu::{matching_words, prefetch};
use crate::sys::mapping::Words;

/// A count that reaches this has lost track, and stays.
const OVERFLOW_MAX: u64 = 0xffff;

/// The number of a slot's word within the index.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct SlotNumber(pub usize);

impl SlotNumber {
    fn bucket(self) -> u64 {
        (self.0 / BUCKET_WORDS) as u64
    }
}

/// A slot's content as it was read, and where.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Occupied {
    pub number: SlotNumber,
    pub slot: Slot,
}

#[derive(Clone)]
pub(in crate::engine) struct Index {
    pub words: Words,
    pub buckets: u64,
    pub is_on_disk: bool,
}

impl Index {
    #[inline]
    fn bucket(&self, bucket: u64) -> &[AtomicU64; BUCKET_WORDS] {
        &self.words.get().as_chunks().0[bucket as usize]
    }

    /// One more than the highest slot number.
    pub fn end(&self) -> usize {
        self.buckets as usize * BUCKET_WORDS
    }

    pub fn slots(&self) -> u64 {
        self.buckets * SLOTS_PER_BUCKET as u64
    }

    pub fn is_slot(&self, number: SlotNumber) -> bool {
        number.0 < self.end() && number.0 % BUCKET_WORDS < SLOTS_PER_BUCKET
    }

    #[inline]
    pub fn prefetch(&self, hash: KeyHash) {
        prefetch(self.bucket(hash.home(self.buckets)));
    }

    /// Waits until the key's bucket is in memory.
    #[inline]
    pub fn touch_bucket(&self, hash: KeyHash) {
        std::hint::black_box(self.bucket(hash.home(self.buckets))[0].load(Relaxed));
    }

    pub fn ask_for_bucket(&self, hash: KeyHash) {
        self.words.ask_for(hash.home(self.buckets) as usize * BUCKET_WORDS, BUCKET_WORDS);
    }

    /// Comes before work that uses most of the index.
    pub fn ask_for_all(&self) {
        if self.is_on_disk {
            self.words.ask_for(0, self.end());
        }
    }

    /// Every occupied slot.
    pub fn occupied(&self) -> impl Iterator<Item = Occupied> {
        self.ask_for_all();
        let is_used = |&bucket: &u64| {
            self.bucket(bucket).iter().fold(0, |bits, word| bits | word.load(Relaxed)) != 0
        };
        (0..self.buckets).filter(is_used).flat_map(|bucket| {
            let first = bucket as usize * BUCKET_WORDS;
            self.occupied_in(first..first + SLOTS_PER_BUCKET)
        })
    }

    #[inline]
    pub fn get(&self, number: SlotNumber) -> Slot {
        Slot(load(&self.words.get()[number.0]))
    }

    /// Releases, so that a reader who sees the slot sees its record.
    #[inline]
    pub fn set(&self, number: SlotNumber, slot: Slot) {
        self.words.get()[number.0].store(slot.0, Release);
    }

    /// For readers, who hold no lock. If the slot has changed since, the note is dropped.
    #[inline]
    pub fn note_usage(&self, seen: Occupied, usage: Usage) {
        let noted = seen.slot.with_usage(usage);
        if noted != seen.slot {
            self.replace(seen, noted);
        }
    }

    /// Does nothing if the slot has changed since it was seen.
    #[inline]
    pub fn replace(&self, seen: Occupied, slot: Slot) {
        let word = &self.words.get()[seen.number.0];
        let _ = word.compare_exchange(seen.slot.0, slot.0, Relaxed, Relaxed);
    }

    /// The occupied slots from `first` on.
    pub fn occupied_from(&self, first: usize) -> impl Iterator<Item = Occupied> {
        self.occupied_in(first..self.end())
    }

    pub fn occupied_in(&self, numbers: Range<usize>) -> impl Iterator<Item = Occupied> {
        numbers
            .map(SlotNumber)
            .filter(|&number| self.is_slot(number))
            .map(|number| Occupied { number, slot: self.get(number) })
            .filter(|occupied| !occupied.slot.is_empty())
    }

    /// The slots that may belong to a key with this hash.
    #[inline]
    pub fn matches(&self, hash: KeyHash) -> Matches<'_> {
        let probe = Probe::new(hash, self.buckets);
        Matches { index: self, probe, pending: self.tagged(probe.bucket, hash.tag()) }
    }

    /// The slot that points at `record`, if it is live.
    #[inline(always)]
    pub fn locate(&self, record: &Record) -> Option<Occupied> {
        // Not `find`, which the compiler leaves as a call on every step of the tail.
        let mut matches = self.matches(record.hash);
        loop {
            let found = matches.next()?;
            if found.slot.position(record.position) == record.position {
                return Some(found);
            }
        }
    }

    /// A bit for each slot of the bucket that has the tag.
    #[inline]
    fn tagged(&self, bucket: u64, tag: u32) -> u32 {
        matching_words(self.bucket(bucket), Slot::TAG_MASK, tag) & ((1 << SLOTS_PER_BUCKET) - 1)
    }

    #[inline]
    fn overflow(&self, bucket: u64, hash: KeyHash) -> u64 {
        load(&self.bucket(bucket)[SLOTS_PER_BUCKET]) >> hash.overflow_shift() & OVERFLOW_MAX
    }

    /// Finds an empty slot and makes it reachable. `None` only if the index is damaged.
    #[inline]
    pub fn reserve(&self, hash: KeyHash) -> Option<SlotNumber> {
        let mut probe = Probe::new(hash, self.buckets);
        loop {
            let empty = self.tagged(probe.bucket, Slot::EMPTY.tag());
            if empty != 0 {
                let number = probe.slot(empty.trailing_zeros());
                self.adjust_overflow(hash, number, |count| count + 1);
                return Some(number);
            }
            probe = probe.next()?;
        }
    }

    /// Undoes [`Self::reserve`], once the slot is empty.
    #[inline]
    pub fn release(&self, hash: KeyHash, number: SlotNumber) {
        self.adjust_overflow(hash, number, |count| count.saturating_sub(1));
    }

    #[inline]
    fn adjust_overflow(&self, hash: KeyHash, number: SlotNumber, adjust: impl Fn(u64) -> u64) {
        for bucket in self.passed_on_the_way(hash, number) {
            let count = self.overflow(bucket, hash);
            if count < OVERFLOW_MAX {
                let word = &self.bucket(bucket)[SLOTS_PER_BUCKET];
                let flipped = (count ^ adjust(count)) << hash.overflow_shift();
                word.store(word.load(Relaxed) ^ flipped, Release);
            }
        }
    }

    /// The buckets that a probe for `hash` visits before it reaches the slot.
    #[inline]
    pub fn passed_on_the_way(&self, hash: KeyHash, to: SlotNumber) -> impl Iterator<Item = u64> {
        let first = Probe::new(hash, self.buckets);
        let short_of_it = move |probe: &Probe| probe.bucket != to.bucket();
        let next = move |probe: &Probe| probe.next().filter(short_of_it);
        std::iter::successors(Some(first).filter(short_of_it), next).map(|probe| probe.bucket)
    }

    pub fn clear(&self) {
        self.ask_for_all();
        // Reading first keeps pages that are already zero from being dirtied.
        for word in self.words.get().iter().filter(|word| word.load(Relaxed) != 0) {
            word.store(0, Release);
        }
    }
}

/// The order in which a key's buckets are tried: its home, the neighbour that the processor has
/// likely fetched with it, then every other one at a stride of the key's own. The stride keeps a
/// key with thousands of values from forming a wall that other keys must cross.
#[derive(Clone, Copy)]
struct Probe {
    hash: KeyHash,
    buckets: u64,
    bucket: u64,
    visited: u64,
}

impl Probe {
    #[inline]
    fn new(hash: KeyHash, buckets: u64) -> Self {
        Self { hash, buckets, bucket: hash.home(buckets), visited: 1 }
    }

    #[cold]
    #[inline(never)]
    fn next(mut self) -> Option<Self> {
        if self.visited == self.buckets {
            return None;
        }
        let stride = if self.visited == 1 { 1 } else { self.hash.stride(self.buckets) };
        self.step(stride);
        if self.bucket == self.hash.home(self.buckets) {
            self.step(stride);
        }
        self.visited += 1;
        Some(self)
    }

    #[inline]
    fn step(&mut self, stride: u64) {
        let next = self.bucket + stride;
        self.bucket = next.checked_sub(self.buckets).unwrap_or(next);
    }

    #[inline]
    fn slot(&self, within_bucket: u32) -> SlotNumber {
        SlotNumber(self.bucket as usize * BUCKET_WORDS + within_bucket as usize)
    }
}

/// The one probe loop.
pub(in crate::engine) struct Matches<'a> {
    index: &'a Index,
    probe: Probe,
    pending: u32,
}

impl Iterator for Matches<'_> {
    type Item = Occupied;

    #[inline(always)]
    fn next(&mut self) -> Option<Occupied> {
        let hash = self.probe.hash;
        loop {
            while self.pending != 0 {
                let number = self.probe.slot(self.pending.trailing_zeros());
                self.pending &= self.pending - 1;
                let slot = self.index.get(number);
                if slot.tag() == hash.tag() {
                    return Some(Occupied { number, slot });
                }
            }
            if self.index.overflow(self.probe.bucket, hash) == 0 {
                return None;
            }
            self.probe = self.probe.next()?;
            self.pending = self.index.tagged(self.probe.bucket, hash.tag());
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_probe_visits_every_bucket_once() {
        for buckets in [2, 3, 11, 101] {
            for key in 0..200u8 {
                let first = Probe::new(KeyHash::of(&[key], 0), buckets);
                let probes = std::iter::successors(Some(first), |probe| probe.next());
                let mut visited = Vec::from_iter(probes.map(|probe| probe.bucket));
                visited.sort_unstable();
                assert_eq!(visited, Vec::from_iter(0..buckets));
            }
        }
    }
}
