use std::ffi::OsString;

use clap::ArgGroup;
use clap::builder::{OsStringValueParser, TypedValueParser};

use super::{Outcome, answer};
use crate::arguments::{CacheFile, Durability, Spelling};
use crate::{output, progress, units};

/// Remove a key's values, or many keys
#[derive(clap::Args)]
#[command(group = ArgGroup::new("which").required(true).args(["key", "prefix", "expired"]))]
#[command(override_usage = "ringcache remove [OPTIONS] <FILE> <KEY|--prefix <PREFIX>|--expired>")]
#[command(after_help = "Examples:
  ringcache remove app.cache colour
  ringcache remove app.cache visits --nth 1
  ringcache remove app.cache --prefix session:")]
pub struct Args {
    #[command(flatten)]
    file: CacheFile,
    /// The key
    #[arg(allow_negative_numbers = true)]
    key: Option<OsString>,
    /// Remove only the Nth value, where 1 is the oldest
    #[arg(short, long, value_name = "N", value_parser = units::parse_nth)]
    #[arg(conflicts_with_all = ["prefix", "expired"])]
    nth: Option<usize>,
    /// Remove every key that starts with this, and print how many entries went
    #[arg(long, value_parser = not_empty())]
    prefix: Option<OsString>,
    /// Free the room of the expired entries now, and print how many went
    #[arg(long)]
    expired: bool,
    #[command(flatten)]
    spelling: Spelling,
    #[command(flatten)]
    durability: Durability,
}

/// An unset shell variable must not empty the cache.
fn not_empty() -> impl TypedValueParser<Value = OsString> {
    OsStringValueParser::new().try_map(|prefix| {
        if prefix.is_empty() {
            return Err("an empty prefix matches every key; use `ringcache clear` for that");
        }
        Ok(prefix)
    })
}

pub fn run(args: Args) -> Outcome {
    let decode = |text: Option<OsString>| text.map(|text| args.spelling.decode(&text)).transpose();
    let (key, prefix) = (decode(args.key)?, decode(args.prefix)?);
    let cache = args.file.open()?;
    let removed = match (&key, args.nth, prefix) {
        (Some(key), Some(index), _) => cache.remove_nth(key, index)?.into(),
        (Some(key), None, _) => cache.remove(key)?.into(),
        (None, _, Some(prefix)) => progress::during("removing", || cache.remove_prefix(prefix))?,
        (None, _, None) => progress::during("removing", || cache.purge_expired())?,
    };
    args.durability.finish(&cache)?;
    if key.is_none() {
        output::print_line(removed)?;
    }
    answer(removed > 0 || args.expired)
}
