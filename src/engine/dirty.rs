//! Dirty entries: those that a backing store does not have yet.

use super::header::{SlotChange, Tally};
use super::index::read::Found;
use super::recovery::loss::{self, LOST_VALUE};
use super::{Draft, Engine, Writer};
use crate::error::{Error, ErrorKind, Result};
use crate::format::{KeyHash, Kind, Position, Record};

impl Engine {
    /// The key's dirty record, even if it has expired or is a tombstone, with its value.
    pub fn dirty_record(&self, key: &[u8]) -> Result<Option<(Record, Vec<u8>)>> {
        let hash = self.hash(key);
        loop {
            let Ok(values) = self.try_values(key, hash) else { continue };
            let Some(Found { record, .. }) = values.into_iter().find(Found::is_dirty) else {
                return self.require_store_has_newest(hash).map(|()| None);
            };
            let mut value = Vec::new();
            let intact = self.ring.read_value(&record, &mut value);
            if let Ok(result) = self.confirm(&record, intact.then_some((record, value))) {
                return result.map(Some).ok_or_else(|| Error::damaged(LOST_VALUE));
            }
        }
    }

    /// Fails if a key that is not in the cache may be stale in the store.
    pub fn require_store_has_newest(&self, key: KeyHash) -> Result<()> {
        let mut slots = self.index.matches(key);
        loss::require_none(self, slots.any(|at| loss::is_dirty_with_no_record(self, at.number)))
    }

    /// A position at or before the oldest dirty record. Records become dirty only at the head, so
    /// a stretch once found clean is not searched again.
    pub(super) fn oldest_dirty(&self) -> Position {
        let (tail, end) = (self.header.tail(), self.header.indexed());
        let known = self.header.dirty().none_before().max(tail).min(end);
        let is_dirty = |record| self.live(record).is_some_and(|live| live.is_dirty());
        let first = self.scan_ahead(known, end).find(|step| step.record().is_none_or(is_dirty));
        let found = match first {
            Some(step) => step.start(),
            // Only a damaged word, or a write in progress, hides a dirty record from that search.
            None if self.header.dirty_entries() > 0 && self.header.head() == end => tail,
            None => end,
        };
        if !self.is_mapped() {
            return known;
        }
        self.header.dirty().note_none_before(found);
        found
    }
}

impl Writer<'_> {
    /// Refuses a record that would drop a dirty entry without being dirty itself.
    #[inline]
    pub(super) fn protect_dirty(&self, draft: &Draft<'_>) -> Result<()> {
        let (kind, dirty) = (draft.header.kind(), draft.header.is_dirty());
        if self.header.dirty_entries() == 0 || dirty || kind == Kind::Clean {
            return Ok(());
        }
        let mut values = self.indexed(draft.key, self.hash(draft.key));
        if kind == Kind::Clear || values.any(|live| live.is_dirty()) {
            return Err(ErrorKind::Dirty.into());
        }
        Ok(())
    }

    /// Removes a key whose value in the store is about to change. Beside dirty entries it is logged
    /// even if the key is absent, or a repair could restore an older write whose slot was wiped.
    pub fn uncache(&mut self, key: &[u8], hash: KeyHash) -> Result<()> {
        let removal = Draft::remove(key)?;
        let may_hide_one = self.header.dirty_entries() > 0
            && removal.header.record_len() <= self.header.bounds().largest()
            && self.indexed(key, hash).next().is_none();
        if may_hide_one {
            self.commit_uncounted(&removal, hash)
        } else {
            self.remove(key, hash).map(drop)
        }
    }

    /// Lets an entry be evicted now that the store has it, unless it was rewritten meanwhile.
    pub fn mark_clean(&mut self, key: &[u8], written: &Record) -> Result<()> {
        let hash = self.hash(key);
        if self.indexed(key, hash).any(|live| live.is_dirty() && live.record.is_same_entry(written))
        {
            let removal = Draft::remove(key)?;
            self.commit_uncounted(
                &Draft { header: removal.header.with_kind(Kind::Clean), ..removal },
                hash,
            )?;
        }
        Ok(())
    }

    pub(super) fn apply_clean(&self, key: &[u8], hash: KeyHash) {
        for live in self.indexed(key, hash).filter(|live| live.is_dirty()) {
            let tally = self.header.tally() - live.tally() + Tally::one(live.record.len(), false);
            let slot = live.at.slot.dirty(false);
            self.change_twin(&live.record, slot);
            let change =
                SlotChange { number: live.at.number, slot, tally, tail: self.header.tail() };
            self.header.journal().change(&self.index, change);
        }
    }
}
