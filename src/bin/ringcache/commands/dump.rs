use std::collections::HashSet;
use std::io::{self, Read, Write};

use anyhow::Context;
use indicatif::ProgressBar;
use ringcache::{Cache, ValueReader};
use twox_hash::XxHash3_128;

use super::{DONE, Outcome, warn_of_missing_entries};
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
    /// JSON Lines, which keep everything
    Jsonl,
}

/// What a plain `load` of the dump would not bring back.
#[derive(Default)]
struct Losses {
    expiries: u64,
    stamps: u64,
    stamps_like_times: u64,
    further_values: u64,
}

impl Losses {
    fn note(&mut self, format: Format, record: &Record<ValueReader>) {
        let (expires, is_stamped) = (record.expiry.is_some(), record.stamp != 0);
        if format == Format::Jsonl {
            return;
        }
        self.further_values += u64::from(record.appends);
        if format == Format::Cdb {
            self.expiries += u64::from(expires);
            self.stamps += u64::from(is_stamped);
        } else if is_stamped && record.expiry.map(tai64::label_of) != Some(record.stamp) {
            self.expiries += u64::from(expires);
            self.stamps_like_times += u64::from(tai64::expiry_of(record.stamp).is_some());
        }
    }

    fn report(&self, file: &CacheFile) {
        for (count, before, after) in [
            (self.expiries, "the dump lacks the expiry of", ""),
            (self.stamps, "the dump lacks the stamp of", ""),
            (self.stamps_like_times, "`load` will take the stamp of", " for an expiry"),
            (
                self.further_values,
                "`load` needs --append, or",
                " will replace others of the same key",
            ),
        ] {
            if count > 0 {
                let entries = units::count(count, "entry", "entries");
                output::note(format_args!(
                    "{file}: {before} {entries}{after}; --format jsonl keeps everything"
                ));
            }
        }
    }
}

/// The keys that have had a value in the dump, and have more to come.
#[derive(Default)]
struct Unfinished(HashSet<u128>);

impl Unfinished {
    fn had_a_value(&mut self, cache: &Cache, value: &ValueReader) -> ringcache::Result<bool> {
        let key = XxHash3_128::oneshot(value.key());
        let is_newest = cache.metadata(value.key())? == Some(value.metadata());
        Ok(if is_newest { self.0.remove(&key) } else { !self.0.insert(key) })
    }
}

pub fn run(Args { file, format }: Args) -> Outcome {
    let (cache, terminal) = (file.open_read_only()?, output::is_terminal());
    let bar = if terminal {
        ProgressBar::hidden()
    } else {
        progress::steps("dumping", cache.stats()?.entries())
    };
    let (mut losses, mut unfinished) = (Losses::default(), Unfinished::default());
    output::print(|output| {
        for value in bar.wrap_iter(cache.iter()?.readers()) {
            let value = value?;
            let (key, metadata) = (value.key().to_vec(), value.metadata());
            let appends = unfinished.had_a_value(&cache, &value)?;
            let mut record =
                Record { key, value, expiry: metadata.expiry(), stamp: metadata.stamp(), appends };
            losses.note(format, &record);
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
    losses.report(&file);
    warn_of_missing_entries(&file, &cache)?;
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
