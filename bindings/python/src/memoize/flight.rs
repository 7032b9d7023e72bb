//! The steps of a memoized call that has missed. None waits: the Python half does, in its own way.

use std::hash::{DefaultHasher, Hasher};
use std::sync::Arc;

use pyo3::prelude::*;
use ringcache::{Claim, Entry, Expiry, Flight};

use super::Results;
use crate::Object;
use crate::error::exception;
use crate::handle::Handle;
use crate::item::Item;
use crate::seconds::{Seconds, expiry};

fn checksum(entry: &Entry<'_>) -> u64 {
    let mut hasher = DefaultHasher::new();
    hasher.write_u64(entry.metadata().stamp());
    hasher.write(entry.value());
    hasher.finish()
}

#[pyclass(module = "ringcache._native")]
pub struct NativeFlight {
    results: Py<Results>,
    key: Vec<u8>,
    /// No stored result will do.
    is_refresh: bool,
    /// The checksum of a result that did not decode.
    rejected: Option<u64>,
    role: Role,
}

enum Role {
    Waiter,
    Loader(Claim),
    /// Its caller's transaction already keeps other loaders from starting.
    InTransaction,
}

#[pymethods]
impl NativeFlight {
    #[new]
    fn new(results: Py<Results>, key: Vec<u8>, is_refresh: bool) -> Self {
        Self { results, key, is_refresh, rejected: None, role: Role::Waiter }
    }

    #[getter]
    fn is_claimed(&self) -> bool {
        !matches!(self.role, Role::Waiter)
    }

    /// Returns the result, which is stale only if another is refreshing it. Otherwise it returns
    /// `missing`, and may have claimed the key.
    fn poll<'py>(&mut self, missing: Object<'py>) -> PyResult<Object<'py>> {
        let (py, handle) = (missing.py(), self.handle()?);
        if handle.is_in_transaction(py)? {
            self.role = Role::InTransaction;
            return Ok(missing);
        }
        let (results, last_seen) = (self.results.get(), std::cell::RefCell::new(None));
        loop {
            let is_unwanted = |entry: &Entry<'_>| {
                if self.is_refresh || self.rejected.is_some_and(|it| it == checksum(entry)) {
                    return true;
                }
                let is_stale = results.is_stale(entry.metadata().expiry());
                *last_seen.borrow_mut() = is_stale.then(|| Item::from(entry.clone()));
                is_stale
            };
            match handle.hurried.get_or_claim_if(&self.key, is_unwanted) {
                Ok(Flight::Ready(entry)) => {
                    let checksum = checksum(&entry);
                    match results.serve(py, entry.into())? {
                        Some(result) => return Ok(result),
                        None => self.rejected = Some(checksum),
                    }
                }
                Ok(Flight::Claimed(claim)) => {
                    self.role = Role::Loader(claim);
                    return Ok(missing);
                }
                other => {
                    let stale = last_seen.take().map(|item| results.serve(py, item));
                    return match stale.transpose()?.flatten() {
                        Some(result) => Ok(result),
                        None => other.map(|_| missing).map_err(exception),
                    };
                }
            }
        }
    }

    /// Stores the result, if the key is claimed. It may be repeated after an error.
    fn land(&mut self, result: &Object<'_>, expire: Option<Seconds>) -> PyResult<()> {
        let (py, handle) = (result.py(), self.handle()?);
        let expiry = match (expiry(expire), self.results.get().stale) {
            (Expiry::After(fresh), Some(stale)) => fresh.checked_add(stale).into(),
            (expiry, _) => expiry,
        };
        let value = self.results.get().codec.get().encode(result, expiry)?;
        let (key, cache) = (&self.key, &handle.hurried);
        let claim = match &mut self.role {
            Role::Waiter => return Ok(()),
            Role::Loader(claim) => claim,
            Role::InTransaction => {
                // Staging it here tells its size now, where the commit would lose the whole block.
                value.lend(|value| cache.transaction().put(key, value)).map_err(exception)?;
                return handle.put(py, key, value);
            }
        };
        let is_refresh = self.is_refresh;
        let mut store = || {
            value.lend(|value| {
                if claim.is_watched() {
                    return claim.complete(value).map(drop);
                }
                // Hundreds of calls are under way. Storing none of theirs would be the worse harm.
                if is_refresh {
                    cache.put(key, value)
                } else {
                    cache.put_if_absent(key, value).map(drop)
                }
            })
        };
        let stored = if handle.is_slow_write(value.len()) { py.detach(store) } else { store() };
        stored.map_err(exception)
    }

    fn release(&mut self) {
        self.role = Role::Waiter;
    }
}

impl NativeFlight {
    fn handle(&self) -> PyResult<Arc<Handle>> {
        self.results.get().cache.get().handle_for(&self.key)
    }
}
