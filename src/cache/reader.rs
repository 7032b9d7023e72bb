use std::fmt;
use std::fs::File;
use std::io::{self, Read, Seek, SeekFrom};
use std::path::Path;
use std::sync::Arc;

use crate::engine::{Engine, UnmappedFile, ValueInRing};
use crate::format::Record;
use crate::sys::host;
use crate::types::{Metadata, Rights};

/// Values up to this long are copied out at once, so that nothing can take them away.
const COPY_LIMIT: usize = 64 << 10;

/// One value as a stream. It holds no lock.
///
/// The whole value has passed its checksum before the first byte is given. If writers then reuse
/// the space of a value over 64 KiB, and the cache no longer holds it, reading fails with
/// [`ErrorKind::Gone`](crate::ErrorKind::Gone); it never gives other bytes.
pub struct ValueReader {
    file: UnmappedFile,
    path: Option<Arc<Path>>,
    key: Vec<u8>,
    metadata: Metadata,
    source: Source,
    offset: u64,
}

enum Source {
    Copy(Vec<u8>),
    Ring(ValueInRing),
}

impl ValueReader {
    /// `None` if the value's checksum fails.
    pub(crate) fn new(engine: &Engine, path: Option<Arc<Path>>, record: &Record) -> Option<Self> {
        let source = if record.value_len() <= COPY_LIMIT {
            let mut copy = Vec::new();
            engine.read_value(record, &mut copy).then_some(Source::Copy(copy))?
        } else {
            Source::Ring(ValueInRing::new(engine, record)?)
        };
        let (key, metadata) = (engine.key_of(record), engine.metadata(record));
        Some(Self { file: engine.unmapped(), path, key, metadata, source, offset: 0 })
    }

    /// The value's key.
    pub fn key(&self) -> &[u8] {
        &self.key
    }

    /// The value's length, expiry and stamp.
    pub fn metadata(&self) -> Metadata {
        self.metadata
    }

    /// The owner and mode of the very file that holds the value, which tell who could have written
    /// it. The cache's path may lead to another by now.
    pub fn file_metadata(&self) -> std::fs::Metadata {
        self.file.metadata()
    }

    /// The same, with what that file's access list grants.
    pub fn file_rights(&self) -> Rights {
        self.file.rights()
    }
}

impl Rights {
    /// Those of any open file.
    pub fn of(file: &File) -> io::Result<Self> {
        Ok(Self::new(&file.metadata()?, host::is_writable_by_list(Some(file))))
    }
}

impl Read for ValueReader {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let value_len = self.metadata.value_len() as usize;
        let start = value_len.min(self.offset as usize);
        let len = buffer.len().min(value_len - start);
        match &mut self.source {
            _ if len == 0 => {}
            Source::Copy(copy) => buffer[..len].copy_from_slice(&copy[start..][..len]),
            Source::Ring(value) => value
                .read(&self.key, start, &mut buffer[..len])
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
