//! Recovery: from a dead writer, which is cheap, and from a power cut, which rebuilds the index.

use std::cell::Cell;

use crate::engine::header::Tally;
use crate::engine::index::read::has_expired;
use crate::engine::{Engine, Writer};
use crate::error::Result;
use crate::format::{Header, Mark, Position, Record, Word};
use crate::sys::clock;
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
    fn is_whole(&self) -> bool {
        self.whole_from <= self.tail && self.torn.iter().all(|&torn| torn < self.tail)
    }
}

impl Engine {
    /// Whether the words that a writer depends on could be true. Safe to ask during writes.
    #[inline]
    pub(in crate::engine) fn is_plausible(&self) -> bool {
        let header = &self.header;
        let (tail, indexed, head) = (header.tail(), header.indexed(), header.head());
        tail <= indexed
            && indexed <= head
            && head.is_reachable()
            && head - header.tail() <= self.superblock.capacity
            && header.get(Word::EPOCH) != 0
            && Policy::from_word(header.get(Word::POLICY)).is_some()
    }

    /// Reads the log from `tail`. It steps over damage before `reached`, which the head is known
    /// to have reached, and ends at the first damage after it. From `synced` on, the ring may also
    /// hold records that never committed, so each must be of the right era.
    pub(super) fn survey(
        &self,
        tail: Position,
        reached: Position,
        synced: Position,
        epoch: u64,
    ) -> Run {
        let mut run = Run { tail, head: tail, whole_from: tail, torn: Vec::new() };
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
            let record = self.ring.record(position).filter(|record| belongs(&record.header));
            let intact = record.is_some_and(|record| self.ring.is_intact(&record));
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
                    (position, previous) = (self.ring.step(position, reached).end(), None);
                    (run.head, run.whole_from) = (position, position);
                }
            }
        }
        run.tail = run.tail.max(run.head.back(self.superblock.capacity / 8 * 8));
        run
    }

    /// The run that the header's words describe, when they can be believed.
    pub(in crate::engine) fn current_run(&self) -> Run {
        let (tail, head) = (self.header.tail(), self.header.head());
        self.survey(tail, head, head, self.header.get(Word::EPOCH))
    }

    /// The run that a file holds after a power cut, when only `mark` can be believed.
    pub(in crate::engine) fn surviving_run(&self, mark: &Mark) -> Run {
        // With both marks damaged, the header's words are all there is to go by.
        if self.header.mark(self.superblock.capacity).is_none() && self.is_plausible() {
            return self.current_run();
        }
        // If the ring has lapped since the sync, the mark leads to overwritten space. Any sound
        // run after it is a later state, and the header's words say where one may be.
        let (tail, head) = (self.header.tail(), self.header.head());
        let moved_on = !mark.protected
            && tail > mark.synced
            && tail < head
            && head.is_reachable()
            && head - tail <= self.superblock.capacity;
        let later = moved_on.then(|| self.survey(tail, head, mark.synced, mark.epoch));
        let mut run = match later {
            Some(later) if later.head >= head && later.is_whole() => later,
            later => {
                let marked = self.survey(mark.tail, mark.synced, mark.synced, mark.epoch);
                let lapped = marked.whole_from > marked.tail
                    || head - mark.tail > self.superblock.ring_len();
                // Part of a state is a state only where entries may be evicted.
                let is_better = |later: &Run| {
                    lapped && mark.policy != Policy::None && later.head > later.whole_from
                };
                later.filter(is_better).unwrap_or(marked)
            }
        };
        // A protected stretch is never overwritten, so there a gap is damage and not a later lap.
        if !mark.protected {
            run.tail = run.tail.max(run.whole_from);
        }
        run
    }
}

impl Writer<'_> {
    /// Brings the file to a whole state for a new holder of the lock.
    #[inline]
    pub(in crate::engine) fn settle(self, holder_died: bool) -> Result<()> {
        if !self.is_plausible() {
            return self.rebuild();
        }
        let unfinished = self.header.get(Word::JOURNAL) != 0
            || (self.header.get(Word::REPLAY) | self.header.get(Word::GENERATION)) & 1 == 1;
        if holder_died || unfinished {
            self.take_over();
        }
        Ok(())
    }

    /// Finishes a dead writer's operation, in time proportional to that operation.
    #[cold]
    fn take_over(self) {
        self.announce_change();
        self.redo_journal();
        // A transaction that was written whole counts as committed. Recovery after a power cut
        // would find it, so it must not be seen to fail now.
        let (head, epoch) = (self.header.head(), self.header.get(Word::EPOCH));
        let written = self.survey(head, head, head, epoch).head;
        if written - head <= self.free_bytes() {
            self.header.set_position(Word::HEAD, written);
        }
        if self.ring.record(self.header.head()).is_some() {
            self.header.add(Word::ATTEMPT, 1);
        }
        // A log that was left pending on purpose stays so: shared guards may be reading.
        let left_pending = self.header.position(Word::LOGGED) == self.header.head();
        if self.header.is_replaying() || !left_pending {
            self.replay();
            self.finish_replay(self.header.head());
        }
        self.header.add(Word::RECOVERIES, 1);
    }

    /// Sends every handle to look at its path again, and ends any private view of the file.
    pub fn announce_change(self) {
        self.header.set(Word::GENERATION, (self.header.get(Word::GENERATION) | 1).wrapping_add(1));
    }

    /// Rebuilds the index from the ring, and starts a new epoch so that no record of the lost
    /// future can join the log after another power cut.
    #[cold]
    pub(in crate::engine) fn rebuild(self) -> Result<()> {
        let mark = self.mark();
        // With no mark the old epoch is unsure, and the next one must still differ from it.
        let marked = self.header.mark(self.superblock.capacity).is_some();
        let mut epoch = if marked { mark.epoch.wrapping_add(1) } else { clock::now_nanos() }.max(1);
        let run = self.surviving_run(&mark);
        self.reindex_after_cut(&run, &mark);
        self.header.add(Word::RECOVERIES, 1);
        self.allocate_for(0)?;
        if mark.identity != self.identity {
            self.header.set(Word::DURABLE_MARK, 0);
        }
        // A copy of a file may be wholly unsynced, so the old mark's word on that is not taken.
        if self.sync_from(run.tail, Mark { epoch, clean: false, ..mark }).is_err() {
            // Every later sync reports the failure, and the file must open for a repair to clear
            // it. The disk may keep the old mark, so the next rebuild may take that epoch again.
            epoch = clock::now_nanos().max(1);
            let (tail, synced, identity) = (run.tail, run.head, self.identity);
            let unsynced = Mark { tail, synced, epoch, identity, clean: false, ..mark };
            self.header.set_mark(unsynced, self.superblock.capacity);
        }
        self.header.set(Word::CLEAN, 0);
        self.header.set(Word::EPOCH, epoch);
        Ok(())
    }

    /// Before a gap, only entries that may not be lost are worth the risk of being stale.
    pub(in crate::engine) fn reindex_after_cut(self, run: &Run, mark: &Mark) {
        self.header.set(Word::POLICY, mark.policy.to_word());
        let had_dirty = self.header.dirty_entries() > 0;
        self.reindex(run, |record| record.header.is_dirty() || mark.policy == Policy::None);
        if mark.protected && !run.is_whole() {
            self.account_for_damage(run, had_dirty);
        }
    }

    /// Makes `run` the cache's content. Of the values before its last gap, `trust` picks which.
    ///
    /// The epoch is left zero, which tells the next writer to start again if this one dies.
    pub(super) fn reindex(self, run: &Run, trust: impl Fn(&Record) -> bool) {
        self.header.set(Word::EPOCH, 0);
        // Readers may be at work. They are sent to the log, and those in mid-read to start again,
        // before the index is emptied.
        self.reset(run.tail, run.head);
        self.announce_change();
        self.index.clear();
        let damaged = Cell::new(u64::from(run.whole_from > run.tail));
        self.replay_keeping(|record| {
            let torn = run.torn.binary_search(&record.position).is_ok();
            damaged.set(damaged.get() + u64::from(torn));
            // Expired entries are purged without a record, so they must not be counted back in.
            let purgeable = has_expired(&record.header) && !record.header.is_dirty();
            !torn && !purgeable && (record.position >= run.whole_from || trust(record))
        });
        self.header.add(Word::DAMAGED, damaged.get());
    }

    /// Sets the words to an empty index with the log from `tail` to `head` pending.
    pub(in crate::engine) fn reset(self, tail: Position, head: Position) {
        for word in [Word::JOURNAL, Word::LOGGED, Word::LARGEST, Word::SAMPLE_STEPS_LEFT] {
            self.header.set(word, 0);
        }
        self.header.set(Word::EARLIEST, u64::MAX);
        self.header.set_tally_at(Word::TALLY, Tally::default());
        self.header.set(Word::REPLAY, head.to_word() | u64::from(head > tail));
        for word in [Word::TAIL, Word::INDEXED, Word::DIRTY_FROM] {
            self.header.set_position(word, tail);
        }
        self.header.set_position(Word::HEAD, head);
        self.begin_lap();
    }
}
