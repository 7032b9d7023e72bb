//! Appending to the log. Everything that can fail comes before the first byte is written.

use super::draft::{Draft, NEXT_ORDINAL};
use crate::engine::space::policy;
use crate::engine::{DirtyVictim, Writer};
use crate::error::Result;
use crate::format::{Header, KeyHash, Kind, Position, Record};

impl Writer<'_> {
    /// Commits one record. The steps are those of "Writing" in `format-spec/protocol.md`.
    #[inline(always)]
    fn commit_steps(
        &mut self,
        draft: &Draft<'_>,
        hash: KeyHash,
        victim: DirtyVictim,
    ) -> Result<()> {
        // 1. The lock was taken in the file that the path leads to, mapped as it now is.
        // 2. The mark on disk must stop saying that the index is there too.
        self.mark_open()?;
        // 3. An earlier writer may have left a transaction in the log.
        self.replay();
        // 4. Make room, by growing or at the tail.
        self.admit_one(draft, hash, victim)?;
        // 5. Sync, if recovery still needs the bytes at the head.
        self.prepare_to_write(draft.header.record_len())?;
        // 6. Write the record. Its header comes last, and is the commit point.
        let record = self.write_at_head(draft, hash);
        // 7 and 8. Take the head past the record, and enter it in the index.
        self.advance_head_and_index(&record, draft.key);
        Ok(())
    }

    /// Commits one record, and tells the statistics and the policy's clock.
    #[inline]
    pub fn commit_one(&mut self, draft: &Draft<'_>, hash: KeyHash) -> Result<()> {
        self.commit_one_with(draft, hash, DirtyVictim::IsKept)
    }

    /// [`Self::commit_one`], with a say in what becomes of a dirty victim.
    #[inline]
    pub fn commit_one_with(
        &mut self,
        draft: &Draft<'_>,
        hash: KeyHash,
        dirty_victim: DirtyVictim,
    ) -> Result<()> {
        self.commit_steps(draft, hash, dirty_victim)?;
        self.count(&draft.header);
        Ok(())
    }

    /// Commits a record that is no caller's put or removal.
    #[inline(never)]
    pub(in crate::engine) fn commit_uncounted(
        &mut self,
        draft: &Draft<'_>,
        hash: KeyHash,
    ) -> Result<()> {
        self.commit_steps(draft, hash, DirtyVictim::IsKept)
    }

    /// The last three steps, for a caller that has made the room in its own way.
    pub(in crate::engine) fn append(&mut self, draft: &Draft<'_>, hash: KeyHash) {
        let record = self.write_at_head(draft, hash);
        self.advance_head_and_index(&record, draft.key);
    }

    #[inline(always)]
    pub(in crate::engine) fn advance_head_and_index(&self, record: &Record, key: &[u8]) {
        self.header.log().set_head(record.end());
        self.apply(record, key);
        self.header.log().finish_replay(record.end());
    }

    /// Commits a transaction to the log. Nobody sees it until [`Self::replay`].
    pub fn commit_to_log<'d>(
        &mut self,
        drafts: impl Iterator<Item = Draft<'d>> + Clone,
    ) -> Result<()> {
        self.admit_all(drafts.clone())?;
        self.log_admitted(drafts);
        Ok(())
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
        self.header.log().leave_pending_until(end);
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
        header.placed(position, self.header.tail(), self.header.log().era(), hash)
    }

    #[inline]
    pub(super) fn count(&self, header: &Header) {
        if header.kind().has_value() {
            self.header.counters().count_put();
            policy::note_write(self, header.record_len());
        } else if matches!(header.kind(), Kind::Remove | Kind::RemoveOne) {
            self.header.counters().count_removal();
        }
    }
}
