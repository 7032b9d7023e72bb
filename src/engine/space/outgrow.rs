//! Turning a write away so that its caller grows the file, unless expired entries make the room.

use std::sync::atomic::Ordering::Relaxed;

use super::growth::{self, Content, WhenToGrow};
use super::plan::{COPY_FACTOR, Demand, State};
use crate::engine::header::Tally;
use crate::engine::{Cursor, Engine, Writer, has_expired};
use crate::error::{Error, ErrorKind, Result};
use crate::format::{Position, Word};
use crate::sys::clock;

/// How far to look for the first expired entry.
const SEARCH_BYTES: u64 = 1 << 20;
/// How long a handle goes on at its size before it tries to grow again.
const PAUSE_MILLIS: u64 = 1000;

impl Engine {
    pub fn note_failure_to_grow(&self, error: &Error) {
        let errno = error.raw_os_error().unwrap_or(nix::libc::EOPNOTSUPP);
        self.header.set(Word::GROWTH_ERROR, u64::from(errno as u32));
        self.hints.grow_after_millis.store(clock::coarse_millis() + PAUSE_MILLIS, Relaxed);
    }

    pub fn has_just_failed_to_grow(&self) -> bool {
        clock::coarse_millis() < self.hints.grow_after_millis.load(Relaxed)
    }

    /// What a copy made now would hold. It needs no lock, and reads the log if any may have expired.
    pub fn content(&self) -> Result<Content> {
        if !self.may_hold_expired() {
            let Tally { entries, bytes, .. } = self.header.tally();
            let capacity = self.superblock.capacity;
            let largest = self.header.get(Word::LARGEST).min(bytes).min(capacity);
            return Ok(Content { bytes: bytes.min(capacity), entries, largest });
        }
        let mut cursor = Cursor::new(self)?.with_expired();
        let lengths = std::iter::from_fn(|| {
            cursor.next(self, |found| {
                let stays = found.is_dirty() || !has_expired(&found.record.header);
                Some(stays.then(|| found.record.len()))
            })
        });
        let one = |len| Content { bytes: len, entries: 1, largest: len };
        Ok(lengths.flatten().map(one).fold(Content::default(), Content::and))
    }
}

impl Writer<'_> {
    /// The capacity that limits the size of an entry or a transaction.
    #[inline(always)]
    pub(super) fn reachable_capacity(&self) -> u64 {
        match self.when_to_grow {
            WhenToGrow::Never => self.superblock.capacity,
            _ => self.superblock.limit().capacity,
        }
    }

    /// Fails, with [`Self::outgrown`] set, if the commit should go into a larger file. Before it
    /// does anything about that, it calls `check` for any other reason to refuse the commit.
    #[inline(always)]
    pub(super) fn require_not_outgrown(
        &mut self,
        demand: &Demand,
        check: impl FnOnce(&Self) -> Result<()>,
    ) -> Result<()> {
        match self.superblock.growth.is_some() && self.excess(&self.state(), demand).is_some() {
            true => check(self).and_then(|()| self.shed_or_outgrow(demand)),
            false => Ok(()),
        }
    }

    #[inline(always)]
    fn excess(&self, state: &State, demand: &Demand) -> Option<Tally> {
        growth::excess(state, demand, self.when_to_grow)
    }

    #[inline(never)]
    fn shed_or_outgrow(&mut self, demand: &Demand) -> Result<()> {
        if self.excess(&State { largest: 0, ..self.state() }, demand).is_none() {
            self.narrow_largest();
        }
        // A commit that a limit of the cache's may still refuse must not evict anything first.
        let state = self.state();
        let is_sure = (state.ring_grows
            || state.live.bytes + demand.bytes <= state.most_beside_reserve(demand))
            && (state.index_grows
                || state.live.entries + demand.added.entries <= state.max_entries);
        if is_sure
            && let Some(end) =
                self.excess(&self.state(), demand).and_then(|it| self.end_of_expired(it))
        {
            self.require_writable(end - self.header.tail())?;
            let mut steps = self.engine().scan_ahead(self.header.tail(), end);
            steps.all(|step| self.tidy(step));
        }
        if self.excess(&self.state(), demand).is_none() {
            return Ok(());
        }
        let Demand { bytes, largest, added, .. } = *demand;
        self.outgrown = Some(Content { bytes, entries: added.entries, largest });
        Err(ErrorKind::Full.into())
    }

    /// How far the tail must go to pass `wanted` in expired entries, if little is copied for that.
    fn end_of_expired(&self, wanted: Tally) -> Option<Position> {
        if !self.may_hold_expired() || self.when_to_grow == WhenToGrow::Never {
            return None;
        }
        let (mut expired, mut copied) = (Tally::default(), 0);
        for live in self.entries_from_tail() {
            match live.is_reclaimable() {
                true => expired = expired + live.tally(),
                false => copied += live.record.len(),
            }
            let budget = COPY_FACTOR * expired.bytes;
            if expired.bytes >= wanted.bytes
                && expired.entries >= wanted.entries
                && copied <= budget
            {
                return Some(live.record.end());
            }
            if copied > budget + SEARCH_BYTES {
                break;
            }
        }
        None
    }
}
