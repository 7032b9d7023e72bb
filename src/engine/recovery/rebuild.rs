//! Building the index afresh from the log.
//!
//! Every removal is a record or a move of the tail, so the replay needs no help from the clock, and
//! an expired entry stays like any other. If the replay does not fit the index, that is replaced by
//! a larger one: a power cut may have kept the entries and lost the growth that made room for them.

use super::survey::Run;
use crate::engine::Writer;
use crate::engine::header::Tally;
use crate::engine::log::replay::Live;
use crate::error::Result;
use crate::format::{Kind, Mark, Position, Record};
use crate::sys::clock;

impl Writer<'_> {
    /// Rebuilds the index from the ring, and starts a new epoch so that no record of the lost
    /// future can join the log after another power cut.
    #[cold]
    pub(in crate::engine) fn rebuild(&mut self) -> Result<()> {
        let mark = self.mark();
        // With no mark the old epoch is unsure, and the next one must still differ from it.
        let marked = self.header.marks().newest(&self.layout).is_some();
        let mut epoch = if marked { mark.epoch.wrapping_add(1) } else { clock::now_nanos() }.max(1);
        let run = Run::surviving(self, &mark);
        let had_dirty = self.header.dirty_entries() > 0;
        // From here on, a kill leads to another rebuild.
        self.header.log().end_epoch();
        self.forget_later_layouts()?;
        while !self.reindex_after_cut(&run, &mark, had_dirty) {
            // Readers are sent to the log before they are given an empty index.
            self.reset(run.tail, run.head);
            self.replace_index()?;
        }
        self.header.counters().count_recovery();
        self.allocate_for(0)?;
        if !self.is_own(&mark) {
            self.header.marks().forget_disk();
        }
        // A copy of a file may be wholly unsynced, so the old mark's word on that is not taken.
        if self.sync_from(run.tail, Mark { epoch, clean: false, ..mark }).is_err() {
            // Every later sync reports the failure, and the file must open for a repair to clear
            // it. The disk may keep the old mark, so the next rebuild may take that epoch again.
            epoch = clock::now_nanos().max(1);
            let (tail, synced) = (run.tail, run.head);
            let unsynced = Mark { tail, synced, epoch, clean: false, ..self.signed(mark) };
            self.header.marks().set(unsynced, &self.layout);
        }
        self.header.marks().note_not_clean();
        self.header.log().begin_epoch(epoch);
        Ok(())
    }

    /// Before a gap, only entries that may not be lost are worth the risk of being stale.
    /// `had_dirty` is what the old tally said. False if the index is too small.
    pub(in crate::engine) fn reindex_after_cut(
        &self,
        run: &Run,
        mark: &Mark,
        had_dirty: bool,
    ) -> bool {
        self.header.ranking().set_policy(mark.policy);
        let fits = self.reindex(run, |record| {
            record.position >= run.whole_from || self.is_pinned(record.header.is_dirty())
        });
        let has_no_mark = self.header.marks().newest(&self.layout).is_none();
        if fits && (mark.protected || has_no_mark) && !run.is_whole() {
            self.account_for_damage(run, had_dirty);
        }
        fits
    }

    /// Makes `run` the cache's content, less the values that are torn or that `trust` rejects.
    /// Such a value only removes what it replaced. False if the index is too small.
    ///
    /// The epoch is left zero, which tells the next writer to start again if this one dies.
    pub(super) fn reindex(&self, run: &Run, trust: impl Fn(&Record) -> bool) -> bool {
        self.header.log().end_epoch();
        // Readers may be at work. They are sent to the log, and those in mid-read to start again,
        // before the index is emptied.
        self.reset(run.tail, run.head);
        self.announce_change();
        self.restart_backfill();
        self.index.clear();
        let mut damaged = u64::from(run.whole_from > run.tail);
        let fits = self.replay_with(|record, key| {
            let torn = run.torn.binary_search(&record.position).is_ok();
            damaged += u64::from(torn);
            let mut applied = *record;
            applied.header = record.header.with_kind(match record.header.kind() {
                Kind::Put if torn || !trust(record) => Kind::Remove,
                Kind::PutOne if torn || !trust(record) => Kind::RemoveOne,
                kind => kind,
            });
            let has_slot = self.has_slot_for(&applied, key);
            if has_slot {
                self.apply(&applied, key);
            }
            has_slot
        });
        if fits {
            self.header.counters().count_damaged(damaged);
        }
        fits
    }

    #[inline]
    fn has_slot_for(&self, record: &Record, key: &[u8]) -> bool {
        let header = &record.header;
        let is_replaced = |old: Live| {
            header.kind() == Kind::Put || old.record.header.ordinal() == header.ordinal()
        };
        self.header.entries() < self.index.slots()
            || !header.kind().has_value()
            || self.indexed(key, record.hash).any(is_replaced)
    }

    /// Sets the words to an empty index with the log from `tail` to `head` pending.
    pub(in crate::engine) fn reset(&self, tail: Position, head: Position) {
        self.header.journal().restart_from(Tally::default());
        self.header.log().restart(tail, head);
        self.header.bounds().reset();
        self.header.dirty().note_none_before(tail);
        self.header.ranking().discard_sample();
        self.header.free_space().set_blanked(Position::default());
        self.header.free_space().forget_wiped();
    }
}
