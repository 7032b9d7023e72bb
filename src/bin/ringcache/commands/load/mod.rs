mod source;
mod store;

use std::path::PathBuf;

use anyhow::{Context, Result, anyhow};
use clap::ValueHint;
use ringcache::{Cache, EvictionReason};

use super::dump::Format;
use super::{DONE, Outcome};
use crate::arguments::CacheFile;
use crate::input::Input;
use crate::{output, progress, units};
use source::Source;
use store::Store;

/// Store the entries of a dump or of JSON Lines, creating a cache of 64 MiB if there is none
///
/// Records are stored in order, in batches that are each a transaction. At a bad record it stops,
/// and says where, why and how many were stored.
#[derive(clap::Args)]
#[command(after_help = r#"Examples:
  ringcache load app.cache backup.jsonl --append
  echo '{"key": "colour", "value": "teal", "ttl": "2h"}' | ringcache load app.cache
  cdb -d app.cdb | ringcache load app.cache --atomic"#)]
pub struct Args {
    #[command(flatten)]
    file: CacheFile,
    /// The file to read [default: standard input]
    #[arg(value_hint = ValueHint::FilePath)]
    input: Option<PathBuf>,
    /// The input's format [default: detected]
    #[arg(long, value_enum)]
    format: Option<Format>,
    /// Store all of the input or none of it; it must fit in the cache
    #[arg(long)]
    atomic: bool,
    /// Add each value to those that its key has; without this, the last value of a key wins
    #[arg(long)]
    append: bool,
    /// Ignore expiry times; the time field of a dump still becomes the stamp
    #[arg(long)]
    no_expiry: bool,
}

pub fn run(args: Args) -> Outcome {
    let input = Input::open(args.input.as_deref())?;
    let cache = args.file.open_or_create()?;
    let evicted_before = evictions(&cache)?;

    let mut store = Store::new(&cache, args.atomic, args.append)?;
    let read = read_all(&args, &input, &cache, &mut store);
    // The good records before a bad one are stored, unless it is all or nothing.
    let loaded = if read.is_err() && args.atomic { read } else { store.commit().and(read) };
    let synced = progress::during("syncing", || cache.checkpoint());

    let stored = units::count(store.stored(), "record was", "records were");
    loaded.map_err(|error| anyhow!("{}: {error:#}; {stored} stored", input.name))?;
    synced?;
    let evicted = evictions(&cache)?.saturating_sub(evicted_before);
    if evicted > 0 {
        let advice = match cache.stats()?.growth_error() {
            Some(error) => format!("the cache could not grow: {error}"),
            None => "`ringcache resize` makes room for more".into(),
        };
        output::note(format_args!(
            "{}: {stored} stored and {evicted} evicted; {advice}",
            args.file
        ));
    }
    DONE
}

fn read_all(args: &Args, input: &Input, cache: &Cache, store: &mut Store) -> Result<()> {
    let (reader, bar) = input.read("loading");
    let mut source = Source::new(reader, args.format, cache)?;
    while let Some(mut record) = source.next().with_context(|| source.place())? {
        record.expiry = record.expiry.filter(|_| !args.no_expiry);
        store.add(record, source.place())?;
    }
    if let Some(field) = source.unknown_field() {
        bar.finish_and_clear();
        output::note(format_args!("{}: ignored the unknown field {field:?}", input.name));
    }
    Ok(())
}

fn evictions(cache: &Cache) -> Result<u64> {
    let stats = cache.stats()?;
    Ok(stats.evictions(EvictionReason::Space) + stats.evictions(EvictionReason::Entries))
}
