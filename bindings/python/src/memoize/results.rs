//! The stored results of one function. A hit is one call of [`Results::find`].

use std::cell::RefCell;
use std::hash::{DefaultHasher, Hasher};
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, SystemTime};

use pyo3::exceptions::PyException;
use pyo3::prelude::*;
use pyo3::types::{PyDict, PyTuple};
use pyo3::{IntoPyObjectExt, PyTraverseError, PyVisit};
use ringcache::{Entry, Expiry};

use super::{NativeKeys, Watches};
use crate::Object;
use crate::codec::Codec;
use crate::flight::NativeFlight;
use crate::item::Item;
use crate::methods::NativeCache;
use crate::seconds::{Seconds, duration, expiry};

/// Takes the place of a result. Its key is empty if the Python half must make that.
#[pyclass(frozen, get_all, module = "ringcache._native")]
pub struct Miss {
    key: Vec<u8>,
    /// The watches on what went into the key.
    inputs: Option<Py<Watches>>,
}

#[pymethods]
impl Miss {
    fn __traverse__(&self, visit: PyVisit<'_>) -> Result<(), PyTraverseError> {
        visit.call(&self.inputs)
    }
}

#[pyclass(frozen, module = "ringcache._native")]
pub struct Results {
    cache: Py<NativeCache>,
    codec: Py<Codec>,
    stale: Option<Duration>,
    hits: AtomicU64,
    misses: AtomicU64,
}

impl Results {
    /// A result is stale for the last stretch of its life in the cache.
    fn is_stale(&self, expires_at: Option<SystemTime>) -> bool {
        expires_at.zip(self.stale).is_some_and(|(end, stale)| {
            end.duration_since(SystemTime::now()).map_or(true, |left| left <= stale)
        })
    }

    /// Counts a hit, or gives `None` for a result that no longer decodes.
    fn serve<'py>(&self, py: Python<'py>, item: Item) -> PyResult<Option<Object<'py>>> {
        let result = unless_trouble(py, self.codec.get().decode(py, item))?;
        if result.is_some() {
            self.hits.fetch_add(1, Relaxed);
        }
        Ok(result)
    }
}

fn checksum(entry: &Entry<'_>) -> u64 {
    let mut hasher = DefaultHasher::new();
    hasher.write_u64(entry.metadata().stamp());
    hasher.write(entry.value());
    hasher.finish()
}

/// An interruption goes on to the caller, and any other error does not.
fn unless_trouble<T>(py: Python<'_>, outcome: PyResult<T>) -> PyResult<Option<T>> {
    match outcome {
        Err(error) if error.is_instance_of::<PyException>(py) => Ok(None),
        outcome => outcome.map(Some),
    }
}

#[pymethods]
impl Results {
    #[new]
    fn new(cache: Py<NativeCache>, codec: Py<Codec>, stale: Option<Seconds>) -> Self {
        Self { cache, codec, stale: duration(stale), hits: 0.into(), misses: 0.into() }
    }

    /// Returns the hits and the misses.
    fn counts(&self) -> (u64, u64) {
        (self.hits.load(Relaxed), self.misses.load(Relaxed))
    }

    fn count_miss(&self) {
        self.misses.fetch_add(1, Relaxed);
    }

    fn forget_counts(&self) {
        self.hits.store(0, Relaxed);
        self.misses.store(0, Relaxed);
    }

    /// Makes a call's key and gets its result, unless the function may have changed.
    #[pyo3(signature = (keys, positional, keywords, /))]
    fn find<'py>(
        &self,
        keys: Option<&Bound<'py, NativeKeys>>,
        positional: &Bound<'py, PyTuple>,
        keywords: &Bound<'py, PyDict>,
    ) -> PyResult<Object<'py>> {
        let py = positional.py();
        if let Some(keys) = keys.map(Bound::get)
            && keys.are_current(py)
            && let Some(key) = keys.key(positional, keywords)?
        {
            return self.get(&key, keys.inputs.bind(py));
        }
        Miss { key: Vec::new(), inputs: None }.into_bound_py_any(py)
    }

    /// A call's one counted get. It gives a `Miss` for anything but a fresh result, and leaves
    /// trouble for the call's flight to find.
    fn get<'py>(&self, key: &[u8], inputs: &Bound<'py, Watches>) -> PyResult<Object<'py>> {
        let py = inputs.py();
        let found = self.cache.get().handle_for(key).and_then(|it| it.get(py, key));
        if let Some(Some(item)) = unless_trouble(py, found)?
            && !self.is_stale(item.expires_at())
            && let Some(result) = self.serve(py, item)?
        {
            return Ok(result);
        }
        Miss { key: key.to_vec(), inputs: Some(inputs.clone().unbind()) }.into_bound_py_any(py)
    }

    /// Returns the result, which is stale only if another is refreshing it. Otherwise it returns
    /// `missing`, and may have claimed the key. With `is_refresh` no stored result will do.
    fn poll<'py>(
        &self,
        flight: &mut NativeFlight,
        is_refresh: bool,
        missing: Object<'py>,
    ) -> PyResult<Object<'py>> {
        let (py, stale) = (missing.py(), RefCell::new(None));
        loop {
            let rejected = flight.rejected;
            let polled = flight.poll_for(py, |entry| {
                if is_refresh || rejected.is_some_and(|it| it == checksum(entry)) {
                    return true;
                }
                let is_stale = self.is_stale(entry.metadata().expiry());
                *stale.borrow_mut() = is_stale.then(|| Item::from(entry.clone()));
                is_stale
            });
            if let Ok(Some(entry)) = polled {
                flight.rejected = Some(checksum(&entry));
                match self.serve(py, entry.into())? {
                    Some(result) => return Ok(result),
                    None => continue,
                }
            }
            let stale = stale.take().filter(|_| !flight.is_claimed());
            return match stale.map(|item| self.serve(py, item)).transpose()?.flatten() {
                Some(result) => Ok(result),
                None => polled.map(|_| missing),
            };
        }
    }

    /// Stores the result if the key is claimed, and returns whether it did.
    fn land(
        &self,
        flight: &mut NativeFlight,
        result: &Object<'_>,
        expire: Option<Seconds>,
    ) -> PyResult<bool> {
        let expiry = match (expiry(expire), self.stale) {
            (Expiry::After(fresh), Some(stale)) => fresh.checked_add(stale).into(),
            (expiry, _) => expiry,
        };
        flight.store(self.codec.get(), result, expiry)
    }

    fn __traverse__(&self, visit: PyVisit<'_>) -> Result<(), PyTraverseError> {
        visit.call(&self.codec)?;
        visit.call(&self.cache)
    }
}
