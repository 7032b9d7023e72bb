//! The records of an input, whichever its format.

use std::fmt;
use std::io::{BufRead, Chain, Cursor, Read};

use anyhow::{Result, ensure};
use ringcache::{Cache, Spooled};

use super::{Args, Format};
use crate::formats::rows::{self, Rows};
use crate::formats::text::Lines;
use crate::formats::{Record, dump, entries, jsonl, kinds};

pub enum Source<'a, R> {
    Dump(dump::Reader<Chain<Cursor<Vec<u8>>, R>>, &'a Cache),
    Rows(Box<entries::Reader<'a>>, &'a Cache),
}

/// Where in the input a record is.
#[derive(Clone, Copy, Debug)]
pub struct Place(&'static str, u64);

impl fmt::Display for Place {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} {}", self.0, self.1)
    }
}

pub enum Bytes {
    Parsed(Vec<u8>),
    Spooled(Spooled),
}

impl From<Vec<u8>> for Bytes {
    fn from(bytes: Vec<u8>) -> Self {
        Self::Parsed(bytes)
    }
}

impl AsRef<[u8]> for Bytes {
    fn as_ref(&self) -> &[u8] {
        match self {
            Self::Parsed(bytes) => bytes,
            Self::Spooled(bytes) => bytes.as_ref(),
        }
    }
}

impl<'a, R: BufRead + 'a> Source<'a, R> {
    pub fn new(mut input: R, args: &Args, cache: &'a Cache) -> Result<Self> {
        let mut start = Vec::new();
        (&mut input).take(kinds::START_LEN).read_to_end(&mut start)?;
        let has_columns = args.key.is_some() || args.value.is_some() || args.table.are_given();
        // An empty dump is one newline, which reads the same as JSON Lines.
        let looks_like_dump = !has_columns && start.trim_ascii_start().starts_with(b"+");
        if !looks_like_dump {
            kinds::refuse_other_kinds(&start)?;
        }
        let input = Cursor::new(start).chain(input);
        if args.format.map_or(looks_like_dump, |it| matches!(it, Format::Dcache | Format::Cdb)) {
            ensure!(!has_columns, "a dump has no columns or fields to choose");
            return Ok(Self::Dump(dump::Reader::new(input), cache));
        }
        let longest = jsonl::longest_line(cache.stats()?.max_entry_bytes());
        let lines = if longest <= args.max_line {
            Lines::new(input, longest, "use a larger capacity")?
        } else {
            Lines::new(input, args.max_line, "raise `--max-line`")?
        };
        ensure!(
            has_columns
                || !lines.sample().next().is_ok_and(|it| it.is_some_and(dump::begins_record)),
            "the input is a dump that was saved as text, with a byte-order mark or as UTF-16; a \
             dump is binary, so write it again, or use `--format jsonl`"
        );
        let wanted = entries::wanted(args.key.as_deref(), args.value.as_deref());
        let looks_like_json = || !args.table.are_given() && rows::looks_like_json(&lines);
        let rows = if args.format.map_or_else(looks_like_json, |it| it == Format::Jsonl) {
            Rows::of_json(lines, wanted)
        } else {
            Rows::of_table(lines, wanted, args.table.dialect(args.format == Some(Format::Tsv)))?
        };
        Ok(Self::Rows(Box::new(entries::Reader { rows, time_unit: args.time_unit }), cache))
    }

    pub fn next(&mut self) -> Result<Option<Record<Bytes>>> {
        match self {
            // Spooling checks the claimed length first, and keeps a large value out of memory.
            Self::Dump(reader, cache) => {
                reader.next(|value, len| Ok(Bytes::Spooled(cache.spool(value, Some(len))?)))
            }
            Self::Rows(reader, cache) => {
                reader.next(|value| Ok(Bytes::Spooled(cache.spool(value, None)?)))
            }
        }
    }

    /// The place of the record that `next` last gave or failed on.
    pub fn place(&self) -> Place {
        match self {
            Self::Dump(reader, _) => Place("record", reader.record_number()),
            Self::Rows(reader, _) => Place("line", reader.rows.line_number()),
        }
    }

    pub fn remarks(&self) -> Vec<String> {
        match self {
            Self::Dump(..) => Vec::new(),
            Self::Rows(reader, _) => {
                reader.rows.remarks.on_lines().chain(reader.rows.remarks.on_fields()).collect()
            }
        }
    }
}
