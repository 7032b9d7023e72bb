//! All that the engine knows of backing stores: a dirty bit, and a lock that orders store calls.

use std::sync::atomic::Ordering::Relaxed;

use super::header::Tally;
use super::index::read::Found;
use super::locks::wait::{Deadline, Hold, Holding};
use super::log::commit::Draft;
use super::recovery::loss::LOST_WRITE;
use super::space::room::DirtyVictim;
use super::{Engine, Writer};
use crate::error::{Context, Error, ErrorKind, Result};
use crate::format::{KeyHash, Kind, LockByte, Position, Record, Word};
use crate::sys::lock::LockFile;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum StoreAccess {
    /// For a write-through, which the key's lock orders against the others.
    Shared,
    Exclusive,
}

pub(crate) struct StoreLock {
    _file: LockFile,
    _holding: Holding,
}

impl Engine {
    pub fn lock_store(&self, access: StoreAccess, deadline: &mut Deadline) -> Result<StoreLock> {
        self.refuse_if_holding(&[Hold::Store, Hold::Exclusive, Hold::Shared])?;
        let file = self.lock_file()?;
        let mut wait_for = |attempt: &dyn Fn() -> Result<bool>| {
            while !attempt()? {
                deadline.pause("a call to the backing store")?;
            }
            Ok::<_, crate::Error>(())
        };
        let exclusive = |byte| file.try_exclusive(byte).context("lock the file");
        if access == StoreAccess::Shared {
            let shared = || file.try_shared(LockByte::STORE).context("lock the file");
            wait_for(&|| Ok(!self.is_locked(LockByte::STORE_QUEUE)? && shared()?))?;
        } else {
            wait_for(&|| exclusive(LockByte::STORE_QUEUE))?;
            wait_for(&|| exclusive(LockByte::STORE))?;
            file.unlock(LockByte::STORE_QUEUE).context("unlock the file")?;
        }
        // What a dead write-back left.
        self.header.set(Word::IN_FLIGHT, 0);
        Ok(StoreLock { _file: file, _holding: self.holding(Hold::Store) })
    }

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
                return result.map(Some).ok_or_else(|| Error::damaged(LOST_WRITE));
            }
        }
    }

    /// The entries that a live process is writing back.
    pub fn in_flight(&self) -> Result<u64> {
        let count = self.header.get(Word::IN_FLIGHT);
        Ok(if count > 0 && self.is_locked(LockByte::STORE)? { count } else { 0 })
    }

    /// A position at or before the oldest dirty record. Records become dirty only at the head, so
    /// a stretch once found clean is not searched again.
    pub(super) fn oldest_dirty(&self) -> Position {
        let (tail, end) = (self.header.tail(), self.header.indexed());
        let known = self.header.position(Word::DIRTY_FROM).max(tail).min(end);
        let is_dirty =
            |record: Record| self.index.locate(&record).is_some_and(|at| at.slot.is_dirty());
        let first = self.ring.scan(known, end).find(|step| step.record().is_none_or(is_dirty));
        let found = match first {
            Some(step) => step.start(),
            // Only a damaged word, or a write in progress, hides a dirty record from that search.
            None if self.header.dirty_entries() > 0 && self.header.head() == end => tail,
            None => end,
        };
        self.header.atomic(Word::DIRTY_FROM).store(found.to_word(), Relaxed);
        found
    }
}

impl Writer<'_> {
    /// [`Self::commit_one`], but a dirty victim fails the write instead of being kept, so that the
    /// caller can write it back.
    pub fn commit_yielding(self, draft: &Draft<'_>, hash: KeyHash) -> Result<()> {
        self.admit_one(draft, hash, DirtyVictim::Fails)?;
        self.store_admitted(draft, hash);
        self.count(&draft.header);
        Ok(())
    }

    /// Refuses a record that would drop a dirty entry without being dirty itself.
    #[inline]
    pub(super) fn protect_dirty(self, draft: &Draft<'_>) -> Result<()> {
        let (kind, dirty) = (draft.header.kind(), draft.header.is_dirty());
        if self.header.dirty_entries() == 0 || dirty || kind == Kind::Clean {
            return Ok(());
        }
        let mut values = self.indexed(draft.key, self.hash(draft.key));
        match kind == Kind::Clear || values.any(|live| live.at.slot.is_dirty()) {
            true => Err(ErrorKind::Dirty.into()),
            false => Ok(()),
        }
    }

    /// Lets an entry be evicted now that the store has it, unless it was rewritten meanwhile.
    pub fn mark_clean(self, key: &[u8], written: &Record) -> Result<()> {
        let hash = self.hash(key);
        let mut values = self.indexed(key, hash);
        if values.any(|live| live.at.slot.is_dirty() && live.record.is_same_entry(written)) {
            let removal = Draft::remove(key)?;
            self.store(&Draft { header: removal.header.with_kind(Kind::Clean), ..removal }, hash)?;
        }
        Ok(())
    }

    pub(super) fn apply_clean(self, key: &[u8], hash: KeyHash) {
        for live in self.indexed(key, hash).filter(|live| live.at.slot.is_dirty()) {
            let tally = self.header.tally() - live.tally() + Tally::one(live.record.len(), false);
            self.change_slot(live.at.number, live.at.slot.dirty(false), tally, self.header.tail());
        }
    }
}
