//! What a step does if it succeeds and evicts nothing. This is the model.

use std::time::{Duration, SystemTime};

use super::common::model::{Item, Op, Write};
use super::snapshot::{Entry, Snapshot, tombstone};
use super::step::Change;

/// The ordinal of a new append or dirty put, which is above all that its key has.
pub const NEWEST: u64 = u64::MAX;

#[derive(Default)]
pub struct Effect {
    /// The old entries that stay, in the order of the log.
    pub kept: Vec<Entry>,
    /// The old entries that the step overwrites or removes.
    pub displaced: Vec<Entry>,
    /// The new entries that it leaves.
    pub added: Vec<Entry>,
    /// All that it writes, including what a later write of the same transaction undoes.
    pub written: Vec<Entry>,
    /// The bytes of all its records.
    pub bytes: u64,
    /// It writes or removes a key that is dirty, and does not keep it so.
    pub drops_dirty: bool,
}

pub fn record_len(key: &[u8], value: &[u8], optional_words: &[bool]) -> u64 {
    let header = 24 + 8 * optional_words.iter().filter(|&&present| present).count();
    (header + key.len() + value.len()).next_multiple_of(8) as u64
}

impl Effect {
    pub fn none(before: &Snapshot) -> Self {
        Self { kept: before.entries.clone(), ..Self::default() }
    }

    pub fn direct(&mut self, op: &Op, before: &Snapshot) {
        let visible = |key| before.values(key).into_iter().filter(|entry| !entry.has_expired());
        match op {
            Op::Write(Write::Remove(key)) => self.uncache(key),
            Op::Write(write) => self.write(write),
            Op::Batch(writes) | Op::BatchThenReplay(writes) => {
                writes.iter().for_each(|write| self.write(write));
            }
            Op::PutIfAbsent(item) if visible(&item.key).next().is_none() => self.put(item),
            Op::Evict(key) if visible(key).next().is_some() => self.uncache(key),
            Op::RemoveNth(key, n) => {
                if let Some(nth) = visible(key).nth(*n) {
                    self.bytes += record_len(key, &[], &[nth.ordinal != 0]);
                    self.discard(|entry| entry.item == nth.item);
                }
            }
            Op::Touch(key, expiry) => {
                for old in visible(key) {
                    self.displace(|entry| entry.item == old.item);
                    self.add(Item { expiry: *expiry, ..old.item.clone() }, old.dirty, old.ordinal);
                }
            }
            Op::Clear => {
                self.bytes += record_len(&[], &[], &[]);
                self.discard(|_| true);
            }
            Op::PutIfAbsent(_) | Op::Evict(_) | Op::Get(_) | Op::EvictNext | Op::Purge => {}
        }
    }

    /// A removal, which writes no record if the key has no entry.
    pub fn uncache(&mut self, key: &[u8]) {
        if self.kept.iter().any(|entry| entry.item.key == key) {
            self.write(&Write::Remove(key.into()));
        }
    }

    /// Caches a write to the store, or a value fetched from it.
    pub fn cache(&mut self, change: &Change, ttl: Option<Duration>, dirty: bool) {
        let Change { key, value } = change.clone();
        let expiry =
            if value.is_some() { ttl.map(|ttl| SystemTime::now() + ttl) } else { tombstone() };
        self.displace(|entry| entry.item.key == key);
        let item = Item { key, value: value.unwrap_or_default(), stamp: 0, expiry };
        self.add(item, dirty, if dirty { NEWEST } else { 0 });
    }

    /// Leaves the entries as they were, and keeps the note of what the step asked for.
    pub fn take_back(&mut self, before: &Snapshot) {
        (self.kept, self.displaced, self.added) = (before.entries.clone(), Vec::new(), Vec::new());
    }

    /// A move to a new file, which leaves stale entries behind.
    pub fn copy(&mut self) {
        self.displaced.extend(self.kept.extract_if(.., |entry| entry.is_stale()));
    }

    pub fn write(&mut self, write: &Write) {
        match write {
            Write::Put(item) => self.put(item),
            Write::Append(item) => {
                self.drops_dirty |= self.kept.iter().any(|it| it.dirty && it.item.key == item.key);
                self.add(item.clone(), false, NEWEST);
            }
            Write::Remove(key) => {
                self.bytes += record_len(key, &[], &[]);
                self.discard(|entry| entry.item.key == *key);
            }
        }
    }

    fn put(&mut self, item: &Item) {
        self.discard(|entry| entry.item.key == item.key);
        self.add(item.clone(), false, 0);
    }

    fn add(&mut self, item: Item, dirty: bool, ordinal: u64) {
        let optional_words = [item.expiry.is_some(), item.stamp != 0, ordinal != 0];
        let len = record_len(&item.key, &item.value, &optional_words);
        let entry = Entry { item, dirty, ordinal, len, position: 0, slot: 0 };
        self.bytes += len;
        self.written.push(entry.clone());
        self.added.push(entry);
    }

    fn discard(&mut self, goes: impl Fn(&Entry) -> bool) {
        self.drops_dirty |= self.kept.iter().any(|entry| entry.dirty && goes(entry));
        self.displace(goes);
    }

    fn displace(&mut self, goes: impl Fn(&Entry) -> bool) {
        self.displaced.extend(self.kept.extract_if(.., |entry| goes(entry)));
        self.added.retain(|entry| !goes(entry));
    }
}
