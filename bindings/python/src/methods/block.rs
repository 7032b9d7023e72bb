//! A transaction as a `with` block.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use pyo3::prelude::*;
use pyo3::{PyTraverseError, PyVisit};

use super::{NativeCache, NativeFile};
use crate::Object;
use crate::codec::key_bytes;
use crate::handle::Handle;
use crate::transaction::Ticket;

/// The base of what `Cache.transact` returns.
// In Rust so that no KeyboardInterrupt can come between taking the lock and entering the block.
#[pyclass(frozen, subclass, module = "ringcache._native")]
pub struct NativeTransaction {
    handle: Arc<Handle>,
    #[pyo3(get, name = "_cache")]
    cache: Py<NativeCache>,
    /// One object may be entered again, within its own block or by another thread after it.
    entered: Mutex<Vec<Ticket>>,
}

impl NativeTransaction {
    fn on(handle: Arc<Handle>, cache: Bound<'_, NativeCache>) -> Self {
        Self { handle, cache: cache.unbind(), entered: Mutex::default() }
    }

    fn entered(&self) -> MutexGuard<'_, Vec<Ticket>> {
        self.entered.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn enter(&self, py: Python<'_>, waits: bool) -> PyResult<()> {
        let ticket = self.handle.begin(py, waits)?;
        self.entered().push(ticket);
        Ok(())
    }
}

#[pymethods]
impl NativeTransaction {
    #[new]
    fn new(cache: Bound<'_, NativeFile>) -> PyResult<Self> {
        Ok(Self::on(NativeFile::handle(&cache)?, cache.into_super()))
    }

    /// Returns a transaction on the file that has the key.
    #[staticmethod]
    fn for_key(cache: Bound<'_, NativeCache>, key: &Object<'_>) -> PyResult<Self> {
        Ok(Self::on(cache.get().handle_for(&key_bytes(key)?)?, cache))
    }

    /// Enters the block if it need not wait, and otherwise raises TimeoutError or DeadlockError.
    fn _enter_now(&self, py: Python<'_>) -> PyResult<()> {
        self.enter(py, false)
    }

    fn __enter__(&self, py: Python<'_>) -> PyResult<Py<NativeCache>> {
        self.enter(py, true).map(|()| self.cache.clone_ref(py))
    }

    fn __exit__(
        &self,
        kind: &Object<'_>,
        _error: &Object<'_>,
        _trace: &Object<'_>,
    ) -> PyResult<()> {
        let ticket = self.entered().pop().unwrap_or_default();
        self.handle.end(kind.py(), &ticket, kind.is_none())
    }

    fn __traverse__(&self, visit: PyVisit<'_>) -> Result<(), PyTraverseError> {
        visit.call(&self.cache)
    }
}
