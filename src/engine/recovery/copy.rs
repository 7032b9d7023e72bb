//! Filling a new file from an old one, for a resize or a repair.

use crate::engine::header::Tally;
use crate::engine::index::read::has_expired;
use crate::engine::log::commit::{Draft, Parts};
use crate::engine::{Cursor, Engine, Writer};
use crate::error::Result;
use crate::format::{Position, Record, WORD_LEN, Word};
use crate::types::{EvictionReason, Policy};

impl Writer<'_> {
    /// A private engine with every entry that can be trusted, worked out from the ring.
    ///
    /// A record before a gap may have been superseded inside it, so it needs the old index to
    /// vouch for it. If the index is damaged too, a pinned entry is kept even so.
    pub fn salvage(self) -> Result<Engine> {
        let salvaged = self.private_copy()?;
        let head = self.header.head();
        let run = self.survey(self.oldest_indexed(), head, head, self.header.get(Word::EPOCH));
        let index_is_whole = self.index.occupied_from(0).count() as u64 == self.header.entries();
        let pinned =
            |record: &Record| self.pinned(Tally::one(record.len(), record.header.is_dirty())).0 > 0;
        Writer::new(&salvaged).reindex(&run, |record| {
            self.index.locate(record).is_some() || !index_is_whole && pinned(record)
        });
        Ok(salvaged)
    }

    /// The tail, unless damage has moved it past records that the index still leads to.
    fn oldest_indexed(self) -> Position {
        let earliest = self.header.head().back(self.superblock.capacity / WORD_LEN * WORD_LEN);
        let tail = self.header.tail();
        let positions = self.index.occupied_from(0).map(|at| at.slot.position(earliest));
        positions
            .filter(|&it| it < tail && self.ring.record(it).is_some())
            .fold(tail, Position::min)
    }

    /// Copies the entries of `source`, a view of this writer's ring, into a file that nobody else
    /// can reach yet. If they do not fit, its policy picks which stay.
    pub fn copy_entries(self, source: &Engine, target: &Engine) -> Result<()> {
        let writer = Writer::new(target).with_hook(self.hook);
        self.copy_statistics(target);
        self.label().map(|label| writer.set_label(label)).transpose()?;
        // Making room would evict for the sake of a reserve, which only pinned entries need.
        let tally = source.header.tally();
        let all_fit = self.pinned(tally).0 == 0 && tally.bytes <= target.superblock.capacity;
        let mut cursor = Cursor::new(source)?.with_expired();
        while let Some((found, (key, value))) =
            cursor.next(source, |found| Some((*found, self.frozen().borrow(&found.record)?)))
        {
            let dirty = found.is_dirty();
            let header = found.record.header.for_copy(dirty);
            let pinned = dirty || self.header.policy() == Policy::None;
            if has_expired(&header) && !dirty {
                continue;
            }
            if let Err(too_large) = target.check_size(&header) {
                if pinned || !self.hook_allows(&found.record, EvictionReason::Space) {
                    return Err(too_large);
                }
                writer.count_eviction(EvictionReason::Space);
                continue;
            }
            let (draft, hash) = (Draft { header, key, value: Parts::of(value) }, target.hash(key));
            let has_room = header.record_len() <= target.free_bytes()
                && target.header.entries() < target.superblock.max_entries;
            let copy = if all_fit && has_room && !pinned {
                writer.prepare_to_write(header.record_len())?;
                writer.store_admitted(&draft, hash)
            } else {
                writer.store(&draft, hash)?
            };
            if let (Some(old), Some(new)) = (found.slot, target.index.locate(&copy)) {
                target.index.note_usage(new, old.slot.usage());
            }
        }
        writer.checkpoint()
    }

    fn copy_statistics(self, target: &Engine) {
        for word in Word::counters().chain([Word::CLOCK]) {
            target.header.set(word, self.header.get(word));
        }
    }
}
