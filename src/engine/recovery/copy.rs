//! Filling a new file from an old one, for a resize or a repair.

use super::rebuild::Trust;
use crate::engine::{Cursor, Draft, Engine, Parts, Writer, has_expired};
use crate::error::Result;
use crate::format::{Kind, Word};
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
        let salvager = Writer::of_unshared(&mut salvaged, None);
        salvager.reindex(&run, |record, key| {
            let (header, position) = (&record.header, record.position);
            // A get that missed a dirty entry, for its slot, has cached the store's older value.
            let hides_a_write = header.kind() == Kind::Put
                && !header.is_dirty()
                && salvager.header.dirty_entries() > 0
                && (salvager.indexed(key, record.hash))
                    .any(|old| old.is_dirty() && old.record.position >= last_gap);
            let is_kept = position >= tail.max(last_gap)
                || self.index.locate(record).is_some()
                || position >= tail && !index_is_whole && self.is_pinned(header.is_dirty());
            match (hides_a_write, is_kept) {
                (true, _) => Trust::Ignore,
                (false, true) => Trust::Keep,
                (false, false) => Trust::Doubt,
            }
        });
        Ok(salvaged)
    }

    /// Copies the entries of `source`, a view of this writer's ring, into a file that nobody else
    /// can reach yet. If it is smaller and they do not fit, its policy picks which stay.
    pub fn copy_entries(&self, source: &Engine, target: &mut Engine) -> Result<()> {
        let (old, new, tally) = (self.superblock, target.superblock, source.header.tally());
        let mut writer = Writer::of_unshared(target, self.hook);
        for word in Word::counters().chain([Word::CLOCK]) {
            writer.header.set(word, self.header.get(word));
        }
        self.label().map(|label| writer.set_label(label)).transpose()?;
        // What one file held, with any reserve, another of its size holds. Making room would only
        // apply today's limits to entries that were stored under another policy.
        let shrinks = new.capacity < old.capacity;
        let all_fit = new.max_entries >= tally.entries.min(old.max_entries)
            && (!shrinks || !source.holds_pinned() && tally.bytes <= new.capacity);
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
            if all_fit && header.record_len() <= writer.free_bytes() {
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
