//! Copying out what a record holds, for a caller who has been given one by a get or a walk.

use std::sync::Arc;

use crate::engine::Engine;
use crate::error::{ErrorKind, Result};
use crate::format::Record;
use crate::types::{Entry, Metadata};

impl Engine {
    pub fn key_of(&self, record: &Record) -> Vec<u8> {
        self.ring.key(record)
    }

    /// Replaces the contents of `buffer` with the value. False if its checksum fails.
    #[inline(always)]
    pub fn read_value(&self, record: &Record, buffer: &mut Vec<u8>) -> bool {
        self.ring.read_value(record, buffer)
    }

    /// Shows `visit` each piece of the value, with its offset. False if the checksum then fails.
    pub fn visit_value(&self, record: &Record, visit: impl FnMut(usize, &[u8])) -> bool {
        self.ring.visit_value(record, visit)
    }

    /// A copy of the record's entry, if its checksum holds.
    pub fn copy_entry(&self, record: &Record) -> Option<Entry<'static>> {
        let (key, mut value) = (self.key_of(record), Vec::new());
        self.read_value(record, &mut value).then(|| Entry::new(key, value, self.metadata(record)))
    }

    pub fn metadata(&self, record: &Record) -> Metadata {
        Metadata {
            value_len: record.header.value_len(),
            expiry: record.header.expiry(),
            stamp: record.header.stamp(),
            offset: self.layout.offset_of(record.position).0,
        }
    }
}

/// A value that is read in parts from the ring, and followed when the tail moves it.
pub(crate) struct ValueInRing {
    engine: Arc<Engine>,
    record: Record,
}

impl ValueInRing {
    /// `None` if the value's checksum fails.
    pub fn new(engine: &Engine, record: &Record) -> Option<Self> {
        engine.ring.is_intact(record).then(|| Self { engine: engine.apart(), record: *record })
    }

    /// Fills `buffer` from byte `start` of the value on. It fails once the entry has gone.
    pub fn read(&mut self, key: &[u8], start: usize, buffer: &mut [u8]) -> Result<()> {
        loop {
            if !self.engine.is_mapped() {
                self.engine = self.engine.remapped()?;
            }
            let engine = &self.engine;
            engine.ring.read_part(&self.record, start, buffer);
            let overtaken = engine.has_passed(self.record.position);
            if engine.is_outdated_view() {
                return Err(ErrorKind::Gone.into());
            }
            if !overtaken && engine.is_mapped() {
                return Ok(());
            }
            let mut values = engine.values(key, self.record.hash).into_iter();
            let moved = values.find(|found| found.record.is_same_entry(&self.record));
            if engine.is_mapped() {
                self.record = moved.ok_or(ErrorKind::Gone)?.record;
            }
        }
    }
}
