//! What each new holder of the lock does first, which after a dead one is to finish its work.

use crate::engine::{Bookkeeper, Engine, Writer};
use crate::error::Result;
use crate::format::Word;
use crate::types::Policy;

impl Engine {
    /// Whether the words that a writer depends on could be true. Safe to ask during writes.
    #[inline]
    pub fn is_plausible(&self) -> bool {
        let header = &self.header;
        let (tail, indexed, head) = (header.tail(), header.indexed(), header.head());
        tail <= indexed
            && indexed <= head
            && head.is_reachable()
            && head - header.tail() <= self.layout.capacity
            && header.get(Word::LAYOUT) <= self.layout.sequence
            && header.get(Word::EPOCH) != 0
            && Policy::from_word(header.get(Word::POLICY)).is_some()
    }
}

impl Bookkeeper<'_> {
    /// Sends every handle to look at its path again, and ends any private view of the file.
    pub fn announce_change(&self) {
        self.header.set(Word::GENERATION, (self.header.get(Word::GENERATION) | 1).wrapping_add(1));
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
        let unfinished = self.header.get(Word::JOURNAL) != 0
            || (self.header.get(Word::REPLAY) | self.header.get(Word::GENERATION)) & 1 == 1;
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
        self.redo_journal();
        self.header.set(Word::WIPED, 0);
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
        self.restore_oldest_twin();
        self.header.add(Word::RECOVERIES, 1);
    }
}
