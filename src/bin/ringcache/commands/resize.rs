use clap::ArgGroup;

use super::{DONE, Outcome};
use crate::arguments::CacheFile;
use crate::{output, progress, units};

/// Make the cache larger or smaller while others use it
///
/// If the entries do not fit, the policy picks which stay. The disk must hold both files.
#[derive(clap::Args)]
#[command(group = ArgGroup::new("size").required(true).multiple(true))]
#[command(after_help = "Examples:
  ringcache resize app.cache --capacity 1G
  ringcache resize app.cache --entries 5000000")]
pub struct Args {
    #[command(flatten)]
    file: CacheFile,
    /// The new bytes of ring, like 64M
    #[arg(long, value_name = "SIZE", value_parser = units::parse_size, group = "size")]
    capacity: Option<u64>,
    /// The new entry limit [default: a chosen limit stays, a default one follows the capacity]
    #[arg(long, value_name = "N", group = "size")]
    entries: Option<u64>,
}

pub fn run(Args { file, capacity, entries }: Args) -> Outcome {
    let cache = file.open()?;
    let (capacity, before) = (capacity.unwrap_or(cache.stats()?.capacity()), cache.len()?);
    progress::during("resizing", || cache.resize(capacity, entries))?;
    let after = cache.len()?;
    if after < before {
        output::note(format_args!("{file}: {after} of {before} entries remain"));
    }
    DONE
}
