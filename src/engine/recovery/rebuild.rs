//! Building the index afresh from the log.
//!
//! Every removal is a record or a move of the tail, so the replay fits the index with no help from
//! the clock, and an expired entry stays like any other.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use super::survey::Run;
use crate::engine::Writer;
use crate::engine::header::Tally;
use crate::engine::log::replay::Live;
use crate::error::Result;
use crate::format::{Kind, Mark, Position, Record, SLOTS_PER_BUCKET, Word};
use crate::sys::clock;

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
        if !self.is_own(&mark) {
            self.header.set(Word::DURABLE_MARK, 0);
        }
        // A copy of a file may be wholly unsynced, so the old mark's word on that is not taken.
        if self.sync_from(run.tail, Mark { epoch, clean: false, ..mark }).is_err() {
            // Every later sync reports the failure, and the file must open for a repair to clear
            // it. The disk may keep the old mark, so the next rebuild may take that epoch again.
            epoch = clock::now_nanos().max(1);
            let (tail, synced) = (run.tail, run.head);
            let unsynced = Mark { tail, synced, epoch, clean: false, ..self.signed(mark) };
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
        self.reindex(run, |record| {
            record.position >= run.whole_from || self.is_pinned(record.header.is_dirty())
        });
        let has_no_mark = self.header.mark(self.superblock.capacity).is_none();
        if (mark.protected || has_no_mark) && !run.is_whole() {
            self.account_for_damage(run, had_dirty);
        }
    }

    /// Makes `run` the cache's content, less the values that are torn or that `trust` rejects.
    /// Such a value only removes what it replaced.
    ///
    /// The epoch is left zero, which tells the next writer to start again if this one dies.
    pub(super) fn reindex(&self, run: &Run, trust: impl Fn(&Record) -> bool) {
        self.header.set(Word::EPOCH, 0);
        // Readers may be at work. They are sent to the log, and those in mid-read to start again,
        // before the index is emptied.
        self.reset(run.tail, run.head);
        self.announce_change();
        self.index.clear();
        self.header.add(Word::DAMAGED, u64::from(run.whole_from > run.tail));
        let mut overflow = Overflow { by_expiry: None, has_gap: run.whole_from > run.tail };
        self.replay_with(|record, key| {
            let torn = run.torn.binary_search(&record.position).is_ok();
            self.header.add(Word::DAMAGED, torn.into());
            let mut applied = *record;
            applied.header = record.header.with_kind(match record.header.kind() {
                Kind::Put if torn || !trust(record) => Kind::Remove,
                Kind::PutOne if torn || !trust(record) => Kind::RemoveOne,
                kind => kind,
            });
            overflow.apply(self, &applied, key);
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

/// Keeps a replay within the index when the log lacks removals.
///
/// Release 0.1.0 purges expired entries with no record, and may share the file. Those that it
/// purged are the clean ones that expire first, whatever the clock says now.
struct Overflow {
    /// The candidates, soonest to expire first. There are none until one is first needed.
    by_expiry: Option<BinaryHeap<Reverse<(u64, Position)>>>,
    /// Damage may have taken removals too, so what is dropped may never have been purged.
    has_gap: bool,
}

impl Overflow {
    #[inline]
    fn apply(&mut self, writer: &Writer<'_>, record: &Record, key: &[u8]) {
        let (layout, header) = (&writer.superblock, &record.header);
        let slots = layout.buckets * SLOTS_PER_BUCKET as u64;
        let is_replaced = |old: Live| {
            header.kind() == Kind::Put || old.record.header.ordinal() == header.ordinal()
        };
        if writer.header.entries() >= slots
            && header.kind().has_value()
            && !writer.indexed(key, record.hash).any(is_replaced)
        {
            self.shed(writer, slots - 1);
        }
        writer.apply(record, key);
        if let Some(by_expiry) = &mut self.by_expiry {
            by_expiry.extend(writer.indexed(key, record.hash).filter_map(candidate));
        }
    }

    /// Drops candidates until no more than `most` entries are left. A full index is slow, so all
    /// that have expired go too.
    #[cold]
    fn shed(&mut self, writer: &Writer<'_>, most: u64) {
        let (tail, now) = (writer.header.tail(), clock::now_nanos());
        let by_expiry = self.by_expiry.get_or_insert_with(|| {
            let live = |at| Some(Live { record: writer.pointed_at(at, tail).ok()??, at });
            writer.index.occupied().filter_map(live).filter_map(candidate).collect()
        });
        while let Some(&Reverse((expiry, position))) = by_expiry.peek()
            && (writer.header.entries() > most || expiry <= now)
        {
            by_expiry.pop();
            if let Some(live) = writer.ring.record(position).and_then(|record| writer.live(record))
            {
                if self.has_gap && expiry > now && writer.is_pinned(false) {
                    writer.note_lost_write();
                }
                writer.unlink(&live, tail);
            }
        }
    }
}

fn candidate(live: Live) -> Option<Reverse<(u64, Position)>> {
    let expiry = live.record.header.expiry();
    (expiry != 0 && !live.is_dirty()).then_some(Reverse((expiry, live.record.position)))
}
