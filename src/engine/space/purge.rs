//! Removing expired entries on request.
//!
//! Each removal is a record, or a rebuild would bring the entry back. No unexpired entry is evicted
//! for that record: where moving entries cannot win its room, the expired one is left for the tail.

use super::demand::Subject;
use super::plan::{Demand, room_to_purge};
use crate::engine::log::replay::Live;
use crate::engine::{Draft, Writer};
use crate::error::Result;
use crate::format::{Position, Record};
use crate::types::{EvictionReason, Policy};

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
        let stop = self.header.head() + BUDGET;
        let values = self.indexed(key, self.hash(key)).filter(Live::is_reclaimable);
        for record in Vec::from_iter(values.map(|live| live.record).filter(|it| it.position < end))
        {
            let removal = Draft::remove(key)?.only(record.header.ordinal());
            let demand = Demand::default().and(&removal.header);
            if !self.has_room_to_purge(&demand) {
                self.narrow_largest();
                self.tidy_towards(&record, &demand, stop)?;
            }
            if record.position < self.header.tail() {
                continue;
            }
            if !self.has_room_to_purge(&demand) {
                unfinished = self.header.tail() > tail || self.header.head() >= stop;
                break;
            }
            self.remove_expired(&record, &removal)?;
        }
        Ok(Purged { entries: entries.saturating_sub(self.header.entries()), unfinished })
    }

    fn has_room_to_purge(&self, removal: &Demand) -> bool {
        self.free_bytes() >= room_to_purge(&self.survey_for(Subject::Nothing).0, removal)
    }

    /// Advances the tail until there is room for the removal, it has dealt with `record` itself, or
    /// the head is at `stop`.
    fn tidy_towards(&mut self, record: &Record, removal: &Demand, stop: Position) -> Result<()> {
        let (state, outsized) = self.survey_for(Subject::Nothing);
        let (room, tail) = (room_to_purge(&state, removal), self.header.tail());
        for step in self.engine().scan_ahead(tail, record.end()) {
            if self.free_bytes() >= room || self.header.head() >= stop {
                break;
            }
            let Some(live) = self.live_at(step) else {
                self.pass(step);
                continue;
            };
            let reserve = outsized.reserve_at(step.end() - tail).min(state.reserve(removal));
            let may_move = (state.policy != Policy::Fifo || live.is_dirty())
                && self.free_bytes() >= reserve.max(live.record.len());
            if live.is_reclaimable() && self.hook_allows(&live.record, EvictionReason::Expired) {
                self.evict(&live, Some(EvictionReason::Expired));
            } else if may_move {
                self.keep(&live)?;
            } else {
                break;
            }
        }
        Ok(())
    }

    fn remove_expired(&mut self, record: &Record, removal: &Draft<'_>) -> Result<()> {
        self.prepare_to_write(removal.header.record_len())?;
        if self.hook_allows(record, EvictionReason::Expired) {
            // The key reads as it did, so a loader that is at work on it may still store.
            let is_loading = self.cancel_flight(record.hash);
            self.store_admitted(removal, record.hash);
            self.count_eviction(EvictionReason::Expired);
            if is_loading {
                self.begin_flight(record.hash)?;
            }
        }
        Ok(())
    }
}
