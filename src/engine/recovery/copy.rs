//! Filling a new file from an old one, for a resize or a repair.

use crate::engine::{Cursor, Draft, Engine, Parts, Writer, has_expired};
use crate::error::Result;
use crate::format::Word;
use crate::types::EvictionReason;

impl Writer<'_> {
    /// A private engine with every entry that can be trusted, worked out from the ring.
    ///
    /// A record before a gap may have been superseded inside it, and one before the tail may have
    /// been evicted, so each needs the old index to vouch for it. If the index is damaged too, a
    /// pinned entry is kept even so.
    pub fn salvage(&self) -> Result<Engine> {
        let (start, head) = (self.oldest_indexed(), self.header.head());
        let mut run = self.survey(start, head, head, self.header.get(Word::EPOCH));
        let (tail, last_gap) = (run.tail, run.whole_from);
        // The records may have been told of a damaged tail, so the index has the last word.
        if start < self.header.tail() {
            run.tail = start;
        }
        let index_is_whole = self.index.occupied_from(0).count() as u64 == self.header.entries();

        let mut salvaged = self.private_copy()?;
        Writer::of_unshared(&mut salvaged, None).reindex(&run, |record| {
            let is_pinned = self.is_pinned(record.header.is_dirty());
            record.position >= tail.max(last_gap)
                || self.index.locate(record).is_some()
                || record.position >= tail && !index_is_whole && is_pinned
        });
        Ok(salvaged)
    }

    /// Copies the entries of `source`, a view of this writer's ring, into a file that nobody else
    /// can reach yet. If it is smaller and they do not fit, its policy picks which stay.
    pub fn copy_entries(&self, source: &Engine, target: &mut Engine) -> Result<()> {
        let (old, new) = (self.superblock, target.superblock);
        let mut writer = Writer::of_unshared(target, self.hook);
        for word in Word::counters().chain([Word::CLOCK]) {
            writer.header.set(word, self.header.get(word));
        }
        self.label().map(|label| writer.set_label(label)).transpose()?;
        // What one file held, with any reserve, another of its size holds. Making room would only
        // apply today's limits to entries that were stored under another policy.
        let shrinks = new.capacity < old.capacity;
        let bytes_fit =
            !shrinks || !source.holds_pinned() && source.header.live_bytes() <= new.capacity;
        let mut cursor = Cursor::new(source)?.with_expired();
        while let Some((found, (key, value))) =
            cursor.next(source, |found| Some((*found, self.frozen().borrow(&found.record)?)))
        {
            let dirty = found.is_dirty();
            let header = found.record.header.for_copy(dirty);
            if has_expired(&header) && !dirty {
                continue;
            }
            if shrinks && let Err(too_large) = writer.check_size(&header) {
                if self.is_pinned(dirty) || !self.hook_allows(&found.record, EvictionReason::Space)
                {
                    return Err(too_large);
                }
                writer.count_eviction(EvictionReason::Space);
                continue;
            }
            let has_slot =
                new.max_entries >= old.max_entries || writer.header.entries() < new.max_entries;
            if bytes_fit && has_slot && header.record_len() <= writer.free_bytes() {
                writer.prepare_to_write(header.record_len())?;
            } else {
                writer.admit_copy(&header)?;
            }
            let hash = writer.hash(key);
            let copy = writer.store_admitted(&Draft { header, key, value: Parts::of(value) }, hash);
            if let (Some(old), Some(new)) = (found.slot, writer.index.locate(&copy)) {
                writer.index.note_usage(new, old.slot.usage());
            }
        }
        // The copies would have cancelled them.
        writer.inherit_flights(self);
        writer.checkpoint()
    }
}
