//! Values that are too large to hold in memory.

use std::io::{self, Read, Seek, SeekFrom};

use pyo3::exceptions::PyTypeError;
use pyo3::prelude::*;
use pyo3::types::PyBytes;
use ringcache::{Error, Spooled, ValueReader};

use crate::Object;
use crate::error::exception;
use crate::handle::Handle;
use crate::interpreter::call;

/// What `Cache.reader` wraps as a file.
#[pyclass(module = "ringcache._native")]
pub struct Reader(pub ValueReader);

#[pymethods]
impl Reader {
    #[getter]
    fn size(&self) -> u64 {
        self.0.metadata().value_len()
    }

    fn read_at<'py>(&mut self, py: Python<'py>, offset: u64, most: u64) -> PyResult<Object<'py>> {
        let len = most.min(self.size().saturating_sub(offset)) as usize;
        self.0.seek(SeekFrom::Start(offset))?;
        let fill = |buffer: &mut [u8]| {
            let read = py.detach(|| self.0.read_exact(buffer));
            read.map_err(|error| error.downcast::<Error>().map_or_else(PyErr::from, exception))
        };
        PyBytes::new_with(py, len, fill).map(Bound::into_any)
    }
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
