use std::fmt;
use std::io::{self, Read, Seek, SeekFrom};
use std::path::Path;
use std::sync::Arc;

use crate::engine::Engine;
use crate::error::{Error, ErrorKind};
use crate::format::Record;
use crate::types::Metadata;

/// Values up to this long are copied out at once, so that nothing can take them away.
const COPY_LIMIT: usize = 64 << 10;

/// One value as a stream. It holds no lock.
///
/// The whole value has passed its checksum before the first byte is given. If writers then reuse
/// the space of a value over 64 KiB, and the cache no longer holds it, reading fails with
/// [`ErrorKind::Gone`]; it never gives other bytes.
pub struct ValueReader {
    engine: Arc<Engine>,
    path: Option<Arc<Path>>,
    record: Record,
    key: Vec<u8>,
    copy: Option<Vec<u8>>,
    offset: u64,
}

impl ValueReader {
    /// `None` if the value's checksum fails.
    pub(crate) fn new(
        engine: Arc<Engine>,
        path: Option<Arc<Path>>,
        record: &Record,
    ) -> Option<Self> {
        let mut copy = (record.value_len() <= COPY_LIMIT).then(Vec::new);
        let intact = match &mut copy {
            Some(copy) => engine.ring.read_value(record, copy),
            None => engine.ring.is_intact(record),
        };
        let key = engine.ring.key(record);
        intact.then_some(Self { engine, path, record: *record, key, copy, offset: 0 })
    }

    /// The value's key.
    pub fn key(&self) -> &[u8] {
        &self.key
    }

    /// The value's length, expiry and stamp.
    pub fn metadata(&self) -> Metadata {
        self.engine.metadata(&self.record)
    }

    /// The owner and mode of the very file that holds the value, which tell who could have written
    /// it. The cache's path may lead to another by now.
    pub fn file_metadata(&self) -> std::fs::Metadata {
        self.engine.file_metadata()
    }

    fn read_from_ring(&mut self, start: usize, buffer: &mut [u8]) -> Result<(), Error> {
        loop {
            if !self.engine.is_mapped() {
                self.engine = self.engine.remapped()?;
            }
            let engine = &self.engine;
            engine.ring.read_part(&self.record, start, buffer);
            let overtaken = engine.has_passed(self.record.position);
            if engine.is_private() && !engine.is_current() {
                return Err(ErrorKind::Gone.into());
            }
            if !overtaken && engine.is_mapped() {
                return Ok(());
            }
            let mut values = engine.values(&self.key, self.record.hash).into_iter();
            let moved = values.find(|found| found.record.is_same_entry(&self.record));
            if engine.is_mapped() {
                self.record = moved.ok_or(ErrorKind::Gone)?.record;
            }
        }
    }
}

impl Read for ValueReader {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let start = self.record.value_len().min(self.offset as usize);
        let len = buffer.len().min(self.record.value_len() - start);
        match &self.copy {
            _ if len == 0 => {}
            Some(copy) => buffer[..len].copy_from_slice(&copy[start..][..len]),
            None => self
                .read_from_ring(start, &mut buffer[..len])
                .map_err(|error| error.in_file(self.path.as_deref()))?,
        }
        self.offset += len as u64;
        Ok(len)
    }
}

impl Seek for ValueReader {
    fn seek(&mut self, to: SeekFrom) -> io::Result<u64> {
        let offset = match to {
            SeekFrom::Start(offset) => Some(offset),
            SeekFrom::Current(delta) => self.offset.checked_add_signed(delta),
            SeekFrom::End(delta) => self.metadata().value_len().checked_add_signed(delta),
        };
        self.offset = offset.ok_or(io::ErrorKind::InvalidInput)?;
        Ok(self.offset)
    }
}

impl fmt::Debug for ValueReader {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ValueReader").field("metadata", &self.metadata()).finish_non_exhaustive()
    }
}
