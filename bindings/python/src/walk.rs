//! Python iterators over a cache. Neither holds a lock, or counts as a use of an entry.
//!
//! Inside a transaction they give what the cache will hold, as of the start of the iteration.

use std::collections::HashSet;
use std::sync::{Mutex, PoisonError};

use pyo3::prelude::*;
use pyo3::sync::MutexExt;
use pyo3::{PyTraverseError, PyVisit};
use ringcache::{Cache, Iter, Result};

use crate::Object;
use crate::codec::key_object;
use crate::error::exception;
use crate::handle::Handle;
use crate::item::Item;
use crate::methods::NativeCache;

type Walk<T> = Box<dyn Iterator<Item = Result<T>> + Send>;

/// The file's entries, as `read` gives them, and then those that the caller has staged.
fn walk<T: Send + 'static, I: Iterator<Item = Result<(Vec<u8>, T)>> + Send + 'static>(
    py: Python<'_>,
    handle: &Handle,
    read: impl FnOnce(Iter) -> I,
    copy: impl Fn(&Item) -> T,
) -> PyResult<Walk<(Vec<u8>, T)>> {
    let stored = read(handle.quick(py, Cache::iter)?);
    let staged = handle.in_transaction(py, |open| {
        Vec::from_iter(open.staged.outcome().map(|(key, item)| (key.to_vec(), item.map(&copy))))
    })?;
    let Some(staged) = staged else { return Ok(Box::new(stored)) };
    let written: HashSet<_> = staged.iter().map(|(key, _)| key.clone()).collect();
    let stored = stored.filter(move |it| !it.as_ref().is_ok_and(|(key, _)| written.contains(key)));
    Ok(Box::new(stored.chain(staged.into_iter().filter_map(|(key, it)| Some(Ok((key, it?)))))))
}

pub fn keys(py: Python<'_>, handle: &Handle) -> PyResult<Walk<Vec<u8>>> {
    let read = |entries: Iter| entries.keys().map(|found| found.map(|(key, _)| (key, ())));
    Ok(Box::new(walk(py, handle, read, |_| ())?.map(|found| found.map(|(key, ())| key))))
}

pub fn stamps(py: Python<'_>, handle: &Handle) -> PyResult<Walk<(Vec<u8>, u64)>> {
    let read = |entries: Iter| entries.keys().map(|found| found.map(|(key, it)| (key, it.stamp())));
    walk(py, handle, read, |item| item.stamp)
}

/// One file's walk after another's.
fn chained<T: 'static>(
    cache: &NativeCache,
    walk_file: impl Fn(&Handle) -> PyResult<Walk<T>>,
) -> PyResult<Mutex<Walk<T>>> {
    let walks = cache.handles()?.iter().map(|it| walk_file(it)).collect::<PyResult<Vec<_>>>()?;
    Ok(Mutex::new(Box::new(walks.into_iter().flatten())))
}

fn next<T>(py: Python<'_>, walk: &Mutex<Walk<T>>) -> PyResult<Option<T>> {
    let next = walk.lock_py_attached(py).unwrap_or_else(PoisonError::into_inner).next();
    next.transpose().map_err(exception)
}

#[pyclass(frozen, module = "ringcache._native")]
pub struct Keys(Mutex<Walk<Vec<u8>>>);

impl Keys {
    pub fn of(py: Python<'_>, cache: &NativeCache) -> PyResult<Self> {
        chained(cache, |handle| keys(py, handle)).map(Self)
    }
}

#[pymethods]
impl Keys {
    fn __iter__(this: Bound<'_, Self>) -> Bound<'_, Self> {
        this
    }

    fn __next__<'py>(&self, py: Python<'py>) -> PyResult<Option<Object<'py>>> {
        Ok(next(py, &self.0)?.map(|key| key_object(py, &key)))
    }
}

#[pyclass(frozen, module = "ringcache._native")]
pub struct Items {
    entries: Mutex<Walk<(Vec<u8>, Item)>>,
    cache: Py<NativeCache>,
}

impl Items {
    pub fn of(cache: Bound<'_, NativeCache>) -> PyResult<Self> {
        let read = |entries: Iter| entries.map(|it| it.map(|it| (it.key().to_vec(), it.into())));
        let entries = chained(cache.get(), |handle| walk(cache.py(), handle, read, Item::clone))?;
        Ok(Self { entries, cache: cache.unbind() })
    }
}

#[pymethods]
impl Items {
    fn __iter__(this: Bound<'_, Self>) -> Bound<'_, Self> {
        this
    }

    fn __next__<'py>(&self, py: Python<'py>) -> PyResult<Option<(Object<'py>, Object<'py>)>> {
        let Some((key, item)) = next(py, &self.entries)? else { return Ok(None) };
        Ok(Some((key_object(py, &key), self.cache.get().codec()?.decode(py, item)?)))
    }

    fn __traverse__(&self, visit: PyVisit<'_>) -> Result<(), PyTraverseError> {
        visit.call(&self.cache)
    }
}
