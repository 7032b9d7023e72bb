//! The records of an input, whichever its format.

use std::fmt;
use std::io::BufRead;

use anyhow::{Result, ensure};
use ringcache::{Cache, Spooled};

use crate::commands::dump::Format;
use crate::formats::{Record, dcache, dump, jsonl};

pub enum Source<'a, R> {
    Dump(dump::Reader<R>, &'a Cache),
    Jsonl(jsonl::Reader<'a>),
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

impl AsRef<[u8]> for Bytes {
    fn as_ref(&self) -> &[u8] {
        match self {
            Self::Parsed(bytes) => bytes,
            Self::Spooled(bytes) => bytes.as_ref(),
        }
    }
}

impl<'a, R: BufRead + 'a> Source<'a, R> {
    pub fn new(mut input: R, format: Option<Format>, cache: &'a Cache) -> Result<Self> {
        let start = input.fill_buf()?;
        ensure!(
            !start.starts_with(&dcache::SIGNATURE),
            "this is a dcache file and not a dump of one; use `ringcache import`"
        );
        // An empty dump is one newline, which reads the same as JSON Lines.
        let is_dump = match format {
            Some(format) => format != Format::Jsonl,
            None => start.trim_ascii_start().starts_with(b"+"),
        };
        Ok(match is_dump {
            true => Self::Dump(dump::Reader::new(input), cache),
            false => Self::Jsonl(jsonl::Reader::new(input, cache.stats()?.max_entry_bytes())?),
        })
    }

    pub fn next(&mut self) -> Result<Option<Record<Bytes>>> {
        match self {
            // Spooling checks the claimed length first, and keeps a large value out of memory.
            Self::Dump(reader, cache) => {
                reader.next(|value, len| Ok(Bytes::Spooled(cache.spool(value, Some(len))?)))
            }
            Self::Jsonl(reader) => Ok(reader.next()?.map(|record| record.map_value(Bytes::Parsed))),
        }
    }

    /// The place of the record that `next` last gave or failed on.
    pub fn place(&self) -> Place {
        match self {
            Self::Dump(reader, _) => Place("record", reader.record_number()),
            Self::Jsonl(reader) => Place("line", reader.line_number()),
        }
    }

    pub fn unknown_field(&self) -> Option<&str> {
        match self {
            Self::Dump(..) => None,
            Self::Jsonl(reader) => reader.unknown_field(),
        }
    }
}
