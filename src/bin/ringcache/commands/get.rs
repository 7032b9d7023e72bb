use std::ffi::OsString;
use std::io::{self, Read, Seek, SeekFrom, Write};
use std::os::unix::ffi::OsStrExt;

use ringcache::Cache;

use super::{Outcome, answer};
use crate::arguments::{CacheFile, Key, UsageError};
use crate::{escape, output, units};

/// Print a key's newest value, raw, with no newline added
#[derive(clap::Args)]
#[command(after_help = "Examples:
  ringcache get app.cache colour || echo missing
  ringcache get app.cache visits --all --separator ,
  ringcache get app.cache video --offset 1M --length 4K")]
pub struct Args {
    #[command(flatten)]
    file: CacheFile,
    #[command(flatten)]
    key: Key,
    /// Print all of the key's values, oldest first
    #[arg(short, long)]
    all: bool,
    /// What goes between the values of --all; takes escapes like \0 and \t
    #[arg(short, long, value_name = "TEXT", default_value = r"\n", requires = "all")]
    #[arg(allow_hyphen_values = true)]
    separator: OsString,
    /// Print the Nth value, where 1 is the oldest
    #[arg(short, long, value_name = "N", value_parser = units::parse_nth, conflicts_with = "all")]
    nth: Option<usize>,
    /// Start this many bytes into the value
    #[arg(long, value_name = "SIZE", value_parser = units::parse_size, default_value = "0")]
    offset: u64,
    /// Print at most this many bytes of the value
    #[arg(long, value_name = "SIZE", value_parser = units::parse_size)]
    length: Option<u64>,
}

pub fn run(args: Args) -> Outcome {
    let separator = escape::unescape(args.separator.as_bytes())
        .map_err(|cause| UsageError(format!("bad separator: {cause}")))?;
    let (key, cache) = (args.key.bytes()?, open(&args.file)?);
    let mut values = match args.nth {
        Some(index) => Vec::from_iter(cache.readers(key)?.into_iter().nth(index)),
        None if args.all => cache.readers(key)?,
        None => Vec::from_iter(cache.reader(key)?),
    };
    output::print(|output| {
        for (index, value) in values.iter_mut().enumerate() {
            if index > 0 {
                output.write_all(&separator)?;
            }
            value.seek(SeekFrom::Start(args.offset))?;
            io::copy(&mut value.take(args.length.unwrap_or(u64::MAX)), output)?;
        }
        Ok(())
    })?;
    answer(!values.is_empty())
}

/// The policy learns of a hit only through a handle that may write, but any handle gives the value.
fn open(file: &CacheFile) -> ringcache::Result<Cache> {
    file.open().or_else(|_| file.open_read_only())
}
