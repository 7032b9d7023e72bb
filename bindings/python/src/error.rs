//! The library's errors as Python exceptions: a built-in one wherever one fits.

use std::io;
use std::path::Path;

use pyo3::exceptions::{PyOSError, PyOverflowError, PyRuntimeError, PyValueError};
use pyo3::{PyErr, PyResult, Python, create_exception};
use ringcache::{Error, ErrorKind, Limit};

use crate::store::Raised;

create_exception!(ringcache, CacheFullError, PyOSError, "The cache is full and may not evict.");
create_exception!(ringcache, DeadlockError, PyRuntimeError, "The call would wait for its caller.");
create_exception!(ringcache, FormatError, PyOSError, "The file is not a usable cache.");
create_exception!(ringcache._native, DamagedError, FormatError, "The cache cannot be read.");
create_exception!(ringcache._native, TooLargeError, PyValueError, "The cache has no such room.");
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
        OutOfRange {
            limit: Limit::Entry | Limit::TransactionBytes | Limit::TransactionEntries,
            ..
        } => TooLargeError::new_err(message),
        Truncated { .. } | HeaderDamaged | Damaged { .. } => DamagedError::new_err(message),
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

/// Gives the `limit` on an entry, or a refusal if `len` is above it. Without a `path`, the limit
/// is that of every cache.
pub fn check_entry_len(len: usize, limit: u64, path: Option<&Path>) -> PyResult<usize> {
    if len as u64 <= limit {
        return Ok(limit as usize);
    }
    let cause = match path {
        Some(path) => format!(
            "{}: a value exceeds the limit of {limit} bytes; `resize` the cache to four times the \
             entry, or raise its `max_capacity`",
            path.display()
        ),
        None => format!("a value exceeds the limit of {limit} bytes; split it"),
    };
    Err(TooLargeError::new_err(cause))
}
