//! Building the index afresh from the log.
//!
//! The result depends on the log alone and never on the clock, so an expired entry stays like any
//! other. Every removal is a record or a move of the tail, so the replay fits the index.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use super::survey::Run;
use crate::engine::Writer;
use crate::engine::header::Tally;
use crate::engine::log::replay::Live;
use crate::error::Result;
use crate::format::{Kind, Mark, Position, Record, Word};
use crate::sys::clock;

/// What a rebuild makes of a record.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Trust {
    Keep,
    /// A later record that cannot be read may have replaced it.
    Doubt,
    /// Only damage can have let it be written.
    Ignore,
}

impl Writer<'_> {
    /// Rebuilds the index from the ring, and starts a new epoch so that no record of the lost
    /// future can join the log after another power cut.
    #[cold]
    pub(in crate::engine) fn rebuild(&self) -> Result<()> {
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
    pub(in crate::engine) fn reindex_after_cut(&self, run: &Run, mark: &Mark) {
        self.header.set(Word::POLICY, mark.policy.to_word());
        let had_dirty = self.header.dirty_entries() > 0;
        self.reindex(run, |record, _| {
            match record.position >= run.whole_from || self.is_pinned(record.header.is_dirty()) {
                true => Trust::Keep,
                false => Trust::Doubt,
            }
        });
        if mark.protected && !run.is_whole() {
            self.account_for_damage(run, had_dirty);
        }
    }

    /// Makes `run` the cache's content, less the values that are torn or that `trust` rejects.
    /// Such a value only removes what it replaced.
    ///
    /// The epoch is left zero, which tells the next writer to start again if this one dies.
    pub(super) fn reindex(&self, run: &Run, trust: impl Fn(&Record, &[u8]) -> Trust) {
        self.header.set(Word::EPOCH, 0);
        // Readers may be at work. They are sent to the log, and those in mid-read to start again,
        // before the index is emptied.
        self.reset(run.tail, run.head);
        self.announce_change();
        self.index.clear();
        self.header.add(Word::DAMAGED, u64::from(run.whole_from > run.tail));
        let mut overflow = Overflow::default();
        self.replay_with(|record, key| {
            let torn = run.torn.binary_search(&record.position).is_ok();
            self.header.add(Word::DAMAGED, torn.into());
            let mut applied = *record;
            applied.header =
                record.header.with_kind(match (record.header.kind(), trust(record, key)) {
                    (_, Trust::Ignore) => return,
                    (Kind::Put, trust) if torn || trust == Trust::Doubt => Kind::Remove,
                    (Kind::PutOne, trust) if torn || trust == Trust::Doubt => Kind::RemoveOne,
                    (kind, _) => kind,
                });
            self.apply(&applied, key);
            overflow.after(self, record, key);
        });
    }

    /// Sets the words to an empty index with the log from `tail` to `head` pending.
    pub(in crate::engine) fn reset(&self, tail: Position, head: Position) {
        for word in [Word::JOURNAL, Word::LOGGED, Word::SAMPLE_STEPS_LEFT] {
            self.header.set(word, 0);
        }
        self.header.set_tally_at(Word::TALLY, Tally::default());
        self.header.set(Word::REPLAY, head.to_word() | u64::from(head > tail));
        for word in [Word::TAIL, Word::INDEXED, Word::DIRTY_FROM] {
            self.header.set_position(word, tail);
        }
        self.header.set_position(Word::HEAD, head);
        self.reset_bounds();
    }
}

/// Keeps a replay within the entry limit when the log lacks removals.
///
/// Release 0.1.0 purges expired entries with no record, and may share the file. Those that it
/// purged are the clean ones that expire first, whatever the clock says now.
#[derive(Default)]
struct Overflow {
    /// The candidates, soonest to expire first. There are none until the limit is first passed.
    by_expiry: Option<BinaryHeap<Reverse<(u64, Position)>>>,
}

impl Overflow {
    /// Call it when `record` has been applied.
    #[inline]
    fn after(&mut self, writer: &Writer<'_>, record: &Record, key: &[u8]) {
        if let Some(by_expiry) = &mut self.by_expiry {
            by_expiry.extend(writer.indexed(key, record.hash).filter_map(candidate));
        }
        if writer.header.entries() > writer.superblock.max_entries && !record.header.continues() {
            self.shed(writer);
        }
    }

    #[cold]
    fn shed(&mut self, writer: &Writer<'_>) {
        let tail = writer.header.tail();
        let by_expiry = self.by_expiry.get_or_insert_with(|| {
            let live = |at| Some(Live { record: writer.pointed_at(at, tail).ok()??, at });
            writer.index.occupied_from(0).filter_map(live).filter_map(candidate).collect()
        });
        while writer.header.entries() > writer.superblock.max_entries
            && let Some(Reverse((_, position))) = by_expiry.pop()
        {
            if let Some(live) = writer.ring.record(position).and_then(|record| writer.live(record))
            {
                writer.unlink(&live, tail);
            }
        }
    }
}

fn candidate(live: Live) -> Option<Reverse<(u64, Position)>> {
    let expiry = live.record.header.expiry();
    (expiry != 0 && !live.is_dirty()).then_some(Reverse((expiry, live.record.position)))
}
