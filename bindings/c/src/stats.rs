use std::ptr;

use ringcache::EvictionReason::{Entries, Expired, Requested, Space};

use crate::open::{Cache, POLICIES};
use crate::pointer::{check_range, required};
use crate::status::{Status, boundary};

/// A cache's figures, for all processes together.
#[repr(C)]
#[derive(Debug)]
pub struct Stats {
    pub capacity: u64,
    pub max_entries: u64,
    /// The most bytes of key and value that one entry may have.
    pub max_entry_bytes: u64,
    pub file_bytes: u64,
    /// Includes expired entries that are not yet freed.
    pub entries: u64,
    pub live_bytes: u64,
    /// Overwritten and removed entries whose space is not yet reused.
    pub dead_bytes: u64,
    pub free_bytes: u64,
    pub hits: u64,
    pub misses: u64,
    pub puts: u64,
    pub removals: u64,
    pub evicted_for_space: u64,
    pub evicted_for_entries: u64,
    pub evicted_on_request: u64,
    /// Expired entries that were freed.
    pub expired: u64,
    /// Takeovers from dead writers, and rebuilds of the index.
    pub recoveries: u64,
    /// Times that a call met a damaged record.
    pub damaged_records: u64,
    /// A ringcache_policy.
    pub policy: u32,
    /// The capacity that the cache may grow to. If it does not grow, its capacity.
    pub max_capacity: u64,
    /// The errno with which the cache has failed to grow from its present size, or 0.
    pub growth_errno: i64,
    /// The entries that a backing store does not have yet.
    pub dirty_entries: u64,
    pub dirty_bytes: u64,
    pub index_slots: u64,
    /// The share of the index's slots that are in use.
    pub index_load: f64,
    /// Hits and misses together.
    pub gets: u64,
    /// The share of gets that found a value, or NaN if there has been no get.
    pub hit_ratio: f64,
    /// Bytes that were moved to keep entries.
    pub copied_bytes: u64,
    /// Times that the head has gone round the ring.
    pub laps: u64,
}

impl Stats {
    fn of(stats: &ringcache::Stats) -> Self {
        let policy = POLICIES.iter().find(|(_, policy)| *policy == stats.policy());
        Self {
            capacity: stats.capacity(),
            max_entries: stats.max_entries(),
            max_entry_bytes: stats.max_entry_bytes(),
            file_bytes: stats.file_bytes(),
            entries: stats.entries(),
            live_bytes: stats.live_bytes(),
            dead_bytes: stats.dead_bytes(),
            free_bytes: stats.free_bytes(),
            hits: stats.hits(),
            misses: stats.misses(),
            puts: stats.puts(),
            removals: stats.removals(),
            evicted_for_space: stats.evictions(Space),
            evicted_for_entries: stats.evictions(Entries),
            evicted_on_request: stats.evictions(Requested),
            expired: stats.evictions(Expired),
            recoveries: stats.recoveries(),
            damaged_records: stats.damaged_records(),
            policy: policy.map_or(u32::MAX, |(policy, _)| *policy as u32),
            max_capacity: stats.max_capacity(),
            growth_errno: stats.growth_error().and_then(|it| it.raw_os_error()).unwrap_or(0).into(),
            dirty_entries: stats.dirty_entries(),
            dirty_bytes: stats.dirty_bytes(),
            index_slots: stats.index_slots(),
            index_load: stats.index_load(),
            gets: stats.gets(),
            hit_ratio: stats.hit_ratio().unwrap_or(f64::NAN),
            copied_bytes: stats.copied_bytes(),
            laps: stats.laps(),
        }
    }
}

/// What ringcache_stats() calls, with the size of the statistics. It writes just that many bytes,
/// and any field that this release lacks is zero.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn ringcache_stats_sized(
    cache: Option<&Cache>,
    statistics: *mut Stats,
    size: usize,
) -> Status {
    boundary(|| {
        let stats = Stats::of(&required(cache, "cache")?.0.stats()?);
        check_range(statistics.cast(), size, "statistics")?;
        let known = size.min(size_of::<Stats>());
        // SAFETY: the header requires `size` writable bytes, and `stats` has at least `known`.
        unsafe {
            ptr::write_bytes(statistics.cast::<u8>(), 0, size);
            ptr::copy_nonoverlapping((&raw const stats).cast::<u8>(), statistics.cast(), known);
        }
        Ok(())
    })
}

#[cfg(test)]
mod tests {
    use ringcache::{Cache, FigureValue};

    use super::Stats;

    #[test]
    fn every_figure_of_the_library_is_a_field_of_the_same_name_and_value() {
        let cache = Cache::options().capacity(4096).create_volatile(std::env::temp_dir()).unwrap();
        for number in 0..500 {
            cache.put(number.to_string(), "value").unwrap();
            cache.get((number % 7).to_string()).unwrap();
        }
        let stats = cache.stats().unwrap();
        let fields = format!("{:#?}", Stats::of(&stats));
        for figure in stats.figures() {
            let expected = match (figure.name(), figure.value()) {
                ("growth_error", _) => " growth_errno: 0,".to_owned(),
                (name, Some(FigureValue::Integer(number))) => format!(" {name}: {number},"),
                (name, Some(FigureValue::Ratio(ratio))) => format!(" {name}: {ratio:?},"),
                (name, _) => format!(" {name}: "),
            };
            assert!(fields.contains(&expected), "no `{expected}` in {fields}");
        }
    }
}
