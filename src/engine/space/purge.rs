//! Removing expired entries on request.
//!
//! Each removal is a record, or a rebuild would bring the entry back. No unexpired entry is evicted
//! for that record: where moving entries cannot win its room, the expired one is left for the tail.

use super::compact::Compaction;
use super::plan::room_to_purge;
use super::state::Demand;
use crate::engine::log::replay::Live;
use crate::engine::{Draft, Writer};
use crate::error::Result;
use crate::format::{Position, Record};
use crate::types::EvictionReason;

/// What a purge copies before it lets other writers in.
const BUDGET: u64 = 1 << 20;

/// How far [`Writer::purge`] got.
pub(crate) struct Purged {
    /// With the expired entries that the tail met on the way.
    pub entries: u64,
    /// It is still on its way to some room, and should be called again.
    pub unfinished: bool,
}

impl Writer<'_> {
    /// Removes those of a key's expired values that lie before `end`.
    pub fn purge(&mut self, key: &[u8], end: Position) -> Result<Purged> {
        let (entries, tail, mut unfinished) = (self.header.entries(), self.header.tail(), false);
        let mut compaction =
            Compaction { goal: 0, budget: BUDGET, evicts_expired: true, removed: None };
        let values = self.indexed(key, self.hash(key)).filter(Live::is_reclaimable);
        let records = values.map(|live| live.record).filter(|record| record.position < end);
        for record in Vec::from_iter(records) {
            let removal = Draft::remove(key)?.only(record.header.ordinal());
            let demand = Demand::default().and(&removal.header);
            let has_room = self.layout.ring_can_grow() && self.grow_for(&demand, None)?;
            if !has_room && self.free_bytes() < self.room_to_purge(&demand) {
                self.narrow_largest();
                compaction.goal = self.room_to_purge(&demand);
                self.compact(record.end(), &mut compaction)?;
            }
            // The tail may have dealt with the entry itself.
            if record.position < self.header.tail() {
                continue;
            }
            if !has_room && self.free_bytes() < self.room_to_purge(&demand) {
                unfinished = self.header.tail() > tail;
                break;
            }
            self.remove_expired(&record, &removal)?;
        }
        Ok(Purged { entries: entries.saturating_sub(self.header.entries()), unfinished })
    }

    fn room_to_purge(&self, removal: &Demand) -> u64 {
        room_to_purge(&self.state(), removal)
    }

    fn remove_expired(&mut self, record: &Record, removal: &Draft<'_>) -> Result<()> {
        self.prepare_to_write(removal.header.record_len())?;
        if self.hook_allows(record, EvictionReason::Expired) {
            // The key reads as it did, so a loader that is at work on it may still store.
            let is_loading = self.flights().cancel(record.hash);
            self.append(removal, record.hash);
            self.header.counters().count_eviction(EvictionReason::Expired);
            if is_loading {
                self.flights().uncancel(record.hash);
            }
        }
        Ok(())
    }
}
