//! Reads a file of the original dcache, format version 1.
//!
//! ```text
//! | header, 1 KiB | slot tables | ring of records | transaction log |
//! ```
//!
//! The slot tables say nothing that the ring does not, and are in the byte order of whichever
//! machine wrote them, so they are not read. The rest is big-endian and has no checksums.

mod header;
mod log;
mod ring;
mod source;

use std::io::{Read, Seek};

use anyhow::Result;

use super::{Record, check_key_len, tai64};
use header::Header;
pub use header::SIGNATURE;
use ring::Ring;
use source::Source;
pub use source::Span;

/// Where a live record's parts are: in the ring, or in the log.
#[derive(Clone, Copy, Debug)]
pub struct Located {
    pub key: Span,
    pub value: Span,
    pub time: u64,
}

pub struct Dcache<R> {
    source: Source<R>,
    /// The bytes of ring, and the most records, that the file was made for.
    pub capacity: u64,
    pub max_records: u64,
    /// The entries of a pending log that `records` takes into account.
    pub replayed: u64,
    /// Oldest first.
    pub records: Vec<Located>,
}

impl<R: Read + Seek> Dcache<R> {
    /// Finds the records that the file would hold after its pending log, if any, was replayed.
    pub fn open(file: R) -> Result<Self> {
        let mut source = Source::new(file)?;
        let header = Header::read(&mut source)?;
        let mut ring = Ring::read(&mut source, header)?;
        let replayed = log::replay(&mut source, header.log_offset(), &mut ring)?;
        let Header { capacity, max_records, .. } = header;
        Ok(Self { source, capacity, max_records, replayed, records: ring.into_live() })
    }

    /// One of `records`, with its value as a stream.
    pub fn read(&mut self, located: Located) -> Result<Record<impl Read>> {
        check_key_len(located.key.len)?;
        let key = self.source.copy(located.key)?;
        let value = self.source.stream(located.value)?;
        Ok(Record {
            key,
            value,
            expiry: tai64::expiry_of(located.time),
            stamp: located.time,
            appends: false,
        })
    }
}
