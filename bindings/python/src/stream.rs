//! Values that are too large to hold in memory.

use std::io::{self, Read, Seek, SeekFrom};
use std::os::fd::RawFd;

use pyo3::exceptions::PyTypeError;
use pyo3::prelude::*;
use pyo3::types::PyBytes;
use ringcache::{Cache, Error, Rights, Spooled, ValueReader};

use crate::Object;
use crate::codec::cbor;
use crate::error::exception;
use crate::handle::{Handle, LARGE};
use crate::interpreter::{call, with_file};
use crate::item::Item;
use crate::seconds::unix_time;

/// One stored value, read in pieces.
#[pyclass(module = "ringcache._native")]
pub struct Reader(Place);

enum Place {
    File(ValueReader),
    /// With the rights to the file that the transaction has locked.
    Transaction(Item, Rights),
}

impl Reader {
    /// The value must have enough bytes.
    fn fill(&mut self, py: Python<'_>, offset: u64, buffer: &mut [u8]) -> PyResult<()> {
        match &mut self.0 {
            _ if buffer.is_empty() => {}
            Place::Transaction(item, _) => {
                buffer.copy_from_slice(&item.bytes[offset as usize..][..buffer.len()]);
            }
            Place::File(reader) => {
                reader.seek(SeekFrom::Start(offset))?;
                let is_large = buffer.len() >= LARGE;
                let mut read = || reader.read_exact(buffer);
                let read = if is_large { py.detach(read) } else { read() };
                read.map_err(|error| {
                    error.downcast::<Error>().map_or_else(PyErr::from, exception)
                })?;
            }
        }
        Ok(())
    }

    /// With `is_use`, it counts as a get.
    pub fn find(
        py: Python<'_>,
        handle: &Handle,
        key: &[u8],
        is_use: bool,
    ) -> PyResult<Option<Self>> {
        let staged = handle.in_transaction(py, |open| {
            open.staged.get(key).map(|item| (item.cloned(), open.guard().file_rights()))
        })?;
        if let Some((item, file)) = staged.flatten() {
            let file = file.map_err(exception)?;
            return Ok(item.map(|item| Self(Place::Transaction(item, file))));
        }
        let find = |cache: &Cache| if is_use { cache.reader(key) } else { cache.peek(key) };
        let len_of = |reader: &ValueReader| reader.metadata().value_len() as usize;
        Ok(handle.read(py, key, find, len_of)?.map(|reader| Self(Place::File(reader))))
    }
}

#[pymethods]
impl Reader {
    #[getter]
    fn size(&self) -> u64 {
        match &self.0 {
            Place::File(reader) => reader.metadata().value_len(),
            Place::Transaction(item, _) => item.bytes.len() as u64,
        }
    }

    #[getter]
    fn expiry(&self) -> Option<f64> {
        match &self.0 {
            Place::File(reader) => reader.metadata().expiry().map(unix_time),
            Place::Transaction(item, _) => item.expires_at().map(unix_time),
        }
    }

    /// Returns who could have written the file that the value came from, as `rights_of` does.
    fn rights(&self) -> (u32, u32, bool) {
        to_tuple(match &self.0 {
            Place::File(reader) => reader.file_rights(),
            Place::Transaction(_, rights) => *rights,
        })
    }

    fn read_at<'py>(
        &mut self,
        py: Python<'py>,
        offset: u64,
        most: u64,
    ) -> PyResult<Bound<'py, PyBytes>> {
        let len = most.min(self.size().saturating_sub(offset)) as usize;
        PyBytes::new_with(py, len, |buffer| self.fill(py, offset, buffer))
    }

    /// Decodes the CBOR from `offset` to the end. An array in it is copied only once.
    fn load_cbor<'py>(&mut self, offset: u64, put_together: &Object<'py>) -> PyResult<Object<'py>> {
        let mut bytes = vec![0; self.size().saturating_sub(offset) as usize];
        self.fill(put_together.py(), offset, &mut bytes)?;
        cbor::read(bytes, put_together)
    }
}

/// Returns an open file's owner and mode, and whether an access list lets others write to it.
#[pyfunction]
pub fn rights_of(descriptor: RawFd) -> PyResult<(u32, u32, bool)> {
    Ok(to_tuple(with_file(descriptor, Rights::of)?))
}

fn to_tuple(rights: Rights) -> (u32, u32, bool) {
    (rights.owner(), rights.mode(), rights.is_writable_by_list())
}

/// Reads a Python file to its end, through its `read` method.
pub fn spool(handle: &Handle, read: &Object<'_>) -> PyResult<Spooled> {
    let mut source = Source { read, failure: None };
    let spooled = handle.hurried.spool(&mut source, None);
    source.failure.map_or_else(|| spooled.map_err(exception), Err)
}

struct Source<'a, 'py> {
    read: &'a Object<'py>,
    failure: Option<PyErr>,
}

impl Source<'_, '_> {
    fn fill(&self, buffer: &mut [u8]) -> PyResult<usize> {
        let chunk = call(self.read, (buffer.len(),))?;
        let bytes = chunk.cast::<PyBytes>().ok().map(PyBytesMethods::as_bytes);
        let bytes = bytes.filter(|bytes| bytes.len() <= buffer.len()).ok_or_else(|| {
            PyTypeError::new_err("`read(n)` must give up to n bytes; open the file in binary mode")
        })?;
        buffer[..bytes.len()].copy_from_slice(bytes);
        Ok(bytes.len())
    }
}

impl Read for Source<'_, '_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.fill(buffer).map_err(|failure| {
            self.failure = Some(failure);
            io::ErrorKind::Other.into()
        })
    }
}
