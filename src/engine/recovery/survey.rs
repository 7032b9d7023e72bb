//! Finding the stretch of the ring that is a log, when the header's words may not say.

use crate::engine::Engine;
use crate::format::{Header, Mark, Position, Record};
use crate::types::Policy;

/// A stretch of log that ends with a whole transaction.
#[derive(Debug)]
pub(in crate::engine) struct Run {
    pub tail: Position,
    pub head: Position,
    /// The end of the last gap. Any record before it may have been superseded inside the gap.
    pub whole_from: Position,
    /// Records with a sound header and key, and a value that fails its checksum. In order.
    pub torn: Vec<Position>,
}

impl Run {
    pub fn is_whole(&self) -> bool {
        self.whole_from <= self.tail && self.torn.iter().all(|&torn| torn < self.tail)
    }

    /// Reads the log from `tail`. It steps over damage before `reached`, which the head is known
    /// to have reached, and ends at the first damage after it. From `synced` on, the ring may also
    /// hold records that never committed, so each must be of the right era.
    pub(super) fn survey(
        engine: &Engine,
        tail: Position,
        reached: Position,
        synced: Position,
        epoch: u64,
    ) -> Self {
        let mut run = Self { tail, head: tail, whole_from: tail, torn: Vec::new() };
        let mut position = tail;
        let mut previous: Option<Header> = None;
        loop {
            let belongs = |header: &Header| match previous {
                _ if position < synced => true,
                Some(previous) if previous.continues() => {
                    header.follows() && header.era() == previous.era()
                }
                // The tail, or a gap, may have taken the start of a transaction.
                None if position > synced => header.era().is_in(epoch),
                _ => !header.follows() && header.era().is_in(epoch),
            };
            // A power cut may have taken back the capacity that a record was written under.
            let fits = |record: &Record| {
                position < reached || record.header.lag() + record.len() <= engine.layout.capacity
            };
            let record = engine.ring.record(position).filter(|it| belongs(&it.header) && fits(it));
            let intact = record.is_some_and(|record| engine.ring.is_intact(&record));
            match record {
                _ if !intact && position >= reached => break,
                Some(record) => {
                    run.torn.extend((!intact).then_some(position));
                    position = record.end();
                    previous = Some(record.header);
                    if !record.header.continues() {
                        run.head = position;
                        run.tail = run.tail.max(record.position.back(record.header.lag()));
                    }
                }
                None => {
                    (position, previous) = (engine.ring.step(position, reached).end(), None);
                    (run.head, run.whole_from) = (position, position);
                }
            }
        }
        run.tail = run.tail.max(run.head.back(engine.layout.capacity / 8 * 8));
        run
    }

    /// The run that the header's words describe, when they can be believed.
    pub(in crate::engine) fn current(engine: &Engine) -> Self {
        let (tail, head) = (engine.header.tail(), engine.header.head());
        engine
            .ring
            .with_read_ahead(|| Self::survey(engine, tail, head, head, engine.header.log().epoch()))
    }

    /// The run that a file holds after a power cut, when only `mark` can be believed.
    pub(in crate::engine) fn surviving(engine: &Engine, mark: &Mark) -> Self {
        engine.ring.with_read_ahead(|| Self::best_from(engine, mark))
    }

    fn best_from(engine: &Engine, mark: &Mark) -> Self {
        // With both marks damaged, the header's words are all there is to go by.
        if engine.header.marks().newest(&engine.layout).is_none() && engine.is_plausible() {
            return Self::current(engine);
        }
        // If the ring has lapped since the sync, the mark leads to overwritten space. Any sound
        // run after it is a later state, and the header's words say where one may be.
        let (tail, head) = (engine.header.tail(), engine.header.head());
        let moved_on = !mark.protected
            && tail > mark.synced
            && tail < head
            && head.is_reachable()
            && head - tail <= engine.layout.capacity;
        let later = moved_on.then(|| Self::survey(engine, tail, head, mark.synced, mark.epoch));
        let mut run = match later {
            Some(later) if later.head >= head && later.is_whole() => later,
            later => {
                let marked = Self::survey(engine, mark.tail, mark.synced, mark.synced, mark.epoch);
                let lapped =
                    marked.whole_from > marked.tail || head - mark.tail > engine.layout.ring_len();
                // Part of a state is a state only where entries may be evicted.
                let is_better = |later: &Self| {
                    lapped && mark.policy != Policy::None && later.head > later.whole_from
                };
                later.filter(is_better).unwrap_or(marked)
            }
        };
        // A protected stretch is never overwritten, so there a gap is damage and not a later lap.
        if !mark.protected {
            run.tail = run.tail.max(run.whole_from).max(run.end_of_torn_writes(engine, mark));
        }
        run
    }

    /// Where the last unsynced dirty value that the cut has torn ends. Left in the log, it would
    /// pass for a lost write once a later sync had protected it.
    fn end_of_torn_writes(&self, engine: &Engine, mark: &Mark) -> Position {
        let unsynced = self.torn.iter().filter(|it| (mark.synced..self.head).contains(it));
        let last =
            unsynced.filter_map(|&it| engine.ring.record(it)).rfind(|it| it.header.is_dirty());
        last.map_or(self.tail, |record| record.end())
    }
}
