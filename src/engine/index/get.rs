//! A get: a read that the statistics and the policy hear of, and that can be prefetched.

use std::cell::Cell;
use std::sync::atomic::Ordering::Relaxed;

use super::buckets::Occupied;
use crate::engine::Engine;
use crate::format::{KeyHash, Position, Record, Word};
use crate::sys::fork;

/// Every lookup prefetches a record that is shorter than this.
const LONG_RECORD: u64 = 256;

thread_local! {
    /// The length of the record of this thread's last hit.
    static LAST_LEN: Cell<u64> = const { Cell::new(0) };
    /// The lesser of the last two, so that a lone long record causes no prefetch.
    static EXPECTED_LEN: Cell<u64> = const { Cell::new(0) };
}

/// The likely length of the record of this thread's next hit.
pub(in crate::engine) fn expected_len() -> u64 {
    EXPECTED_LEN.get()
}

impl Engine {
    /// [`Self::read_newest`], known to the statistics and the policy.
    #[inline(always)]
    pub fn get<T>(
        &self,
        key: &[u8],
        hash: KeyHash,
        read: impl FnMut(&Record) -> Option<T>,
    ) -> Option<T> {
        self.page_in(&[hash]);
        self.get_paged_in(key, hash, read)
    }

    /// The same for one of several keys that [`Self::page_in`] was given.
    #[inline(always)]
    pub fn get_paged_in<T>(
        &self,
        key: &[u8],
        hash: KeyHash,
        mut read: impl FnMut(&Record) -> Option<T>,
    ) -> Option<T> {
        if EXPECTED_LEN.get() >= LONG_RECORD {
            self.prefetch_long_record(hash, EXPECTED_LEN.get());
        }
        let newest = self.read_newest(
            key,
            hash,
            #[inline(always)]
            |found| {
                let len = found.record.len();
                EXPECTED_LEN.set(LAST_LEN.replace(len).min(len));
                Some((read(&found.record)?, found.slot))
            },
        );
        self.count_get(newest.is_some());
        newest.map(|hit| self.note_use(hit))
    }

    /// [`Self::read_all`], known to the statistics and the policy.
    pub fn get_all<T>(&self, key: &[u8], read: impl FnMut(&Record) -> Option<T>) -> Vec<T> {
        let values = self.read_all(key, self.hash(key), read);
        self.count_get(!values.is_empty());
        values.into_iter().map(|(value, found)| self.note_use((value, found.slot))).collect()
    }

    /// Each thread counts in a stripe of its own, so that readers share no line that they write.
    #[inline]
    fn count_get(&self, hit: bool) {
        // Under an outdated layout, the get is about to be made again.
        if self.is_writable() && self.is_mapped() {
            let stripe = fork::thread_number();
            let counter = if hit { Word::hits(stripe) } else { Word::misses(stripe) };
            self.header.atomic(counter).fetch_add(1, Relaxed);
        }
    }

    #[inline]
    fn note_use<T>(&self, (result, slot): (T, Option<Occupied>)) -> T {
        // An index that has been outgrown may be a part of the ring by now.
        if let Some(at) = slot.filter(|_| self.is_writable() && self.is_mapped()) {
            self.index.note_usage(at, self.used(Some(at.slot.usage())));
        }
        result
    }

    /// Writes to the key's likely slot without changing it, if a hit would change it.
    pub(in crate::engine) fn prepare_to_note_use(&self, hash: KeyHash) {
        if let Some(at) = self.index.matches(hash).next().filter(|_| self.is_writable())
            && self.is_changed_by_use(at.slot.usage())
        {
            self.index.replace(at, at.slot);
        }
    }

    #[inline]
    pub fn prefetch_bucket(&self, hash: KeyHash) {
        self.index.prefetch(hash);
    }

    /// Starts fetching the record that a key most likely has.
    #[inline]
    pub fn prefetch_record(&self, hash: KeyHash) {
        if let Some(position) = self.likely_position(hash) {
            self.ring.prefetch(position);
        }
    }

    /// The same with its value, which then need not wait for the header that gives its length.
    #[inline(never)]
    fn prefetch_long_record(&self, hash: KeyHash, len: u64) {
        if let Some(position) = self.likely_position(hash) {
            self.ring.prefetch_long(position, len);
        }
    }

    #[inline(always)]
    pub(in crate::engine) fn likely_position(&self, hash: KeyHash) -> Option<Position> {
        Some(self.index.matches(hash).next()?.slot.position(self.header.tail()))
    }
}
