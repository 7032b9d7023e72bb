//! Working out from the ring which entries a repair can trust.

use super::survey::Run;
use crate::engine::{Engine, Writer};
use crate::error::Result;
use crate::format::Record;

impl Writer<'_> {
    /// A private engine with every entry that can be trusted, worked out from the ring.
    ///
    /// A record before a gap may have been superseded inside it, and one before the tail may have
    /// been evicted, so each needs the old index to speak for it. If the index is damaged too, a
    /// pinned entry is kept even so.
    pub fn salvage(&self) -> Result<Engine> {
        let (start, head) = (self.oldest_indexed(), self.header.head());
        let epoch = self.header.log().epoch();
        let mut run = self.ring.with_read_ahead(|| Run::survey(self, start, head, head, epoch));
        let (tail, last_gap) = (run.tail, run.whole_from);
        // The records may have been told of a damaged tail, so the index has the last word.
        if start < self.header.tail() {
            run.tail = start;
        }
        let index_is_whole = self.index.occupied().count() as u64 == self.header.entries();

        let trust = |record: &Record| {
            let is_kept_unindexed = !index_is_whole && self.is_pinned(record.header.is_dirty());
            record.position >= tail.max(last_gap)
                || self.index.locate(record).is_some()
                || (record.position >= tail && is_kept_unindexed)
        };
        self.reindexed_in_private(|salvaged| salvaged.reindex(&run, trust))
    }
}
