//! A transaction as a `with` block.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use pyo3::prelude::*;

use super::NativeCache;
use crate::Object;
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
    fn new(cache: Bound<'_, NativeCache>) -> PyResult<Self> {
        Ok(Self {
            handle: NativeCache::handle(&cache)?,
            cache: cache.unbind(),
            entered: Mutex::default(),
        })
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
}
