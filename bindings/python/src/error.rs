//! The library's errors as Python exceptions: a built-in one wherever one fits.

use std::io;

use pyo3::exceptions::{PyOSError, PyOverflowError, PyRuntimeError, PyValueError};
use pyo3::{PyErr, Python, create_exception};
use ringcache::{Error, ErrorKind};

use crate::store::Raised;

create_exception!(ringcache, CacheFullError, PyOSError, "The cache is full and may not evict.");
create_exception!(ringcache, DeadlockError, PyRuntimeError, "The call would wait for its caller.");
create_exception!(ringcache, FormatError, PyOSError, "The file is not a usable cache.");
create_exception!(ringcache._native, Overtaken, PyRuntimeError, "What was being read is gone.");
create_exception!(ringcache, StoreError, PyOSError, "The backing store failed.");

pub fn exception(error: Error) -> PyErr {
    use ErrorKind::*;
    let message = error.to_string();
    match error.kind() {
        Store(cause) => {
            let failure = StoreError::new_err(message);
            if let Some(Raised { exception, .. }) = cause.get_ref().and_then(|it| it.downcast_ref())
            {
                Python::attach(|py| failure.set_cause(py, Some(exception.clone_ref(py))));
            }
            failure
        }
        _ if error.raw_os_error().is_some() => {
            // Given an errno, `OSError` picks its own subclass.
            let path = error.path().map(|path| path.as_os_str().to_owned());
            PyOSError::new_err((error.raw_os_error(), error.kind().to_string(), path))
        }
        OutOfRange { .. } | InvalidInput(_) => PyValueError::new_err(message),
        Overflow => PyOverflowError::new_err(message),
        Full | FullOfDirty => CacheFullError::new_err(message),
        Deadlock => DeadlockError::new_err(message),
        Gone => Overtaken::new_err(message),
        NewerVersion { .. } | UnknownFeatures { .. } => FormatError::new_err(message),
        _ if error.io_kind() == io::ErrorKind::InvalidData => FormatError::new_err(message),
        _ => io::Error::new(error.io_kind(), message).into(),
    }
}
