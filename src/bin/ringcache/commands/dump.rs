use std::io::{self, Read, Write};

use anyhow::Context;
use indicatif::ProgressBar;
use ringcache::ValueReader;

use super::{DONE, Outcome};
use crate::arguments::CacheFile;
use crate::escape::Escaped;
use crate::formats::{Record, dump, jsonl, tai64};
use crate::output::{self, Output};
use crate::{progress, units};

/// Print every entry, oldest first, in a form that `load` reads
///
/// No lock is held, so writers go on. On a terminal, unreadable bytes are escaped.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  ringcache dump app.cache --format jsonl > backup.jsonl
  ringcache dump app.cache --format cdb | cdb -c app.cdb")]
pub struct Args {
    #[command(flatten)]
    file: CacheFile,
    /// How to write the entries
    #[arg(long, value_enum, default_value_t = Format::Dcache)]
    format: Format,
}

#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
pub enum Format {
    /// As dcachedump writes: key, value, and the stamp or else the expiry
    Dcache,
    /// As cdbdump writes: key and value
    Cdb,
    /// JSON Lines: key, value, expiry and stamp
    Jsonl,
}

impl Format {
    fn keeps_expiry_of<V>(self, record: &Record<V>) -> bool {
        match self {
            Self::Dcache => tai64::expiry_of(dump::time_of(record)).is_some(),
            Self::Cdb => false,
            Self::Jsonl => true,
        }
    }
}

pub fn run(Args { file, format }: Args) -> Outcome {
    let (cache, terminal) = (file.open_read_only()?, output::is_terminal());
    let bar = match terminal {
        true => ProgressBar::hidden(),
        false => progress::steps("dumping", cache.stats()?.entries()),
    };
    let mut lost_expiries = 0;
    output::print(|output| {
        for value in bar.wrap_iter(cache.iter()?.readers()) {
            let value = value?;
            let (key, metadata) = (value.key().to_vec(), value.metadata());
            let mut record =
                Record { key, value, expiry: metadata.expiry(), stamp: metadata.stamp() };
            lost_expiries += u64::from(record.expiry.is_some() && !format.keeps_expiry_of(&record));
            match format {
                Format::Dcache => write_raw(output, dump::time_of(&record), &mut record, terminal),
                Format::Cdb => write_raw(output, 0, &mut record, terminal),
                Format::Jsonl => jsonl::write(output, &mut record),
            }
            .with_context(|| format!("{file}: the dump stops at key `{}`", Escaped(&record.key)))?;
        }
        if format != Format::Jsonl {
            output.write_all(b"\n")?;
        }
        Ok(())
    })?;
    if lost_expiries > 0 {
        let entries = units::count(lost_expiries, "entry", "entries");
        output::note(format_args!(
            "{file}: the dump lacks the expiry of {entries}; --format jsonl keeps everything"
        ));
    }
    DONE
}

fn write_raw(
    output: &mut Output,
    time: u64,
    Record { key, value, .. }: &mut Record<ValueReader>,
    escape: bool,
) -> io::Result<()> {
    dump::write_lengths(output, key.len(), value.metadata().value_len(), time)?;
    copy(&key[..], output, escape)?;
    output.write_all(b"->")?;
    copy(value, output, escape)?;
    output.write_all(b"\n")
}

fn copy(mut bytes: impl Read, output: &mut Output, escape: bool) -> io::Result<()> {
    let mut buffer = [0; 2048];
    loop {
        match bytes.read(&mut buffer)? {
            0 => return Ok(()),
            len if escape => write!(output, "{}", Escaped(&buffer[..len]))?,
            len => output.write_all(&buffer[..len])?,
        }
    }
}
