use std::time::Duration;

use super::{DONE, Outcome};
use crate::arguments::{CacheFile, Durability, Key};
use crate::{output, units};

/// Add to a decimal counter and print the new number
///
/// A missing key counts as 0. A cache that grows up to 1 GiB is created if there is none.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  ringcache incr app.cache builds
  ringcache incr app.cache stock --by -5
  ringcache incr app.cache \"logins:$USER\" --ttl 1m")]
pub struct Args {
    #[command(flatten)]
    file: CacheFile,
    #[command(flatten)]
    key: Key,
    /// The amount, which may be negative
    #[arg(long, value_name = "N", default_value_t = 1, allow_negative_numbers = true)]
    by: i64,
    /// If the counter is new, let it expire after this long; one that exists keeps its expiry
    #[arg(long, value_name = "DURATION", value_parser = units::parse_duration)]
    ttl: Option<Duration>,
    #[command(flatten)]
    durability: Durability,
}

pub fn run(args: Args) -> Outcome {
    let (key, cache) = (args.key.bytes()?, args.file.open_or_create()?);
    let sum = cache.increment_with_expiry(key, args.by, args.ttl)?;
    args.durability.finish(&cache)?;
    output::print_line(sum)?;
    DONE
}
