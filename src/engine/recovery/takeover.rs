//! What each new holder of the lock does first, which after a dead one is to finish its work.

use super::survey::Run;
use crate::engine::header::Succession;
use crate::engine::{Bookkeeper, Writer};
use crate::error::Result;

impl Bookkeeper<'_> {
    /// Sends every handle to look at its path again, and ends any private view of the file.
    pub fn announce_change(&self) {
        self.header.succession().settle();
    }

    /// Runs `rename`, which puts another file in this one's place, and sends every handle there.
    pub fn replace_with(&self, rename: impl FnOnce() -> Result<()>) -> Result<()> {
        let succession = self.header.succession();
        succession.begin_replacement();
        let renamed = rename();
        if renamed.is_ok() {
            succession.leave();
        }
        succession.settle();
        renamed
    }
}

impl Writer<'_> {
    /// Brings the file to a whole state for a new holder of the lock.
    #[inline(always)]
    pub(in crate::engine) fn settle(&mut self, holder_died: bool) -> Result<()> {
        if holder_died || !self.is_mapped() {
            self.follow_layout(holder_died)?;
        }
        if !self.is_plausible() {
            return self.rebuild();
        }
        let unfinished =
            !self.is_settled() || Succession::is_unsettled(self.header.succession().generation());
        if holder_died || unfinished {
            self.take_over();
        }
        if self.header.live_bytes() > self.header.head() - self.header.tail() {
            self.mend_tail_or_tally();
        }
        Ok(())
    }

    /// Finishes a dead writer's operation, in time proportional to that operation.
    #[cold]
    fn take_over(&self) {
        self.announce_change();
        self.header.journal().redo(&self.index);
        self.header.free_space().forget_wiped();
        // A transaction that was written whole counts as committed. Recovery after a power cut
        // would find it, so it must not be seen to fail now.
        let (log, head) = (self.header.log(), self.header.head());
        let written = Run::survey(self, head, head, head, log.epoch()).head;
        if written - head <= self.free_bytes() {
            log.set_head(written);
        }
        if self.ring.record(self.header.head()).is_some() {
            log.begin_attempt();
        }
        // A log that was left pending on purpose stays so: shared guards may be reading.
        let left_pending = log.pending_until() == self.header.head();
        if log.replay().is_under_way() || !left_pending {
            self.replay();
            log.finish_replay(self.header.head());
        }
        self.restore_oldest_twin();
        self.header.counters().count_recovery();
    }
}
