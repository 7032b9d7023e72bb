//! Python iterators over a cache. Neither holds a lock, or counts as a use of an entry.

use std::sync::Mutex;

use pyo3::prelude::*;
use ringcache::{Iter, Result};

use crate::codec::key_object;
use crate::error::exception;
use crate::methods::NativeCache;

type Object<'py> = Bound<'py, PyAny>;

/// The mutex is never locked: it only makes the iterator `Sync`, as a Python class must be.
#[pyclass(module = "ringcache._native")]
pub struct Keys(Mutex<Box<dyn Iterator<Item = Result<Vec<u8>>> + Send>>);

impl Keys {
    pub fn new(entries: Iter) -> Self {
        Self(Mutex::new(Box::new(entries.keys().map(|found| found.map(|(key, _)| key)))))
    }
}

#[pymethods]
impl Keys {
    fn __iter__(this: Bound<'_, Self>) -> Bound<'_, Self> {
        this
    }

    fn __next__<'py>(&mut self, py: Python<'py>) -> PyResult<Option<Object<'py>>> {
        let key = self.0.get_mut().ok().and_then(Iterator::next).transpose().map_err(exception)?;
        Ok(key.map(|key| key_object(py, &key)))
    }
}

#[pyclass(module = "ringcache._native")]
pub struct Items {
    pub entries: Iter,
    pub cache: Py<NativeCache>,
}

#[pymethods]
impl Items {
    fn __iter__(this: Bound<'_, Self>) -> Bound<'_, Self> {
        this
    }

    fn __next__<'py>(&mut self, py: Python<'py>) -> PyResult<Option<(Object<'py>, Object<'py>)>> {
        let Some(entry) = self.entries.next().transpose().map_err(exception)? else {
            return Ok(None);
        };
        let key = key_object(py, entry.key());
        Ok(Some((key, self.cache.get().codec.decode(py, &entry.into())?)))
    }
}
