use super::{DONE, Outcome};
use crate::arguments::{CacheFile, Durability, Key};
use crate::output;

/// Add to a decimal counter and print the new number
///
/// A missing key counts as 0. A cache of 64 MiB is created if there is none.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  ringcache incr app.cache builds
  ringcache incr app.cache stock --by -5")]
pub struct Args {
    #[command(flatten)]
    file: CacheFile,
    #[command(flatten)]
    key: Key,
    /// The amount, which may be negative
    #[arg(long, value_name = "N", default_value_t = 1, allow_negative_numbers = true)]
    by: i64,
    #[command(flatten)]
    durability: Durability,
}

pub fn run(args: Args) -> Outcome {
    let (key, cache) = (args.key.bytes()?, args.file.open_or_create()?);
    let sum = cache.increment(key, args.by)?;
    args.durability.finish(&cache)?;
    output::print_line(sum)?;
    DONE
}
