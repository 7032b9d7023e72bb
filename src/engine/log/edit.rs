//! Changes that first look at what a key holds.

use super::commit::{Draft, Parts};
use crate::engine::Writer;
use crate::engine::index::read::{Found, has_expired};
use crate::engine::space::room::is_reclaimable;
use crate::error::{ErrorKind, Result};
use crate::format::{KeyHash, Record};
use crate::types::EvictionReason;

impl<'a> Writer<'a> {
    /// The key's newest value, in place. It must not be used after a write.
    pub fn peek(self, key: &[u8], hash: KeyHash) -> Option<(&'a [u8], Found)> {
        self.read_newest(key, hash, |found| Some((self.frozen().borrow(&found.record)?.1, *found)))
    }

    /// Removes all of a key's values, and says whether it had any.
    pub fn remove(self, key: &[u8], hash: KeyHash) -> Result<bool> {
        let present = self.indexed(key, hash).map(|live| !has_expired(&live.record.header)).max();
        match present {
            Some(_) => self.commit_one(&Draft::remove(key)?, hash)?,
            None => drop(self.cancel_flight(hash)),
        }
        Ok(present == Some(true))
    }

    /// Removes one of a key's values, counting from the oldest.
    pub fn remove_nth(self, key: &[u8], hash: KeyHash, n: usize) -> Result<bool> {
        let values =
            self.read_all(key, hash, |record| self.ring.is_intact(record).then_some(*record));
        let Some((record, _)) = values.get(n) else { return Ok(false) };
        self.remove_entry(key, record)
    }

    /// Removes the entry that `seen` held, unless it has changed since.
    pub fn remove_entry(self, key: &[u8], seen: &Record) -> Result<bool> {
        let hash = self.hash(key);
        let unchanged = self.indexed(key, hash).any(|live| live.record.is_same_entry(seen));
        if unchanged {
            self.commit_one(&Draft::remove(key)?.only(seen.header.ordinal()), hash)?;
        }
        Ok(unchanged)
    }

    /// Removes a key as an eviction: the hook hears of it first, and it is counted as one.
    pub fn evict_key(self, key: &[u8], hash: KeyHash) -> Result<bool> {
        let values = self.values(key, hash);
        if values.iter().any(|found| found.is_dirty()) {
            return Err(ErrorKind::Dirty.into());
        }
        if !values.iter().all(|found| self.hook_allows(&found.record, EvictionReason::Requested)) {
            return Err(ErrorKind::Vetoed.into());
        }
        if values.is_empty() {
            self.cancel_flight(hash);
        } else {
            self.store(&Draft::remove(key)?, hash)?;
        }
        values.iter().for_each(|_| self.count_eviction(EvictionReason::Requested));
        Ok(!values.is_empty())
    }

    /// Drops a key's expired values, and counts them. It writes no record, and so evicts nothing.
    pub fn purge(self, key: &[u8]) -> u64 {
        let mut purged = 0;
        for live in self.indexed(key, self.hash(key)).filter(is_reclaimable) {
            if self.hook_allows(&live.record, EvictionReason::Expired) {
                self.unlink(&live, self.header.tail());
                self.count_eviction(EvictionReason::Expired);
                purged += 1;
            }
        }
        purged
    }

    /// Gives all of a key's values a new expiry, by writing them again as one transaction.
    pub fn renew(self, key: &[u8], hash: KeyHash, expiry: u64) -> Result<bool> {
        let values = self.read_all(key, hash, |record| {
            let mut value = Vec::new();
            self.ring.read_value(record, &mut value).then_some(value)
        });
        let mut drafts = Vec::with_capacity(values.len());
        for (value, found) in &values {
            let put = Draft::put(key, Parts::of(value), expiry, found.record.header.stamp())?;
            let put = put.dirty(found.is_dirty());
            drafts.push(if drafts.is_empty() { put } else { put.appending() });
        }
        match &drafts[..] {
            [] => return Ok(false),
            [only] => self.commit_one(only, hash)?,
            several => self.commit_to_log(several.iter().copied()).map(|()| self.replay())?,
        }
        Ok(true)
    }

    pub fn clear(self) -> Result<()> {
        self.commit_one(&Draft::clear(), self.hash(&[]))
    }
}
