mod losses;
mod source;
mod store;

use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result, anyhow};
use clap::ValueHint;
use clap::builder::{PossibleValuesParser, TypedValueParser};
use ringcache::Cache;

use super::{DONE, Outcome};
use crate::arguments::CacheFile;
use crate::input::Input;
use crate::tables::TableOptions;
use crate::{output, progress, units};
use losses::Losses;
use source::Source;
use store::Store;

/// Store the entries of a dump, JSON Lines, CSV or TSV, creating a cache that holds them all if there is none
///
/// Records are stored in order, in batches that are each a transaction. At a bad record it stops,
/// and says where, why and how many were stored.
#[derive(clap::Args)]
#[command(after_help = r#"Examples:
  ringcache load app.cache backup.jsonl
  ringcache load app.cache prices.csv --key sku --value price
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
    /// The field that has the key: its name or, in a table, its number from 1 [default: key]
    #[arg(long, value_name = "FIELD")]
    key: Option<String>,
    /// The field that has the value [default: value]
    #[arg(long, value_name = "FIELD")]
    value: Option<String>,
    /// What bare numbers in "expires" and "ttl" count [default: seconds, if that is likely]
    #[arg(long, value_name = "UNIT")]
    #[arg(value_parser = PossibleValuesParser::new(["s", "ms", "us", "ns"])
        .try_map(|unit| units::parse_duration(&format!("1{unit}"))))]
    time_unit: Option<Duration>,
    /// The longest line to hold; a JSON string value that begins in its first MiB does not count
    #[arg(long, value_name = "SIZE", value_parser = units::parse_size)]
    #[arg(default_value = "256M")]
    max_line: u64,
    #[command(flatten)]
    table: TableOptions,
}

#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
enum Format {
    /// As dcachedump writes
    Dcache,
    /// As cdbdump writes
    Cdb,
    /// JSON Lines
    Jsonl,
    /// A table with commas, semicolons, tabs or bars between its cells
    Csv,
    /// A table with tabs between its cells
    Tsv,
}

pub fn run(args: Args) -> Outcome {
    let input = Input::open(args.input.as_deref())?;
    let mut store = Store::new(&args.file, args.atomic)?;
    let (cache, mut losses) = (store.cache().clone(), Losses::default());
    let read = read_all(&args, &input, &cache, &mut store, &mut losses);
    // The good records before a bad one are stored, unless it is all or nothing.
    let loaded = if read.is_err() && args.atomic { read } else { store.commit().and(read) };
    let loaded = loaded.and_then(|()| store.create_file());
    let cache = store.cache();
    // A change of the limit forgets why growth has failed.
    let after = cache.stats()?;
    let synced =
        progress::during("syncing", || store.set_limit().and_then(|()| cache.checkpoint()));
    if store.stored() > 0 {
        for remark in losses.remarks(store.stored(), &store.before, &after) {
            output::note(format_args!("{}: {remark}", args.file));
        }
    }
    let stored = units::count(store.stored(), "record was", "records were");
    loaded.map_err(|error| anyhow!("{}: {error:#}; {stored} stored", input.name))?;
    if store.stored() == 0 {
        output::note(format_args!("{}: there are no records in it", input.name));
    }
    synced?;
    DONE
}

fn read_all(
    args: &Args,
    input: &Input,
    cache: &Cache,
    store: &mut Store,
    losses: &mut Losses,
) -> Result<()> {
    let (reader, bar) = input.read("loading");
    let mut source = Source::new(reader, args, cache)?;
    let mut read = || {
        while let Some(mut record) = source.next().with_context(|| source.place())? {
            record.expiry = record.expiry.filter(|_| !args.no_expiry);
            record.appends |= args.append;
            losses.note(&record, source.place());
            store.add(record, source.place())?;
        }
        Ok(())
    };
    let read = read();
    bar.finish_and_clear();
    source
        .remarks()
        .iter()
        .for_each(|remark| output::note(format_args!("{}: {remark}", input.name)));
    read
}
