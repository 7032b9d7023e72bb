//! A model of dcache's ring. Replaying a log evicts, and only the ring's own rules say what.

use std::io::{Read, Seek};

use anyhow::{Context, Result, ensure};

use super::Located;
use super::header::{Header, Shape};
use super::source::{Source, Span};

/// Key length, value length and time.
const RECORD_HEADER_LEN: u64 = 16;

/// The room that one record takes, from the start of the ring.
struct Place {
    start: u64,
    end: u64,
    /// `None` once it is deleted or evicted.
    record: Option<Located>,
}

pub struct Ring {
    header: Header,
    /// Oldest first: those of the file, then those that the log adds.
    places: Vec<Place>,
    in_file: usize,
    retired: usize,
    live: u64,
}

impl Ring {
    pub fn read(source: &mut Source<impl Read + Seek>, header: Header) -> Result<Self> {
        let mut places = Vec::new();
        for mut run in header.runs() {
            while !run.is_empty() {
                let offset = header.ring_offset + run.start;
                let place = Self::read_place(source, offset, run.start, run.end)
                    .with_context(|| format!("the record at offset {offset} is damaged"))?;
                run.start = place.end;
                places.push(place);
            }
        }
        let live = places.iter().filter(|place| place.record.is_some()).count() as u64;
        Ok(Self { header, in_file: places.len(), places, retired: 0, live })
    }

    fn read_place(
        source: &mut Source<impl Read + Seek>,
        offset: u64,
        start: u64,
        run_end: u64,
    ) -> Result<Place> {
        source.go_to(offset)?;
        let (key_len, value_len, time) = (source.u32()?, source.u32()?, source.u64()?);
        let end = start + RECORD_HEADER_LEN + key_len + value_len;
        ensure!(
            end <= run_end,
            "its lengths, {key_len} and {value_len}, reach past the last record"
        );
        let record = Located { key: source.span(key_len)?, value: source.span(value_len)?, time };
        // dcache marks a dead record by a key length of zero.
        Ok(Place { start, end, record: (key_len > 0).then_some(record) })
    }

    pub fn into_live(self) -> Vec<Located> {
        self.places.into_iter().filter_map(|place| place.record).collect()
    }

    pub fn add(&mut self, record: Located) -> Result<()> {
        let len = RECORD_HEADER_LEN + record.key.len + record.value.len;
        ensure!(len <= self.header.capacity, "a record of {len} bytes is larger than the ring");
        // A wrap leaves the ring wrapped, and retiring fails once nothing is left, so this ends.
        while self.header.free() < len {
            let Header { write, oldest, .. } = self.header;
            match self.header.shape() {
                Shape::FromStart => self.wrap(write, 0),
                Shape::FromOldest => self.wrap(write, oldest),
                Shape::Wrapped => self.retire_oldest()?,
            }
        }
        while self.live >= self.header.max_records {
            self.retire_oldest()?;
        }
        let (start, end) = (self.header.write, self.header.write + len);
        self.places.push(Place { start, end, record: Some(record) });
        self.live += 1;
        self.header.write = end;
        self.header.end = self.header.end.max(end);
        Ok(())
    }

    /// Deletes the record at a file offset, if `has_key` accepts its key.
    ///
    /// A transaction could not see its own additions, so only the file's records are candidates.
    pub fn delete(
        &mut self,
        offset: u64,
        has_key: impl FnOnce(Span) -> Result<bool>,
    ) -> Result<()> {
        let places = &mut self.places[..self.in_file];
        let first = places.first().map_or(0, |place| place.start);
        // Starts rise, but for one fall at the wrap.
        let age = |start: u64| start.wrapping_sub(first);
        let wanted = age(offset.wrapping_sub(self.header.ring_offset));
        if let Ok(index) = places.binary_search_by_key(&wanted, |place| age(place.start))
            && let Some(record) = places[index].record
            && has_key(record.key)?
        {
            places[index].record = None;
            self.live -= 1;
        }
        Ok(())
    }

    fn wrap(&mut self, end: u64, oldest: u64) {
        self.header = Header { write: 0, oldest, end, ..self.header };
    }

    fn retire_oldest(&mut self) -> Result<()> {
        let place =
            self.places.get_mut(self.retired).context("the header misplaces the records")?;
        self.retired += 1;
        self.live -= u64::from(place.record.take().is_some());
        let Header { end, capacity, .. } = self.header;
        self.header.oldest = if place.end >= end { capacity } else { place.end };
        Ok(())
    }
}
