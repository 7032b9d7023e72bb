use std::io::Write;
use std::time::Duration;

use ringcache::{Cache, EvictionReason, Stats};

use super::{DONE, Outcome};
use crate::arguments::CacheFile;
use crate::figures::Kind::{Bytes, Level, Total};
use crate::figures::{self, Figure};
use crate::output;

/// A monitor wants an answer most when a writer is stuck.
const PATIENCE: Duration = Duration::from_secs(1);

/// Print the cache's figures, for all processes together
#[derive(clap::Args)]
#[command(after_help = "Examples:
  ringcache stats app.cache
  ringcache stats app.cache --json | jq .entries
  ringcache stats app.cache --prometheus > app.prom")]
pub struct Args {
    #[command(flatten)]
    file: CacheFile,
    /// One JSON object
    #[arg(long)]
    json: bool,
    /// The Prometheus text format
    #[arg(long, conflicts_with = "json")]
    prometheus: bool,
    /// After printing, set the counts of events to zero
    #[arg(long)]
    reset: bool,
}

pub fn run(args: Args) -> Outcome {
    let cache = args.file.open_read_only()?;
    let stats = cache.stats()?;
    let figures = figures_of(&stats, unexpired_entries(&cache, &stats));
    output::print(|output| {
        Ok(match args {
            Args { json: true, .. } => {
                writeln!(output, "{}", serde_json::Value::from(figures::to_json(&figures)))
            }
            Args { prometheus: true, .. } => {
                figures::write_prometheus(output, &figures, &args.file.to_string())
            }
            _ => figures::write_table(output, &figures),
        }?)
    })?;
    if args.reset {
        args.file.open()?.reset_stats()?;
    }
    DONE
}

fn unexpired_entries(cache: &Cache, stats: &Stats) -> u64 {
    cache.with_lock_timeout(PATIENCE).len().unwrap_or_else(|error| {
        output::note(format_args!("{error}; `entries` may include expired ones"));
        stats.entries()
    })
}

fn figures_of(stats: &Stats, entries: u64) -> Vec<Figure> {
    let evicted = |reason| stats.evictions(reason);
    vec![
        Level.of("policy", stats.policy().name(), "The eviction policy."),
        Level.of("entries", entries, "Entries that have not expired."),
        Level.of("max_entries", stats.max_entries(), "The entry limit."),
        Bytes.of("capacity", stats.capacity(), "The size of the ring."),
        Bytes.of("live_bytes", stats.live_bytes(), "Ring that entries take."),
        Bytes.of("dead_bytes", stats.dead_bytes(), "Ring that replaced and removed entries take."),
        Bytes.of("free_bytes", stats.free_bytes(), "Ring between head and tail."),
        Bytes.of("dirty_bytes", stats.dirty_bytes(), "Ring that dirty entries take."),
        Level.of("dirty_entries", stats.dirty_entries(), "Entries not yet written back."),
        Bytes.of("max_entry_bytes", stats.max_entry_len(), "The limit on one key and value."),
        Bytes.of("file_bytes", stats.file_len(), "The length of the file."),
        Level.of("index_slots", stats.index_slots(), "Slots in the index."),
        Level.of("index_load", stats.index_load(), "The share of slots in use."),
        Total.of("puts", stats.puts(), "Values stored."),
        Total.of("removals", stats.removals(), "Removals made."),
        Total.of("gets", stats.gets(), "Hits and misses together."),
        Total.of("hits", stats.hits(), "Gets that found a value."),
        Total.of("misses", stats.misses(), "Gets that found none."),
        Total.of("evicted_for_space", evicted(EvictionReason::Space), "Evicted by a full ring."),
        Total.of("evicted_for_entries", evicted(EvictionReason::Entries), "Evicted by the limit."),
        Total.of("evicted_on_request", evicted(EvictionReason::Requested), "Evicted by a caller."),
        Total.of("expired", evicted(EvictionReason::Expired), "Expired entries freed."),
        Total.of("copied_bytes", stats.copied_bytes(), "Bytes moved to keep entries."),
        Total.of("laps", stats.laps(), "Times that the head has gone round the ring."),
        Total.of("recoveries", stats.recoveries(), "Lock takeovers and index rebuilds."),
        Total.of("damaged_records", stats.damaged_records(), "Times that a call met damage."),
    ]
}
