//! Reading and resetting the statistics.

use super::Cache;
use crate::engine::{Engine, entry_limit};
use crate::error::Result;
use crate::format::{STRIPES, Word};
use crate::types::Stats;

impl Cache {
    /// The cache's figures. It takes constant time and no lock.
    pub fn stats(&self) -> Result<Stats> {
        self.read(|engine| Ok(Stats::of(engine)))
    }

    /// Sets the counts of events to zero, for every process.
    pub fn reset_stats(&self) -> Result<()> {
        self.named(|| {
            let lock = self.lock_word(&mut self.deadline())?;
            let header = &lock.engine().header;
            Word::counters().for_each(|word| header.set(word, 0));
            header.set(Word::STATS_START, header.head().to_word());
            Ok(())
        })
    }
}

impl Stats {
    fn of(engine: &Engine) -> Self {
        let (header, layout) = (&engine.header, &engine.layout);
        let (tally, policy) = (header.tally(), header.policy());
        let striped = |word: fn(usize) -> Word| {
            (0..STRIPES).map(|stripe| header.get(word(stripe))).fold(0, u64::wrapping_add)
        };
        Self {
            capacity: layout.capacity,
            max_capacity: layout.limits.most.capacity,
            growth_errno: header.get(Word::GROWTH_ERROR) as i32,
            max_entries: layout.limits.most.max_entries,
            max_entry_bytes: entry_limit(layout.limits.most.capacity, policy, false),
            file_bytes: layout.end().0,
            policy,
            entries: tally.entries,
            live_bytes: tally.bytes,
            dead_bytes: engine.dead_bytes(),
            free_bytes: engine.free_bytes(),
            dirty_entries: tally.dirty_entries,
            dirty_bytes: tally.dirty_bytes,
            index_slots: layout.index.slots(),
            puts: header.get(Word::PUTS),
            removals: header.get(Word::REMOVALS),
            hits: striped(Word::hits),
            misses: striped(Word::misses),
            copied_bytes: header.get(Word::COPIED_BYTES),
            laps: (header.head() - header.position(Word::STATS_START)) / layout.capacity,
            recoveries: header.get(Word::RECOVERIES),
            damaged_records: engine.damaged_records(),
            evictions: std::array::from_fn(|reason| header.get(Word::EVICTIONS.plus(reason))),
        }
    }
}
