//! A transaction as a `with` block.

use std::sync::Arc;

use pyo3::prelude::*;

use super::NativeCache;
use crate::Object;
use crate::handle::Handle;

/// The base of what `Cache.transact` returns.
// In Rust so that no KeyboardInterrupt can come between taking the lock and entering the block.
#[pyclass(frozen, subclass, module = "ringcache._native")]
pub struct NativeTransaction {
    handle: Arc<Handle>,
    #[pyo3(get, name = "_cache")]
    cache: Py<NativeCache>,
}

#[pymethods]
impl NativeTransaction {
    #[new]
    fn new(cache: Bound<'_, NativeCache>) -> PyResult<Self> {
        Ok(Self { handle: NativeCache::handle(&cache)?, cache: cache.unbind() })
    }

    /// Enters the block if it need not wait, and otherwise raises TimeoutError or DeadlockError.
    fn _enter_now(&self, py: Python<'_>) -> PyResult<()> {
        self.handle.begin(py, false)
    }

    fn __enter__(&self, py: Python<'_>) -> PyResult<Py<NativeCache>> {
        self.handle.begin(py, true).map(|()| self.cache.clone_ref(py))
    }

    fn __exit__(
        &self,
        kind: &Object<'_>,
        _error: &Object<'_>,
        _trace: &Object<'_>,
    ) -> PyResult<()> {
        self.handle.end(kind.py(), kind.is_none())
    }
}
