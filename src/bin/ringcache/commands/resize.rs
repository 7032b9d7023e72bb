use anyhow::{Context, Result};
use clap::ArgGroup;
use ringcache::Cache;

use super::{DONE, Outcome};
use crate::arguments::{CacheFile, require_within_limit};
use crate::{output, progress, units};

/// Make the cache larger or smaller while others use it, or change how far it grows
///
/// A cache gets larger in place. To get smaller it moves to a new file, so the disk must hold both.
/// If the entries do not fit, the policy picks which stay.
#[derive(clap::Args)]
#[command(group = ArgGroup::new("size").required(true).multiple(true))]
#[command(after_help = "Examples:
  ringcache resize app.cache --capacity 1G
  ringcache resize app.cache --entries 5000000
  ringcache resize app.cache --max-capacity 10G
  ringcache resize app.cache --shrink")]
pub struct Args {
    #[command(flatten)]
    file: CacheFile,
    /// The new bytes of ring, like 64M; a cache that grows keeps at least this many
    #[arg(long, value_name = "SIZE", value_parser = units::parse_size, group = "size")]
    capacity: Option<u64>,
    /// The new entry limit [default: a chosen limit stays, a default one follows the capacity]
    #[arg(long, value_name = "N", group = "size")]
    entries: Option<u64>,
    /// Let the cache grow as it fills, up to this many bytes of ring
    #[arg(long, value_name = "SIZE", value_parser = units::parse_size, group = "size")]
    max_capacity: Option<u64>,
    /// End growth, at the present size or at --capacity
    #[arg(long, group = "size", conflicts_with = "max_capacity")]
    fixed: bool,
    /// Give back the disk that the entries do not need
    #[arg(long, group = "size")]
    #[arg(conflicts_with_all = ["capacity", "entries", "max_capacity", "fixed"])]
    shrink: bool,
}

pub fn run(args: Args) -> Outcome {
    require_within_limit(args.capacity, args.max_capacity)?;
    let cache = args.file.open()?;
    let before = cache.len()?;
    progress::during("resizing", || resize(&args, &cache))?;
    let after = cache.len()?;
    // Shrinking evicts nothing, so a fall in the count is the work of others.
    if after < before && !args.shrink {
        output::note(format_args!("{}: {after} of {before} entries remain", args.file));
    }
    DONE
}

fn resize(args: &Args, cache: &Cache) -> Result<()> {
    if args.shrink {
        return Ok(cache.shrink()?);
    }
    // The limit goes first, because what a capacity means depends on whether the cache grows.
    let sets_limit = args.fixed || args.max_capacity.is_some();
    if sets_limit {
        cache.set_max_capacity(args.max_capacity)?;
    }
    let resized = match (args.capacity, args.entries) {
        (None, None) => return Ok(()),
        (Some(capacity), entries) => cache.resize(capacity, entries),
        (None, Some(entries)) => {
            args.file.options().max_entries(entries).open(&args.file.path).map(drop)
        }
    };
    if sets_limit {
        resized.context("the limit on growth was changed, but the size was not")
    } else {
        Ok(resized?)
    }
}
