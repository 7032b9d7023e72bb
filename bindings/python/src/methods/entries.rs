//! Reading and writing entries.

use pyo3::exceptions::{PyKeyError, PyTypeError};
use pyo3::intern;
use pyo3::prelude::*;
use pyo3::types::{PyBytes, PyDict, PyList, PyString, PyTuple};
use ringcache::Value;

use super::{NativeCache, NativeFile};
use crate::Object;
use crate::codec::{self, key_bytes};
use crate::interpreter::call;
use crate::item::Item;
use crate::seconds::{Seconds, expiry, unix_time};
use crate::stream::{self, Reader};
use crate::walk::{Items, Keys};

impl NativeCache {
    #[inline]
    fn find<'py>(&self, key: &Object<'py>) -> PyResult<Option<Object<'py>>> {
        let (py, key) = (key.py(), key_bytes(key)?);
        let item = self.handle_for(&key)?.get(py, &key)?;
        item.map(|item| self.codec()?.decode(py, item)).transpose()
    }

    fn remove_where(
        &self,
        py: Python<'_>,
        is_chosen: impl Fn(&[u8]) -> bool + Sync,
    ) -> PyResult<u64> {
        self.handles()?.iter().map(|handle| handle.remove_where(py, &is_chosen)).sum()
    }
}

fn missing(key: &Object<'_>) -> PyErr {
    PyKeyError::new_err((key.clone().unbind(),))
}

/// A generator must not run beneath a plain iteration from Rust.
fn to_list<'py>(iterable: &Object<'py>) -> PyResult<Bound<'py, PyList>> {
    Ok(call(&iterable.py().get_type::<PyList>(), (iterable,))?.cast_into()?)
}

#[pymethods]
impl NativeCache {
    /// Return the key's value, or `default` if it has none. It never waits for a writer.
    #[pyo3(signature = (key, default=None))]
    fn get<'py>(
        &self,
        key: &Object<'py>,
        default: Option<Object<'py>>,
    ) -> PyResult<Option<Object<'py>>> {
        Ok(self.find(key)?.or(default))
    }

    /// Store a value, for `expire` seconds if that is given, and return True.
    #[pyo3(signature = (key, value, expire=None))]
    fn set(&self, key: &Object<'_>, value: &Object<'_>, expire: Option<Seconds>) -> PyResult<bool> {
        let (py, key) = (key.py(), key_bytes(key)?);
        let handle = self.handle_for(&key)?;
        let value = handle.encode(self.codec()?, value, expiry(expire))?;
        handle.put(py, &key, value).map(|()| true)
    }

    /// Store a value unless the key has one, and return whether it was stored.
    #[pyo3(signature = (key, value, expire=None))]
    fn add(&self, key: &Object<'_>, value: &Object<'_>, expire: Option<Seconds>) -> PyResult<bool> {
        let (py, key) = (key.py(), key_bytes(key)?);
        let handle = self.handle_for(&key)?;
        let value = handle.encode(self.codec()?, value, expiry(expire))?;
        handle.add(py, &key, value)
    }

    /// Remove the key, and return whether it had a value.
    fn delete(&self, key: &Object<'_>) -> PyResult<bool> {
        let (py, key) = (key.py(), key_bytes(key)?);
        self.handle_for(&key)?.remove(py, &key)
    }

    /// Remove the key and return its value, or `default`. Only one caller gets a given value.
    #[pyo3(signature = (key, default=None))]
    fn pop<'py>(
        &self,
        key: &Object<'py>,
        default: Option<Object<'py>>,
    ) -> PyResult<Option<Object<'py>>> {
        let (py, name) = (key.py(), key_bytes(key)?);
        let handle = self.handle_for(&name)?;
        handle.atomically(py, || {
            let value = self.find(key)?;
            handle.remove(py, &name).map(|_| value.or(default))
        })
    }

    /// Make the key expire in `expire` seconds, or never. Return whether it had a value.
    #[pyo3(signature = (key, expire=None))]
    fn touch(&self, key: &Object<'_>, expire: Option<Seconds>) -> PyResult<bool> {
        let (py, key) = (key.py(), key_bytes(key)?);
        self.handle_for(&key)?.touch(py, &key, expiry(expire))
    }

    /// Return when the key expires, as `time.time` counts, or None if it never does.
    ///
    /// A missing key raises KeyError.
    fn expiry(&self, key: &Object<'_>) -> PyResult<Option<f64>> {
        let (py, name) = (key.py(), key_bytes(key)?);
        let found = self.handle_for(&name)?.expiry(py, &name)?;
        Ok(found.ok_or_else(|| missing(key))?.map(unix_time))
    }

    /// Add `delta` to a 64-bit counter, atomically, and return the sum.
    ///
    /// A missing key starts from `default` and lasts for `expire` seconds, or raises KeyError if
    /// `default` is None. An existing one keeps its expiry and its type.
    #[pyo3(signature = (key, delta=1, default=Some(0), *, expire=None))]
    #[pyo3(text_signature = "($self, key, delta=1, default=0, *, expire=None)")]
    fn incr(
        &self,
        key: &Object<'_>,
        delta: i64,
        default: Option<i64>,
        expire: Option<Seconds>,
    ) -> PyResult<i64> {
        let (py, name) = (key.py(), key_bytes(key)?);
        let handle = self.handle_for(&name)?;
        handle.atomically(py, || {
            let fresh = || default.map(|start| codec::counter(start, expiry(expire)));
            let current = handle.get(py, &name)?.or_else(fresh);
            let (sum, item) = codec::add_to(&current.ok_or_else(|| missing(key))?, delta)?;
            handle.put(py, &name, item.into()).map(|()| sum)
        })
    }

    /// Return a dict of those keys that have a value. Each get is atomic, but not the batch.
    fn get_many<'py>(&self, keys: &Object<'py>) -> PyResult<Object<'py>> {
        if keys.is_instance_of::<PyString>() || keys.is_instance_of::<PyBytes>() {
            return Err(PyTypeError::new_err("get_many takes several keys; for one, use get"));
        }
        let found = PyList::empty(keys.py());
        for key in to_list(keys)? {
            if let Some(value) = self.find(&key)? {
                found.append((key, value))?;
            }
        }
        call(&keys.py().get_type::<PyDict>(), (found,))
    }

    /// Remove the keys that start with a str or bytes, and count them. It walks the cache.
    fn remove_prefix(&self, prefix: &Object<'_>) -> PyResult<u64> {
        if !prefix.is_instance_of::<PyString>() && !prefix.is_instance_of::<PyBytes>() {
            return Err(PyTypeError::new_err("a prefix must be str or bytes"));
        }
        let (py, prefix) = (prefix.py(), key_bytes(prefix)?);
        self.remove_where(py, |key| key.starts_with(&prefix))
    }

    /// Store what a binary file holds from its position on, without holding that in memory.
    #[pyo3(signature = (key, file, expire=None))]
    fn set_from(
        &self,
        key: &Object<'_>,
        file: &Object<'_>,
        expire: Option<Seconds>,
    ) -> PyResult<()> {
        let (py, key) = (key.py(), key_bytes(key)?);
        let handle = self.handle_for(&key)?;
        let (spooled, expiry) = (stream::spool(&handle, &file.getattr("read")?)?, expiry(expire));
        if handle.is_in_transaction(py)? {
            let item = Item { bytes: spooled.as_ref().to_vec(), stamp: codec::BYTES, expiry };
            return handle.put(py, &key, item.into());
        }
        handle.slow(py, |cache| cache.put(&key, Value::new(&spooled).expiry(expiry)))
    }

    /// With `is_use`, it counts as a get.
    #[pyo3(signature = (key, is_use, /))]
    fn _find(&self, key: &Object<'_>, is_use: bool) -> PyResult<Option<Reader>> {
        let (py, key) = (key.py(), key_bytes(key)?);
        Reader::find(py, &*self.handle_for(&key)?, &key, is_use)
    }

    /// Removes the keys that are `prefix` and then so many more bytes.
    fn _forget(&self, py: Python<'_>, prefix: &[u8], more: usize) -> PyResult<u64> {
        let is_chosen = |key: &[u8]| key.strip_prefix(prefix).is_some_and(|it| it.len() == more);
        self.remove_where(py, is_chosen)
    }

    fn _items(this: Bound<'_, Self>) -> PyResult<Items> {
        Items::of(this)
    }

    fn __getitem__<'py>(&self, key: &Object<'py>) -> PyResult<Object<'py>> {
        self.find(key)?.ok_or_else(|| missing(key))
    }

    fn __setitem__(&self, key: &Object<'_>, value: &Object<'_>) -> PyResult<()> {
        self.set(key, value, None).map(drop)
    }

    fn __delitem__(&self, key: &Object<'_>) -> PyResult<()> {
        if self.delete(key)? { Ok(()) } else { Err(missing(key)) }
    }

    fn __contains__(&self, key: &Object<'_>) -> PyResult<bool> {
        let (py, key) = (key.py(), key_bytes(key)?);
        self.handle_for(&key)?.contains(py, &key)
    }

    fn __len__(&self, py: Python<'_>) -> PyResult<usize> {
        self.handles()?.iter().map(|handle| Ok(handle.len(py)? as usize)).sum()
    }

    fn __iter__(&self, py: Python<'_>) -> PyResult<Keys> {
        Keys::of(py, self)
    }
}

#[pymethods]
impl NativeFile {
    /// Store a mapping, or pairs of key and value, as one transaction.
    #[pyo3(signature = (items, expire=None))]
    fn set_many(
        this: &Bound<'_, Self>,
        items: &Object<'_>,
        expire: Option<Seconds>,
    ) -> PyResult<()> {
        let py = items.py();
        let pairs = match items.getattr_opt(intern!(py, "items"))? {
            Some(method) => call(&method, PyTuple::empty(py))?,
            None => items.clone(),
        };
        let (handle, codec) = (Self::handle(this)?, this.as_super().get().codec()?);
        let mut writes = Vec::new();
        for pair in to_list(&pairs)? {
            let (key, value): (Object<'_>, Object<'_>) = pair.extract()?;
            let item = handle.encode(codec, &value, expiry(expire))?.into_item();
            writes.push((key_bytes(&key)?.into_owned(), Some(item)));
        }
        handle.put_all(py, writes)
    }
}
