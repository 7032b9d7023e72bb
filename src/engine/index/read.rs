//! Reading with no lock.
//!
//! Records never change, so a reader needs only to pick the right one and to copy it before its
//! space is reused. It notes the tail, finds the slot, copies, and starts again if the tail has
//! passed the record. Every retry follows some writer's progress; a stopped writer causes none.
//!
//! A change of one slot is atomic by itself. A change of several begins a replay first, and
//! a reader that overlaps one lays the log's unindexed stretch over what the index told it.
//!
//! A result counts only if the engine [is still mapped](Engine::is_mapped), which the caller checks.

use std::sync::atomic::Ordering::{Acquire, Relaxed};
use std::sync::atomic::fence;

use super::buckets::Occupied;
use crate::engine::Engine;
use crate::engine::log::ring::Step;
use crate::format::{Header, KeyHash, Kind, Position, Record};
use crate::sys::clock;

/// One value of a key.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Found {
    pub record: Record,
    /// `None` for a value that is visible but not yet indexed.
    pub(in crate::engine) slot: Option<Occupied>,
}

impl Found {
    pub fn is_dirty(&self) -> bool {
        self.record.header.is_dirty() && self.slot.is_none_or(|at| at.slot.is_dirty())
    }
}

impl Record {
    /// Whether this is `earlier`, a record of the same key, or a move of it.
    ///
    /// An ordinal settles that. With none, a value that was put and moved since could pass for the
    /// earlier one if their sums collide.
    pub fn is_same_entry(&self, earlier: &Self) -> bool {
        let may_be_a_move = self.header.kind() == Kind::PutOne || self.header.ordinal() != 0;
        (self.position == earlier.position || may_be_a_move) && self.has_content_of(earlier)
    }

    /// All that can be told of a record in another file.
    pub fn has_content_of(&self, other: &Self) -> bool {
        let content =
            |it: &Header| (it.ordinal(), it.value_len(), it.value_sum(), it.expiry(), it.stamp());
        content(&self.header) == content(&other.header)
    }
}

/// The tail passed something that was being read.
pub(in crate::engine) struct Overtaken;

#[inline]
pub(crate) fn has_expired(header: &Header) -> bool {
    header.expiry() != 0 && header.has_expired_by(clock::now_nanos())
}

impl Engine {
    /// Whether the space at `position` may have been reused under the reads made so far.
    #[inline]
    pub fn has_passed(&self, position: Position) -> bool {
        // Pairs with the fence in `Ring::window_for_writing`.
        fence(Acquire);
        self.header.tail() > position
    }

    /// Gives the key's newest value to `read`, which returns `None` if its checksum fails.
    #[inline(always)]
    pub fn read_newest<T>(
        &self,
        key: &[u8],
        hash: KeyHash,
        mut read: impl FnMut(&Found) -> Option<T>,
    ) -> Option<T> {
        let attempt = self.only_value(key, hash).and_then(|found| match found {
            Some(found) => self.confirm(&found.record, read(&found)),
            None => Ok(None),
        });
        attempt.unwrap_or_else(|Overtaken| self.read_newest_patiently(key, hash, &mut read))
    }

    #[cold]
    fn read_newest_patiently<T>(
        &self,
        key: &[u8],
        hash: KeyHash,
        read: &mut dyn FnMut(&Found) -> Option<T>,
    ) -> Option<T> {
        loop {
            let found = self.values(key, hash).pop()?;
            if let Ok(result) = self.confirm(&found.record, read(&found)) {
                return result;
            }
        }
    }

    /// The same for all its values, oldest first. Damaged ones are left out.
    pub fn read_all<T>(
        &self,
        key: &[u8],
        hash: KeyHash,
        mut read: impl FnMut(&Record) -> Option<T>,
    ) -> Vec<(T, Found)> {
        loop {
            let results = self.values(key, hash).into_iter().filter_map(|found| {
                let result = self.confirm(&found.record, read(&found.record));
                result.map(|result| result.map(|result| (result, found))).transpose()
            });
            if let Ok(results) = results.collect() {
                return results;
            }
        }
    }

    /// Judges the result of reading a record: good, damaged, or to be tried again.
    #[inline(always)]
    pub(in crate::engine) fn confirm<T>(
        &self,
        record: &Record,
        result: Option<T>,
    ) -> Result<Option<T>, Overtaken> {
        if self.has_passed(record.position) {
            return Err(Overtaken);
        }
        if result.is_none() {
            self.count_damage();
        }
        Ok(result)
    }

    /// The usual case, in which the key has at most one value and the index alone is the answer.
    /// Any other counts as being overtaken.
    #[inline(always)]
    fn only_value(&self, key: &[u8], hash: KeyHash) -> Result<Option<Found>, Overtaken> {
        // A rebuild replays the same log again, so only the generation tells of it afterwards.
        let state = || (self.header.succession().generation(), self.header.log().replay());
        let before @ (_, replay) = state();
        let tail = self.header.tail();
        let first = self.next_indexed(&mut self.index.matches(hash), key, hash, tail)?;
        if replay.is_under_way()
            || state() != before
            || first.is_some_and(|(_, at)| at.slot.is_one_of_several())
        {
            return Err(Overtaken);
        }
        match first {
            Some((record, at)) if has_expired(&record.header) => {
                // The key may have been renewed, in time, before the clock was read.
                let unchanged = self.index.get(at.number) == at.slot && state() == before;
                if unchanged { Ok(None) } else { Err(Overtaken) }
            }
            first => Ok(first.map(|(record, at)| Found { record, slot: Some(at) })),
        }
    }

    /// The next of `matches` that holds this key. `tail` was read before any of them.
    #[inline(always)]
    pub(in crate::engine) fn next_indexed(
        &self,
        matches: &mut impl Iterator<Item = Occupied>,
        key: &[u8],
        hash: KeyHash,
        tail: Position,
    ) -> Result<Option<(Record, Occupied)>, Overtaken> {
        for occupied in matches {
            let position = occupied.slot.position(tail);
            if self.may_be_in_log(position, tail)
                && let Some(record) = self.ring.record_of(position, key, hash)
            {
                return Ok(Some((record, occupied)));
            }
            self.explain_mismatch(occupied, tail)?;
        }
        Ok(None)
    }

    /// For a position from a slot. Reading the head costs a line that writers own, so only a sparse
    /// file does: there, touching what was never written can raise `SIGBUS`.
    #[inline(always)]
    pub(in crate::engine) fn may_be_in_log(&self, position: Position, tail: Position) -> bool {
        position - tail < self.layout.capacity
            && (!self.superblock.is_sparse || position < self.header.head())
    }

    /// A slot with the key's tag did not lead to the key. It is another's, or damaged.
    #[cold]
    fn explain_mismatch(&self, occupied: Occupied, tail: Position) -> Result<(), Overtaken> {
        if self.pointed_at(occupied, tail)?.is_none() {
            self.count_damage();
        }
        Ok(())
    }

    /// The record that a slot points at. `tail` was read before the slot.
    pub(in crate::engine) fn pointed_at(
        &self,
        occupied: Occupied,
        tail: Position,
    ) -> Result<Option<Record>, Overtaken> {
        let position = occupied.slot.position(tail);
        let in_ring = self.may_be_in_log(position, tail);
        let record = in_ring.then(|| self.ring.record(position)).flatten();
        // A position beyond the ring is damage only if the tail has not moved on meanwhile.
        if self.has_passed(if in_ring { position } else { tail }) {
            return Err(Overtaken);
        }
        Ok(record.filter(|record| record.header.kind().has_value()))
    }

    /// The key's unexpired values at one instant, oldest first.
    #[inline(never)]
    pub fn values(&self, key: &[u8], hash: KeyHash) -> Vec<Found> {
        // A look between two readings of the clock stands if nothing expired in between.
        let mut before = 0;
        loop {
            let Ok(mut values) = self.try_values(key, hash) else { continue };
            let expires = values.iter().any(|found| found.record.header.expiry() != 0);
            let after = if expires { clock::now_nanos() } else { before };
            let is_live = |found: &Found, nanos| !found.record.header.has_expired_by(nanos);
            if values.iter().all(|found| is_live(found, before) == is_live(found, after)) {
                values.retain(|found| is_live(found, after));
                values.sort_unstable_by_key(|found| found.record.header.ordinal());
                return values;
            }
            before = after;
        }
    }

    /// While it looks, the index holds the log up to `from` and any part of it up to `to`.
    /// Replay is idempotent, so replaying that whole stretch here gives the state at `to`.
    pub(in crate::engine) fn try_values(
        &self,
        key: &[u8],
        hash: KeyHash,
    ) -> Result<Vec<Found>, Overtaken> {
        let (generation, tail) = (self.header.succession().generation(), self.header.tail());
        let from = self.header.indexed().max(tail);
        let mut values = Vec::new();
        let mut matches = self.index.matches(hash);
        while let Some((record, occupied)) = self.next_indexed(&mut matches, key, hash, tail)? {
            values.push(Found { record, slot: Some(occupied) });
        }
        let visible = self.header.indexed().max(self.header.log().replay().end());
        let to = values.iter().map(|found| found.record.end()).fold(visible, Position::max);
        values.retain(|found| found.record.position < from);

        for record in self.ring.scan(from, to).filter_map(Step::record) {
            let (kind, ordinal) = (record.header.kind(), record.header.ordinal());
            let of_this_key = record.hash == hash && self.ring.has_key(&record, key);
            let affects_key = kind == Kind::Clear || (of_this_key && kind != Kind::Clean);
            if !affects_key {
                continue;
            }
            let spares_others = matches!(kind, Kind::PutOne | Kind::RemoveOne);
            values.retain(|found| spares_others && found.record.header.ordinal() != ordinal);
            values.extend(kind.has_value().then_some(Found { record, slot: None }));
        }
        let oldest = values.iter().map(|found| found.record.position).fold(from, Position::min);
        if self.has_passed(oldest) || self.header.succession().generation() != generation {
            Err(Overtaken)
        } else {
            Ok(values)
        }
    }

    #[cold]
    pub(in crate::engine) fn count_damage(&self) {
        if !self.is_mapped() {
            return;
        }
        if self.is_writable() {
            self.header.counters().count_damaged(1);
        } else {
            self.local.hints.damaged.fetch_add(1, Relaxed);
        }
    }
}
