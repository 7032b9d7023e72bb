//! Appending to the log. Everything that can fail comes before the first byte is written.

use super::draft::{Draft, NEXT_ORDINAL};
use crate::engine::{DirtyVictim, Engine, Writer, entry_limit};
use crate::error::{Limit, Result};
use crate::format::{Era, Header, KeyHash, Kind, Position, Record, Word};

impl Engine {
    /// Whether the cache takes an entry of this size, if need be after growing.
    #[inline]
    pub fn check_size(&self, header: &Header) -> Result<()> {
        let capacity = self.layout.limits.most.capacity;
        let limit = entry_limit(capacity, self.header.policy(), header.is_dirty());
        if header.kind().has_value() {
            Limit::Entry.check(header.payload_len(), limit)
        } else {
            Ok(())
        }
    }

    /// Whether a transaction was committed to the log and has not been replayed.
    pub fn needs_replay(&self) -> bool {
        let logged = self.header.position(Word::LOGGED);
        logged > self.header.indexed()
    }
}

impl Writer<'_> {
    /// Commits one record and replays it.
    #[inline]
    pub fn commit_one(&mut self, draft: &Draft<'_>, hash: KeyHash) -> Result<()> {
        self.commit_one_with(draft, hash, DirtyVictim::IsKept)
    }

    /// The same with a say in what becomes of a dirty victim.
    #[inline]
    pub fn commit_one_with(
        &mut self,
        draft: &Draft<'_>,
        hash: KeyHash,
        dirty_victim: DirtyVictim,
    ) -> Result<()> {
        self.admit_one(draft, hash, dirty_victim)?;
        self.commit_admitted(draft, hash);
        Ok(())
    }

    #[inline(always)]
    pub(super) fn commit_admitted(&mut self, draft: &Draft<'_>, hash: KeyHash) {
        self.store_admitted(draft, hash);
        self.count(&draft.header);
    }

    /// [`Self::commit_one`], unknown to the statistics and the policy's clock.
    #[inline]
    pub(in crate::engine) fn store(&mut self, draft: &Draft<'_>, hash: KeyHash) -> Result<()> {
        self.admit_one(draft, hash, DirtyVictim::IsKept)?;
        self.store_admitted(draft, hash);
        Ok(())
    }

    #[inline]
    pub(in crate::engine) fn store_admitted(&mut self, draft: &Draft<'_>, hash: KeyHash) {
        let record = self.place(draft.header, hash, self.header.head());
        self.write_alone(&record, draft);
        self.index_written(&record, draft.key);
    }

    /// Takes the head past a record that has been written there, and replays it.
    #[inline(always)]
    pub(in crate::engine) fn index_written(&self, record: &Record, key: &[u8]) {
        self.header.set_position(Word::HEAD, record.end());
        self.apply(record, key);
        self.finish_replay(record.end());
    }

    /// Commits a transaction to the log. Nobody sees it until [`Self::replay`].
    pub fn commit_to_log<'d>(
        &mut self,
        drafts: impl Iterator<Item = Draft<'d>> + Clone,
    ) -> Result<()> {
        self.admit_all(drafts.clone()).map(|()| self.log_admitted(drafts))
    }

    pub(super) fn log_admitted<'d>(&mut self, drafts: impl Iterator<Item = Draft<'d>>) {
        let mut drafts = drafts.peekable();
        let start = self.header.head();
        let mut end = start;
        while let Some(draft) = drafts.next() {
            let header = draft.header.in_transaction(end > start, drafts.peek().is_some());
            let record = self.place(header, self.hash(draft.key), end);
            self.ring.write(&record, &draft);
            self.count(&header);
            end = record.end();
        }
        self.header.set_position(Word::HEAD, end);
        self.header.set_position(Word::LOGGED, end);
    }

    /// Completes a header for its place in the log.
    #[inline(always)]
    pub(in crate::engine) fn place(
        &self,
        mut header: Header,
        hash: KeyHash,
        position: Position,
    ) -> Record {
        if header.ordinal() == NEXT_ORDINAL {
            header = header.with_ordinal(position.to_word() + 1);
        }
        let era = Era::new(self.header.get(Word::EPOCH), self.header.get(Word::ATTEMPT));
        header.placed(position, self.header.tail(), era, hash)
    }

    #[inline]
    fn count(&self, header: &Header) {
        if header.kind().has_value() {
            self.header.add(Word::PUTS, 1);
            self.note_write(header.record_len());
        } else if matches!(header.kind(), Kind::Remove | Kind::RemoveOne) {
            self.header.add(Word::REMOVALS, 1);
        }
    }
}
