use std::mem::MaybeUninit;

use ringcache::EvictionReason::{Entries, Expired, Requested, Space};

use crate::open::{Cache, POLICIES};
use crate::pointer::required;
use crate::status::{Status, boundary};

/// A cache's figures, for all processes together.
#[repr(C)]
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
    /// Room for later releases.
    pub reserved: [u64; 6],
}

/// Reads the figures, in constant time and with no lock.
#[unsafe(no_mangle)]
pub extern "C" fn ringcache_stats(
    cache: Option<&Cache>,
    statistics: Option<&mut MaybeUninit<Stats>>,
) -> Status {
    boundary(|| {
        let stats = required(cache, "cache")?.0.stats()?;
        let policy = POLICIES.iter().find(|(_, policy)| *policy == stats.policy());
        required(statistics, "statistics")?.write(Stats {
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
            reserved: [0; 6],
        });
        Ok(())
    })
}
