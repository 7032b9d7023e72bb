//! Visiting every entry, oldest first, with or without a lock.
//!
//! The first pass follows the ring from the tail to where the head was, and notes each key. An entry
//! that is moved or overwritten meanwhile lies beyond that end, so a second pass through the index
//! finds those whose keys it has not noted. Hence an entry that stays is visited exactly once.

use std::collections::HashMap;
use std::sync::Arc;

use super::read::{Found, Overtaken, has_expired};
use crate::engine::Engine;
use crate::engine::log::replay::Live;
use crate::engine::paging::ReadAhead;
use crate::error::Result;
use crate::format::{Position, Record, Table};

pub(crate) struct Cursor {
    position: Position,
    end: Position,
    /// The index that the second pass is in, and its next slot.
    next_slot: Option<(Table, usize)>,
    visited: Visited,
    with_expired: bool,
    read_ahead: ReadAhead,
}

/// The file's layout has changed, so the walk must go on in a later engine.
pub(crate) struct Outdated;

/// What a walk has visited, by the hashes of keys. Slots would not do, since the index may grow.
#[derive(Default)]
struct Visited {
    /// The keys that had one value in the first pass. Only the second needs them, sorted.
    singles: Vec<u64>,
    /// For any other key, the ordinal of the newest value so far.
    newest: HashMap<u64, u64>,
    /// No writer can be at work, so there will be no second pass.
    is_frozen: bool,
}

impl Cursor {
    pub fn new(engine: &Engine) -> Self {
        Self::from(engine, engine.header.tail())
    }

    /// For a caller who holds writers off, and so need not remember every key.
    pub fn under_guard(engine: &Engine) -> Self {
        Self { visited: Visited { is_frozen: true, ..Visited::default() }, ..Self::new(engine) }
    }

    /// Visits expired entries too, and starts at the oldest dirty one.
    pub fn for_write_back(engine: &Engine) -> Self {
        Self::from(engine, engine.oldest_dirty()).with_expired()
    }

    fn from(engine: &Engine, position: Position) -> Self {
        let end = engine.header.indexed();
        Self {
            position,
            end,
            next_slot: None,
            visited: Visited::default(),
            with_expired: false,
            read_ahead: ReadAhead::new(engine, position, end),
        }
    }

    pub fn with_expired(self) -> Self {
        Self { with_expired: true, ..self }
    }

    /// Gives the next entry to `read`, which returns `None` if its checksum fails. If the cache has
    /// grown, `engine` is replaced by the latest.
    #[inline]
    pub fn next<T>(
        &mut self,
        engine: &mut Arc<Engine>,
        mut read: impl FnMut(&Arc<Engine>, &Found) -> Option<T>,
    ) -> Result<Option<T>> {
        loop {
            match self.next_in(engine, |found| read(engine, found)) {
                Ok(item) => return Ok(item),
                Err(Outdated) => *engine = engine.remapped()?,
            }
        }
    }

    pub fn next_in<T>(
        &mut self,
        engine: &Engine,
        mut read: impl FnMut(&Found) -> Option<T>,
    ) -> Result<Option<T>, Outdated> {
        loop {
            // The cursor stays on a candidate until that has been visited.
            let candidate = match self.in_ring(engine)? {
                Some(candidate) => Some(candidate),
                None => self.in_index(engine)?,
            };
            let Some(candidate) = candidate else { return Ok(None) };
            let Ok(live) = self.oldest_sibling(engine, candidate) else { continue };
            let mut result = None;
            if self.shows(&live.record) {
                let read = read(&Found { record: live.record, slot: Some(live.at) });
                let Ok(confirmed) = engine.confirm(&live.record, read) else { continue };
                result = confirmed;
            }
            require_mapped(engine)?;
            self.visited.note(&live, self.next_slot.is_none());
            if live.record.position == self.position {
                self.position = live.record.end();
            }
            if result.is_some() {
                return Ok(result);
            }
        }
    }

    pub fn count(mut self, mut engine: Arc<Engine>) -> Result<u64> {
        let mut count = 0;
        while self.next(&mut engine, |_, _| Some(()))?.is_some() {
            count += 1;
        }
        Ok(count)
    }

    fn shows(&self, record: &Record) -> bool {
        self.with_expired || !has_expired(&record.header)
    }

    /// A key's values are visited oldest first, and one that is newer than the walk need not be.
    fn is_visited(&self, record: &Record) -> bool {
        let Visited { singles, newest, .. } = &self.visited;
        let (key, ordinal) = (record.hash.0, record.header.ordinal());
        newest.get(&key).is_some_and(|&newest| ordinal <= newest || ordinal > self.end.to_word())
            || self.next_slot.is_some() && singles.binary_search(&key).is_ok()
    }

    fn is_wanted(&self, record: &Record) -> bool {
        !self.is_visited(record) && self.shows(record)
    }

    fn in_ring(&mut self, engine: &Engine) -> Result<Option<Live>, Outdated> {
        loop {
            self.position = self.position.max(engine.header.tail());
            if self.position >= self.end {
                return Ok(None);
            }
            self.read_ahead.reach(engine, self.position);
            let record = engine.ring.record(self.position);
            let live = record.and_then(|record| engine.live(record));
            require_mapped(engine)?;
            if engine.has_passed(self.position) {
                continue;
            }
            match (record, live) {
                (_, Some(live)) if self.is_wanted(&live.record) => return Ok(Some(live)),
                (Some(record), _) => self.position = record.end(),
                (None, _) => self.skip_gap(engine)?,
            }
        }
    }

    #[cold]
    fn skip_gap(&mut self, engine: &Engine) -> Result<(), Outdated> {
        let limit = self.end.min(self.position + engine.layout.capacity);
        let gap_end = engine.ring.step(self.position, limit).end();
        require_mapped(engine)?;
        if !engine.has_passed(self.position) {
            engine.count_damage();
            self.position = if gap_end < limit { gap_end } else { self.end };
        }
        Ok(())
    }

    fn in_index(&mut self, engine: &Engine) -> Result<Option<Live>, Outdated> {
        if self.visited.is_frozen || engine.header.head() == self.end {
            return Ok(None);
        }
        self.read_ahead.turn_to_index(engine);
        if self.next_slot.is_none() {
            self.visited.singles.sort_unstable();
        }
        // The slots of a larger index are in another order, so there the pass begins again.
        let table = engine.layout.index;
        let mut next = self.next_slot.filter(|it| it.0 == table).map_or(0, |it| it.1);
        loop {
            self.next_slot = Some((table, next));
            let tail = engine.header.tail();
            let at = engine.index.occupied_from(next).find(|at| at.slot.position(tail) >= self.end);
            let record = at.map(|at| (at, engine.pointed_at(at, tail)));
            require_mapped(engine)?;
            next = match record {
                None => return Ok(None),
                Some((at, Ok(Some(record)))) if self.is_wanted(&record) => {
                    self.next_slot = Some((table, at.number.0));
                    return Ok(Some(Live { record, at }));
                }
                Some((at, Ok(_))) => at.number.0 + 1,
                Some((at, Err(Overtaken))) => at.number.0,
            };
        }
    }

    /// Moves can put a key's values out of order in the ring, so older ones are visited first.
    fn oldest_sibling(&self, engine: &Engine, live: Live) -> Result<Live, Overtaken> {
        if !live.at.slot.is_one_of_several() {
            return Ok(live);
        }
        let (hash, tail) = (live.record.hash, engine.header.tail());
        let mut matches = engine.index.matches(hash);
        engine.ring.with_key(&live.record, |key| {
            let mut oldest = live;
            while let Some((record, at)) = engine.next_indexed(&mut matches, key, hash, tail)? {
                let is_older = record.header.ordinal() < oldest.record.header.ordinal();
                // A damaged slot that has lost its bit is not noted as visited, so it must wait for
                // its own turn, or the walk would give it for ever.
                if is_older && at.slot.is_one_of_several() && self.is_wanted(&record) {
                    oldest = Live { record, at };
                }
            }
            if engine.has_passed(live.record.position) { Err(Overtaken) } else { Ok(oldest) }
        })
    }
}

impl Visited {
    #[inline]
    fn note(&mut self, live: &Live, is_first_pass: bool) {
        let key = live.record.hash.0;
        if live.at.slot.is_one_of_several() || !is_first_pass {
            self.newest.insert(key, live.record.header.ordinal());
        } else if !self.is_frozen {
            self.singles.push(key);
        }
    }
}

#[inline(always)]
fn require_mapped(engine: &Engine) -> Result<(), Outdated> {
    if engine.is_mapped() { Ok(()) } else { Err(Outdated) }
}
