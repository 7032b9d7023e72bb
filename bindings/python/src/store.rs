//! The stores that can stand behind a cache: the library's two, and the caller's own object.

use std::cell::RefCell;
use std::path::PathBuf;
use std::sync::Arc;
use std::{fmt, io};

use pyo3::exceptions::{PyConnectionError, PyException, PyTimeoutError};
use pyo3::prelude::*;
use pyo3::types::{PyBytes, PyTuple};
use ringcache::backing::{DirectoryStore, RedisStore, Store};

use crate::caller::{Caller, HolderRegistration};
use crate::error::exception;
use crate::interpreter::call;
use crate::seconds::{Seconds, duration};

#[pyclass(frozen, module = "ringcache._native")]
pub struct NativeStore {
    pub store: Arc<dyn Store>,
    pub is_python: bool,
}

#[pymethods]
impl NativeStore {
    #[staticmethod]
    fn directory(path: PathBuf, mode: u32) -> PyResult<Self> {
        let store = DirectoryStore::open(path).map_err(exception)?.mode(mode);
        Ok(Self { store: Arc::new(store), is_python: false })
    }

    #[staticmethod]
    fn redis(url: &str, prefix: &[u8], timeout: Seconds) -> PyResult<Self> {
        let mut store = RedisStore::open(url).map_err(exception)?.prefix(prefix);
        if let Some(timeout) = duration(Some(timeout)) {
            store = store.timeout(timeout);
        }
        Ok(Self { store: Arc::new(store), is_python: false })
    }

    /// `methods` has all four of a store's, and its `fetch` gives bytes or None. The garbage
    /// collector cannot see what the library holds, so it must be a weak proxy.
    #[staticmethod]
    fn python(methods: Py<PyAny>) -> Self {
        Self { store: Arc::new(Methods(methods)), is_python: true }
    }
}

struct Methods(Py<PyAny>);

/// An exception of the caller's store, as it passes through the library.
#[derive(Debug)]
pub struct Raised {
    pub exception: PyErr,
    /// Kept, since the library may print this where Python cannot be called.
    message: String,
}

thread_local! {
    /// An exception such as `KeyboardInterrupt`, which the library would take for one more failure.
    static INTERRUPTION: RefCell<Option<PyErr>> = const { RefCell::new(None) };
}

/// Raises the exception that a store call on this thread was interrupted by, if there is one.
pub fn check_interruption() -> PyResult<()> {
    INTERRUPTION.take().map_or(Ok(()), Err)
}

fn invoke(methods: &Methods, name: &str, arguments: &[&[u8]]) -> io::Result<Option<Vec<u8>>> {
    let run = |py: Python<'_>| -> PyResult<_> {
        let _registration = HolderRegistration::new(Caller::current(py)?);
        let arguments = PyTuple::new(py, arguments.iter().map(|it| PyBytes::new(py, it)))?;
        let result = call(&methods.0.bind(py).getattr(name)?, arguments)?;
        Ok(result.cast::<PyBytes>().ok().map(|bytes| bytes.as_bytes().to_vec()))
    };
    Python::try_attach(|py| run(py).map_err(|exception| pass_on(py, exception)))
        .unwrap_or_else(|| Err(io::Error::new(io::ErrorKind::NotConnected, "Python has exited")))
}

/// The kind tells the library whether the store refuses one key, or is out of reach.
fn pass_on(py: Python<'_>, exception: PyErr) -> io::Error {
    let is_interruption = !exception.is_instance_of::<PyException>(py);
    if is_interruption {
        INTERRUPTION.set(Some(exception.clone_ref(py)));
    }
    let kind = if is_interruption || exception.is_instance_of::<PyConnectionError>(py) {
        io::ErrorKind::NotConnected
    } else if exception.is_instance_of::<PyTimeoutError>(py) {
        io::ErrorKind::TimedOut
    } else {
        io::ErrorKind::Other
    };
    let repr = py.import("builtins").and_then(|builtins| builtins.getattr("repr"));
    let message = repr.and_then(|repr| call(&repr, (exception.value(py),))?.extract());
    io::Error::new(kind, Raised { exception, message: message.unwrap_or_default() })
}

impl Store for Methods {
    fn fetch(&self, key: &[u8]) -> io::Result<Option<Vec<u8>>> {
        invoke(self, "fetch", &[key])
    }

    fn store(&self, key: &[u8], value: &[u8]) -> io::Result<()> {
        invoke(self, "store", &[key, value]).map(drop)
    }

    fn delete(&self, key: &[u8]) -> io::Result<()> {
        invoke(self, "delete", &[key]).map(drop)
    }

    fn sync(&self) -> io::Result<()> {
        invoke(self, "sync", &[]).map(drop)
    }
}

impl fmt::Display for Raised {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.message)
    }
}

impl std::error::Error for Raised {}
