use std::io::Write;
use std::path::PathBuf;
use std::process::ExitCode;
use std::time::Duration;

use clap::ValueHint;
use ringcache::{Cache, Stats};

use super::{DONE, Outcome};
use crate::arguments::CacheFile;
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
    if args.reset {
        for file in &files {
            file.open()?.reset_stats()?;
        }
    }
    outcome
}

fn read(file: &CacheFile) -> ringcache::Result<Vec<Figure>> {
    let cache = file.open_read_only()?;
    let stats = cache.stats()?;
    let mut figures = Vec::from_iter(stats.figures().iter().map(Figure::from));
    // The library's figure takes constant time, so it includes expired entries that `list` omits.
    if let Some(entries) = figures.iter_mut().find(|figure| figure.name == "entries") {
        entries.value = unexpired_entries(&cache, &stats).into();
        entries.help = "Entries that have not expired.";
    }
    Ok(figures)
}

fn unexpired_entries(cache: &Cache, stats: &Stats) -> u64 {
    cache.with_lock_timeout(PATIENCE).len().unwrap_or_else(|error| {
        output::note(format_args!("{error}; `entries` may include expired ones"));
        stats.entries()
    })
}
