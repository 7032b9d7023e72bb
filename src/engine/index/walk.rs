//! Visiting every entry, oldest first, with or without a lock.
//!
//! The first pass follows the ring from the tail to where the head was, ticking off slots. An
//! entry that is moved or overwritten meanwhile keeps its slot, so a second pass over the unticked
//! slots finds it. Hence an entry that stays in the cache is visited exactly once.

use std::sync::atomic::Ordering::Relaxed;

use super::buckets::SlotNumber;
use super::read::{Found, Overtaken, has_expired};
use crate::engine::Engine;
use crate::engine::log::replay::Live;
use crate::engine::paging::ReadAhead;
use crate::error::{Context, Result};
use crate::format::{Position, Record, WORD_LEN};
use crate::sys::mapping::Words;

pub(crate) struct Cursor {
    position: Position,
    end: Position,
    next_slot: usize,
    /// A bit for each slot.
    visited: Words,
    with_expired: bool,
    read_ahead: ReadAhead,
}

impl Cursor {
    pub fn new(engine: &Engine) -> Result<Self> {
        Self::from(engine, engine.header.tail())
    }

    /// Visits expired entries too, and starts at the oldest dirty one.
    pub fn for_write_back(engine: &Engine) -> Result<Self> {
        Self::from(engine, engine.oldest_dirty()).map(Self::with_expired)
    }

    fn from(engine: &Engine, position: Position) -> Result<Self> {
        let (words, end) =
            (engine.index.end().div_ceil(u64::BITS as usize) as u64, engine.header.indexed());
        Ok(Self {
            position,
            end,
            next_slot: 0,
            visited: Words::anonymous(words * WORD_LEN).context("allocate memory for a walk")?,
            with_expired: false,
            read_ahead: ReadAhead::new(engine, position, end),
        })
    }

    pub fn with_expired(self) -> Self {
        Self { with_expired: true, ..self }
    }

    /// Gives the next entry to `read`, which returns `None` if its checksum fails.
    pub fn next<T>(
        &mut self,
        engine: &Engine,
        mut read: impl FnMut(&Found) -> Option<T>,
    ) -> Option<T> {
        loop {
            // The cursor stays on a candidate until its slot is ticked off.
            let candidate = self.in_ring(engine).or_else(|| self.in_index(engine))?;
            let Ok(Live { record, at }) = self.oldest_sibling(engine, candidate) else { continue };
            let mut result = None;
            if self.shows(&record) {
                let read = read(&Found { record, slot: Some(at) });
                let Ok(confirmed) = engine.confirm(&record, read) else { continue };
                result = confirmed;
            }
            self.visited.get()[at.number.0 / 64].fetch_or(1 << (at.number.0 % 64), Relaxed);
            if at.number == candidate.at.number && record.position == self.position {
                self.position = record.end();
            }
            if result.is_some() {
                return result;
            }
        }
    }

    pub fn count(mut self, engine: &Engine) -> u64 {
        std::iter::from_fn(|| self.next(engine, |_| Some(()))).count() as u64
    }

    fn shows(&self, record: &Record) -> bool {
        self.with_expired || !has_expired(&record.header)
    }

    fn is_visited(&self, number: SlotNumber) -> bool {
        self.visited.get()[number.0 / 64].load(Relaxed) >> (number.0 % 64) & 1 == 1
    }

    fn in_ring(&mut self, engine: &Engine) -> Option<Live> {
        loop {
            self.position = self.position.max(engine.header.tail());
            if self.position >= self.end {
                return None;
            }
            self.read_ahead.reach(engine, self.position);
            let record = engine.ring.record(self.position);
            if engine.has_passed(self.position) {
                continue;
            }
            let Some(record) = record else {
                let limit = self.end.min(self.position + engine.superblock.capacity);
                let gap_end = engine.ring.step(self.position, limit).end();
                if !engine.has_passed(self.position) {
                    engine.count_damage();
                    self.position = if gap_end < limit { gap_end } else { self.end };
                }
                continue;
            };
            let at =
                record.header.kind().has_value().then(|| engine.index.locate(&record)).flatten();
            match at.filter(|at| !self.is_visited(at.number)) {
                Some(at) => return Some(Live { record, at }),
                None => self.position = record.end(),
            }
        }
    }

    fn in_index(&mut self, engine: &Engine) -> Option<Live> {
        while engine.header.head() != self.end {
            self.read_ahead.turn_to_index(engine);
            let tail = engine.header.tail();
            let at = engine
                .index
                .occupied_from(self.next_slot)
                .find(|at| !self.is_visited(at.number))?;
            self.next_slot = at.number.0;
            match engine.pointed_at(at, tail) {
                Ok(Some(record)) => return Some(Live { record, at }),
                Ok(None) => self.next_slot += 1,
                Err(Overtaken) => {}
            }
        }
        None
    }

    /// Moves can put a key's values out of order in the ring, so older ones are visited first.
    fn oldest_sibling(&self, engine: &Engine, live: Live) -> Result<Live, Overtaken> {
        if !live.at.slot.is_one_of_several() || !self.shows(&live.record) {
            return Ok(live);
        }
        let (hash, tail) = (live.record.hash, engine.header.tail());
        let mut unvisited = engine.index.matches(hash).filter(|at| !self.is_visited(at.number));
        engine.ring.with_key(&live.record, |key| {
            let mut oldest = live;
            while let Some((record, at)) = engine.next_indexed(&mut unvisited, key, hash, tail)? {
                if record.header.ordinal() < oldest.record.header.ordinal() {
                    oldest = Live { record, at };
                }
            }
            if engine.has_passed(live.record.position) { Err(Overtaken) } else { Ok(oldest) }
        })
    }
}
