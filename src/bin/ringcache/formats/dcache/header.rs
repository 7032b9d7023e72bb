use std::io::{Read, Seek};
use std::ops::Range;

use anyhow::{Result, ensure};

use super::source::Source;

pub const SIGNATURE: [u8; 8] = *b"\0DCache\x81";
const VERSION: u64 = 1;
const HEADER_LEN: u64 = 1024;
const SLOT_LEN: u64 = 12;

/// `write`, `oldest` and `end` count from the start of the ring.
#[derive(Clone, Copy)]
pub struct Header {
    pub max_records: u64,
    pub capacity: u64,
    /// Where the next record goes.
    pub write: u64,
    /// Where the oldest record is. At `capacity` it means the start of a ring that has no gap.
    pub oldest: u64,
    /// Where the records before the wrap end.
    pub end: u64,
    pub ring_offset: u64,
}

/// How the records lie in the ring.
pub enum Shape {
    FromStart,
    FromOldest,
    Wrapped,
}

impl Header {
    /// The count of used slots is not read, because dcache can leave it too high.
    pub fn read(source: &mut Source<impl Read + Seek>) -> Result<Self> {
        source.go_to(0)?;
        ensure!(
            source.len >= SIGNATURE.len() as u64 && source.array()? == SIGNATURE,
            "not a dcache file; for the output of dcachedump, use `ringcache load`"
        );
        let version = source.u32()?;
        ensure!(version == VERSION, "dcache format version {version} is unknown; only 1 is read");
        let slots = source.u32()?;
        let header = Self {
            max_records: source.u32()?,
            capacity: source.u64()?,
            write: source.u64()?,
            oldest: source.u64()?,
            end: source.u64()?,
            ring_offset: source.u64()?,
        };
        ensure!(
            (1..=slots).contains(&header.max_records)
                && header.ring_offset >= HEADER_LEN + slots * SLOT_LEN
                && header.write.max(header.oldest).max(header.end) <= header.capacity
                && header.runs().iter().all(|run| run.start <= run.end),
            "the header is damaged: its sizes and positions contradict each other"
        );
        ensure!(
            header.log_offset() <= source.len,
            "the file is cut short, to {} of {} bytes",
            source.len,
            header.log_offset()
        );
        Ok(header)
    }

    pub fn log_offset(&self) -> u64 {
        self.ring_offset.saturating_add(self.capacity)
    }

    pub fn shape(&self) -> Shape {
        match self.oldest {
            oldest if oldest == self.capacity => Shape::FromStart,
            oldest if oldest < self.write => Shape::FromOldest,
            _ => Shape::Wrapped,
        }
    }

    /// The parts of the ring that hold records, oldest first.
    pub fn runs(&self) -> [Range<u64>; 2] {
        match self.shape() {
            Shape::FromStart => [0..self.write, 0..0],
            Shape::FromOldest => [self.oldest..self.write, 0..0],
            Shape::Wrapped => [self.oldest..self.end, 0..self.write],
        }
    }

    /// The bytes that can be written at `write` without wrapping or evicting.
    pub fn free(&self) -> u64 {
        match self.shape() {
            Shape::Wrapped => self.oldest - self.write,
            _ => self.capacity - self.write,
        }
    }
}
