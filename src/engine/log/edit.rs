//! Changes that first look at what a key holds.

use super::draft::{Draft, Parts};
use crate::engine::header::Tally;
use crate::engine::index::read::{Found, has_expired};
use crate::engine::{Bookkeeper, Engine, Writer};
use crate::error::{ErrorKind, Result};
use crate::format::{KeyHash, Label, Record};
use crate::types::EvictionReason;

impl Bookkeeper<'_> {
    /// The key's newest value, in place.
    pub fn peek(&self, key: &[u8], hash: KeyHash) -> Option<(&[u8], Found)> {
        self.read_newest(key, hash, |found| Some((self.frozen().borrow(&found.record)?.1, *found)))
    }

    pub fn reset_stats(&self) {
        self.header.counters().reset();
    }
}

impl Writer<'_> {
    /// Removes all of a key's values, and says whether it had any.
    pub fn remove(&mut self, key: &[u8], hash: KeyHash) -> Result<bool> {
        let present = self.indexed(key, hash).map(|live| !has_expired(&live.record.header)).max();
        match present {
            Some(_) => self.commit_one(&Draft::remove(key)?, hash)?,
            None => drop(self.flights().cancel(hash)),
        }
        Ok(present == Some(true))
    }

    /// Removes one of a key's values, counting from the oldest.
    pub fn remove_nth(&mut self, key: &[u8], hash: KeyHash, n: usize) -> Result<bool> {
        let values =
            self.read_all(key, hash, |record| self.ring.is_intact(record).then_some(*record));
        let Some((record, _)) = values.get(n) else { return Ok(false) };
        self.remove_entry(key, record, self.engine())
    }

    /// Removes the entry that `seen` held, unless it has changed since.
    pub fn remove_entry(&mut self, key: &[u8], seen: &Record, seen_in: &Engine) -> Result<bool> {
        let hash = self.hash(key);
        let is_same = if seen_in.identity == self.identity {
            Record::is_same_entry
        } else {
            Record::has_content_of
        };
        let unchanged = self.indexed(key, hash).any(|live| is_same(&live.record, seen));
        if unchanged {
            self.commit_one(&Draft::remove(key)?.only(seen.header.ordinal()), hash)?;
        }
        Ok(unchanged)
    }

    /// Removes a key as an eviction: the hook hears of it first, and it is counted as one.
    pub fn evict_key(&mut self, key: &[u8], hash: KeyHash) -> Result<bool> {
        let values = self.values(key, hash);
        if values.iter().any(|found| found.is_dirty()) {
            return Err(ErrorKind::Dirty.into());
        }
        if !values.iter().all(|found| self.hook_allows(&found.record, EvictionReason::Requested)) {
            return Err(ErrorKind::Vetoed.into());
        }
        if values.is_empty() {
            self.flights().cancel(hash);
        } else {
            self.commit_uncounted(&Draft::remove(key)?, hash)?;
        }
        values
            .iter()
            .for_each(|_| self.header.counters().count_eviction(EvictionReason::Requested));
        Ok(!values.is_empty())
    }

    /// Gives all of a key's values a new expiry, by writing them again as one transaction. Each
    /// keeps its ordinal and so its slot, by which an iterator knows it.
    pub fn renew(&mut self, key: &[u8], hash: KeyHash, expiry: u64) -> Result<bool> {
        let values = self.read_all(key, hash, |record| {
            let mut value = Vec::new();
            self.ring.read_value(record, &mut value).then_some(value)
        });
        let (mut drafts, mut replaced) = (Vec::with_capacity(values.len()), Tally::default());
        for (value, found) in &values {
            let (old, dirty) = (found.record.header, found.is_dirty());
            let put = Draft::put(key, Parts::of(value), expiry, old.stamp())?;
            drafts.push(Draft {
                header: put.header.with_ordinal(old.ordinal()).for_copy(dirty),
                ..put
            });
            replaced = replaced + Tally::one(found.record.len(), dirty);
        }
        if drafts.is_empty() {
            return Ok(false);
        }
        self.admit_rewrites(&drafts, hash, replaced)?;
        if let [only] = &drafts[..] {
            self.append(only, hash);
            self.count(&only.header);
        } else {
            self.log_admitted(drafts.into_iter());
            self.replay();
        }
        Ok(true)
    }

    pub fn clear(&mut self) -> Result<()> {
        self.commit_one(&Draft::clear(), self.hash(&[]))?;
        self.header.layouts().forget_growth_failure();
        self.wipe()
    }

    /// Sets the label, durably.
    pub fn set_label(&self, label: Label) -> Result<()> {
        self.header.set_label(label, || self.sync_header())
    }
}
