use std::io::Write;
use std::path::PathBuf;
use std::process::ExitCode;
use std::time::Duration;

use clap::ValueHint;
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
  ringcache stats *.cache --prometheus > caches.prom")]
pub struct Args {
    #[command(flatten)]
    file: CacheFile,
    /// More cache files, for --prometheus
    #[arg(value_hint = ValueHint::FilePath, requires = "prometheus", conflicts_with = "json")]
    more: Vec<PathBuf>,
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
    let (mut files, mut shown, mut outcome) = (Vec::<CacheFile>::new(), Vec::new(), DONE);
    for path in std::iter::once(&args.file.path).chain(&args.more) {
        let file = CacheFile { path: path.clone(), access: args.file.access };
        match read(&file) {
            // Prometheus refuses a sample that comes twice.
            Ok(_) if files.iter().any(|it| it.path == *path) => {}
            Ok(figures) => {
                shown.push((file.to_string(), figures));
                files.push(file);
            }
            Err(error) if args.more.is_empty() => return Err(error.into()),
            // One bad file must not hide the others from a monitor.
            Err(error) => {
                output::note(error);
                outcome = Ok(ExitCode::from(crate::FAILURE));
            }
        }
    }
    output::print(|output| {
        Ok(match args {
            Args { prometheus: true, .. } => figures::write_prometheus(output, &shown),
            Args { json: true, .. } => writeln!(output, "{}", figures::to_json(&shown[0].1)),
            _ => figures::write_table(output, &shown[0].1),
        }?)
    })?;
    for file in files.iter().filter(|_| args.reset) {
        file.open()?.reset_stats()?;
    }
    outcome
}

fn read(file: &CacheFile) -> ringcache::Result<Vec<Figure>> {
    let cache = file.open_read_only()?;
    let stats = cache.stats()?;
    Ok(figures_of(&stats, unexpired_entries(&cache, &stats)))
}

fn unexpired_entries(cache: &Cache, stats: &Stats) -> u64 {
    cache.with_lock_timeout(PATIENCE).len().unwrap_or_else(|error| {
        output::note(format_args!("{error}; `entries` may include expired ones"));
        stats.entries()
    })
}

fn figures_of(stats: &Stats, entries: u64) -> Vec<Figure> {
    use EvictionReason::{Entries, Expired, Requested, Space};
    vec![
        Level.of("policy", stats.policy().name()).help("The eviction policy."),
        Level.of("entries", entries).help("Entries that have not expired."),
        Level.of("max_entries", stats.max_entries()).help("The present file's entry limit."),
        Bytes.of("capacity", stats.capacity()).help("The size of the ring."),
        Bytes.of("max_capacity", stats.max_capacity()).help("The size that the ring may grow to."),
        Level
            .of("growth_error", stats.growth_error().map(|error| error.to_string()))
            .help("Why the cache has failed to grow."),
        Bytes.of("live_bytes", stats.live_bytes()).help("Ring that entries take."),
        Bytes.of("dead_bytes", stats.dead_bytes()).help("Ring that stale records take."),
        Bytes.of("free_bytes", stats.free_bytes()).help("Ring between head and tail."),
        Bytes.of("dirty_bytes", stats.dirty_bytes()).help("Ring that dirty entries take."),
        Level.of("dirty_entries", stats.dirty_entries()).help("Entries not yet written back."),
        Bytes
            .of("max_entry_bytes", stats.max_entry_bytes())
            .help("The limit on one key and value."),
        Bytes.of("file_bytes", stats.file_bytes()).help("The length of the file."),
        Level.of("index_slots", stats.index_slots()).help("Slots in the index."),
        Level.of("index_load", stats.index_load()).help("The share of slots in use."),
        Total.of("puts", stats.puts()).help("Values stored."),
        Total.of("removals", stats.removals()).help("Removals made."),
        Total.of("gets", stats.gets()).help("Hits and misses together."),
        Total.of("hits", stats.hits()).help("Gets that found a value."),
        Total.of("misses", stats.misses()).help("Gets that found none."),
        Level
            .of("hit_ratio", (stats.gets() > 0).then(|| stats.hits() as f64 / stats.gets() as f64))
            .help("The share of gets that found a value."),
        Total.of("evicted_for_space", stats.evictions(Space)).help("Evicted: ring full."),
        Total.of("evicted_for_entries", stats.evictions(Entries)).help("Evicted: entry limit."),
        Total.of("evicted_on_request", stats.evictions(Requested)).help("Evicted: asked for."),
        Total.of("expired", stats.evictions(Expired)).help("Expired entries freed."),
        Total.of("copied_bytes", stats.copied_bytes()).help("Bytes moved to keep entries."),
        Total.of("laps", stats.laps()).help("Times that the head has gone round the ring."),
        Total.of("recoveries", stats.recoveries()).help("Lock takeovers and index rebuilds."),
        Total.of("damaged_records", stats.damaged_records()).help("Times that a call met damage."),
    ]
}
