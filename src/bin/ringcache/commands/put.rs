use std::ffi::OsString;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::time::Duration;

use ringcache::Value;

use super::{Outcome, answer};
use crate::arguments::{CacheFile, Durability, Key};
use crate::units;

/// Store a value, creating a cache that grows up to 1 GiB if there is none
#[derive(clap::Args)]
#[command(after_help = "Examples:
  ringcache put app.cache colour teal --ttl 2h
  ringcache put app.cache logo < logo.png
  ringcache put app.cache leader \"$HOSTNAME\" --if-absent --ttl 30s")]
pub struct Args {
    #[command(flatten)]
    file: CacheFile,
    #[command(flatten)]
    key: Key,
    /// The value [default: all of standard input]
    #[arg(allow_negative_numbers = true)]
    value: Option<OsString>,
    /// Expire after this long, like 90s or 2h
    #[arg(long, value_name = "DURATION", value_parser = units::parse_duration)]
    ttl: Option<Duration>,
    /// Keep a 64-bit number of your own with the value
    #[arg(long, value_name = "N", default_value_t = 0, hide_default_value = true)]
    stamp: u64,
    /// Exit with 1 and store nothing if the key has a value
    #[arg(long)]
    if_absent: bool,
    /// Add to the key's values, and keep those that it has
    #[arg(long, conflicts_with = "if_absent")]
    append: bool,
    #[command(flatten)]
    durability: Durability,
}

pub fn run(args: Args) -> Outcome {
    let (key, cache) = (args.key.bytes()?, args.file.open_or_create()?);
    let bytes = match &args.value {
        Some(value) => cache.spool(value.as_bytes(), Some(value.len() as u64))?,
        None => cache.spool(io::stdin().lock(), None)?,
    };
    let value = Value::new(bytes).expiry(args.ttl).stamp(args.stamp);
    let stored = match args {
        Args { if_absent: true, .. } => cache.put_if_absent(key, value)?,
        Args { append: true, .. } => cache.append(key, value).map(|()| true)?,
        _ => cache.put(key, value).map(|()| true)?,
    };
    args.durability.finish(&cache)?;
    answer(stored)
}
