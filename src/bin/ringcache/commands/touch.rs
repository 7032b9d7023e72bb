use std::time::Duration;

use clap::ArgGroup;

use super::{Outcome, answer};
use crate::arguments::{CacheFile, Durability, Key};
use crate::units;

/// Give a key's values a new expiry
#[derive(clap::Args)]
#[command(group = ArgGroup::new("expiry").required(true).args(["ttl", "no_expiry"]))]
#[command(after_help = "Examples:
  ringcache touch app.cache session:42 --ttl 30m
  ringcache touch app.cache colour --no-expiry")]
pub struct Args {
    #[command(flatten)]
    file: CacheFile,
    #[command(flatten)]
    key: Key,
    /// Expire this long from now, like 90s or 2h
    #[arg(long, value_name = "DURATION", value_parser = units::parse_duration)]
    ttl: Option<Duration>,
    /// Never expire
    #[arg(long)]
    no_expiry: bool,
    #[command(flatten)]
    durability: Durability,
}

pub fn run(args: Args) -> Outcome {
    let (key, cache) = (args.key.bytes()?, args.file.open()?);
    let found = cache.touch(key, args.ttl)?;
    args.durability.finish(&cache)?;
    answer(found)
}
