//! The steps of a call that has missed. None waits: the Python half does, in its own way.

use std::sync::Arc;

use pyo3::prelude::*;
use pyo3::{PyTraverseError, PyVisit};
use ringcache::{Claim, Entry, Expiry, Flight, Waiter};

use crate::Object;
use crate::codec::Codec;
use crate::error::exception;
use crate::handle::Handle;
use crate::methods::NativeCache;
use crate::seconds::{Seconds, expiry};

#[pyclass(module = "ringcache._native")]
pub struct NativeFlight {
    cache: Py<NativeCache>,
    key: Vec<u8>,
    waiter: Option<Waiter>,
    role: Role,
    /// The checksum of a memoized result that did not decode.
    pub rejected: Option<u64>,
}

enum Role {
    Waiter,
    Loader(Claim),
    /// Its caller's transaction already keeps other loaders from starting.
    InTransaction,
}

impl NativeFlight {
    /// Gives the key's value unless it `is_unwanted`. Otherwise it may have claimed the key.
    pub fn poll_for(
        &mut self,
        py: Python<'_>,
        is_unwanted: impl Fn(&Entry<'_>) -> bool,
    ) -> PyResult<Option<Entry<'static>>> {
        let handle = self.handle()?;
        if handle.is_in_transaction(py)? {
            self.role = Role::InTransaction;
            return Ok(None);
        }
        let waiter = self.waiter.get_or_insert_with(|| handle.patience.for_loader());
        match handle.hurried.poll_claim(&self.key, waiter, is_unwanted).map_err(exception)? {
            Flight::Ready(entry) => return Ok(Some(entry)),
            Flight::Claimed(claim) => self.role = Role::Loader(claim),
            _ => {}
        }
        Ok(None)
    }

    /// Stores the value if the key is claimed, and says whether it did. It may be repeated after an
    /// error.
    pub fn store(&mut self, codec: &Codec, value: &Object<'_>, expiry: Expiry) -> PyResult<bool> {
        let (py, handle, key) = (value.py(), self.handle()?, &self.key);
        let value = handle.encode(codec, value, expiry)?;
        let claim = match &mut self.role {
            Role::Waiter => return Ok(false),
            Role::Loader(claim) => claim,
            Role::InTransaction => {
                // Staging it here tells its size now, where the commit would lose the whole block.
                let staged = value.lend(|value| handle.hurried.transaction().put(key, value));
                staged.map_err(exception)?;
                return handle.put(py, key, value).map(|()| true);
            }
        };
        let mut store = || value.lend(|value| claim.complete(value));
        let stored = if handle.is_slow_write(value.len()) { py.detach(store) } else { store() };
        stored.map_err(exception)
    }

    fn handle(&self) -> PyResult<Arc<Handle>> {
        self.cache.get().handle_for(&self.key)
    }
}

#[pymethods]
impl NativeFlight {
    #[new]
    fn new(cache: Py<NativeCache>, key: Vec<u8>) -> Self {
        Self { cache, key, waiter: None, role: Role::Waiter, rejected: None }
    }

    #[getter]
    pub fn is_claimed(&self) -> bool {
        !matches!(self.role, Role::Waiter)
    }

    /// Returns whether the key has a value. If it has none, it may have been claimed.
    fn poll(&mut self, py: Python<'_>) -> PyResult<bool> {
        Ok(self.poll_for(py, |_| false)?.is_some())
    }

    /// Returns the seconds to sleep before the next poll.
    fn next_pause(&mut self) -> f64 {
        self.waiter.as_mut().and_then(Waiter::next_pause).unwrap_or_default().as_secs_f64()
    }

    fn land(&mut self, value: &Object<'_>, expire: Option<Seconds>) -> PyResult<bool> {
        let cache = self.cache.clone_ref(value.py());
        self.store(cache.get().codec()?, value, expiry(expire))
    }

    /// Gives up any claim. If its caller was cancelled, one waiter takes over, and otherwise all do.
    fn release(&mut self, was_cancelled: bool) {
        if let Role::Loader(claim) = std::mem::replace(&mut self.role, Role::Waiter)
            && !was_cancelled
        {
            claim.fail();
        }
    }

    fn __traverse__(&self, visit: PyVisit<'_>) -> Result<(), PyTraverseError> {
        visit.call(&self.cache)
    }
}
