//! A get: a read that the statistics and the policy hear of, and that can be prefetched.

use std::cell::Cell;

use super::buckets::Occupied;
use crate::engine::Engine;
use crate::engine::space::policy;
use crate::format::{KeyHash, Position, Record};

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
        self.pager().before_gets(&[hash]);
        self.get_expected(key, hash, read)
    }

    /// Says that the keys with these hashes are about to be got, so that their waits overlap.
    #[inline]
    pub fn expect_gets(&self, hashes: &[KeyHash]) {
        hashes.iter().for_each(|&hash| self.index.prefetch(hash));
        self.pager().before_gets(hashes);
        hashes.iter().for_each(|&hash| self.prefetch_record(hash));
    }

    /// Says that a key is about to be written, and gives its hash. The wait for its bucket, and for
    /// the disk, then comes before the lock is taken.
    #[inline(always)]
    pub fn expect_write(&self, key: &[u8], value_len: u64) -> KeyHash {
        let hash = self.hash(key);
        self.index.prefetch(hash);
        self.pager().before_write(hash, key.len() as u64 + value_len);
        hash
    }

    /// Says that a transaction will write this key.
    pub fn expect_in_transaction(&self, key: &[u8]) {
        self.pager().before_staging(key);
    }

    /// Says that a transaction of so many bytes is about to be committed.
    pub fn expect_commit(&self, len: u64) {
        self.pager().before_commit(len);
    }

    /// [`Self::get`] of a key that [`Self::expect_gets`] has been told of.
    #[inline(always)]
    pub fn get_expected<T>(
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

    #[inline]
    fn count_get(&self, is_hit: bool) {
        // Under an outdated layout, the get is about to be made again.
        if self.is_writable() && self.is_mapped() {
            self.header.counters().count_get(is_hit);
        }
    }

    #[inline]
    fn note_use<T>(&self, (result, slot): (T, Option<Occupied>)) -> T {
        // An index that has been outgrown may be a part of the ring by now.
        if let Some(at) = slot.filter(|_| self.is_writable() && self.is_mapped()) {
            self.index.note_usage(at, policy::used(self, Some(at.slot.usage())));
        }
        result
    }

    /// Writes to the key's likely slot without changing it, if a hit would change it.
    pub(in crate::engine) fn prepare_to_note_use(&self, hash: KeyHash) {
        if let Some(at) = self.index.matches(hash).next().filter(|_| self.is_writable())
            && policy::is_changed_by_use(self, at.slot.usage())
        {
            self.index.replace(at, at.slot);
        }
    }

    /// Starts fetching the record that a key most likely has.
    #[inline]
    pub(in crate::engine) fn prefetch_record(&self, hash: KeyHash) {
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
