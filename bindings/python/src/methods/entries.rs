//! Reading and writing entries.

use pyo3::exceptions::{PyKeyError, PyTypeError};
use pyo3::intern;
use pyo3::prelude::*;
use pyo3::types::{PyBytes, PyDict, PyList, PyString, PyTuple};
use ringcache::Value;

use super::NativeCache;
use crate::Object;
use crate::codec::{self, key_bytes};
use crate::interpreter::call;
use crate::item::Item;
use crate::seconds::{Seconds, expiry, unix_time};
use crate::stream::{self, Reader};
use crate::walk::{self, Items, Keys};

type This<'py> = Bound<'py, NativeCache>;

#[inline]
fn find<'py>(this: &This<'py>, key: &Object<'py>) -> PyResult<Option<Object<'py>>> {
    let item = NativeCache::handle(this)?.get(key.py(), &key_bytes(key)?)?;
    item.map(|item| NativeCache::codec(this)?.decode(key.py(), item)).transpose()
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
        this: &Bound<'py, Self>,
        key: &Object<'py>,
        default: Option<Object<'py>>,
    ) -> PyResult<Option<Object<'py>>> {
        Ok(find(this, key)?.or(default))
    }

    /// Store a value, for `expire` seconds if that is given, and return True.
    #[pyo3(signature = (key, value, expire=None))]
    fn set(
        this: &Bound<'_, Self>,
        key: &Object<'_>,
        value: &Object<'_>,
        expire: Option<Seconds>,
    ) -> PyResult<bool> {
        let value = Self::codec(this)?.encode(value, expiry(expire))?;
        Self::handle(this)?.put(key.py(), &key_bytes(key)?, value).map(|()| true)
    }

    /// Store a value unless the key has one, and return whether it was stored.
    #[pyo3(signature = (key, value, expire=None))]
    fn add(
        this: &Bound<'_, Self>,
        key: &Object<'_>,
        value: &Object<'_>,
        expire: Option<Seconds>,
    ) -> PyResult<bool> {
        let value = Self::codec(this)?.encode(value, expiry(expire))?;
        Self::handle(this)?.add(key.py(), &key_bytes(key)?, value)
    }

    /// Remove the key, and return whether it had a value.
    fn delete(this: &Bound<'_, Self>, key: &Object<'_>) -> PyResult<bool> {
        Self::handle(this)?.remove(key.py(), &key_bytes(key)?)
    }

    /// Remove the key and return its value, or `default`. Only one caller gets a given value.
    #[pyo3(signature = (key, default=None))]
    fn pop<'py>(
        this: &Bound<'py, Self>,
        key: &Object<'py>,
        default: Option<Object<'py>>,
    ) -> PyResult<Option<Object<'py>>> {
        Self::handle(this)?.atomically(key.py(), || {
            let value = find(this, key)?;
            Self::delete(this, key).map(|_| value.or(default))
        })
    }

    /// Make the key expire in `expire` seconds, or never. Return whether it had a value.
    #[pyo3(signature = (key, expire=None))]
    fn touch(this: &Bound<'_, Self>, key: &Object<'_>, expire: Option<Seconds>) -> PyResult<bool> {
        Self::handle(this)?.touch(key.py(), &key_bytes(key)?, expiry(expire))
    }

    /// Return when the key expires, as `time.time` counts, or None if it never does.
    ///
    /// A missing key raises KeyError.
    fn expiry(this: &Bound<'_, Self>, key: &Object<'_>) -> PyResult<Option<f64>> {
        let found = Self::handle(this)?.expiry(key.py(), &key_bytes(key)?)?;
        Ok(found.ok_or_else(|| missing(key))?.map(unix_time))
    }

    /// Add `delta` to a 64-bit counter, atomically, and return the sum.
    ///
    /// A missing key starts from `default` and lasts for `expire` seconds, or raises KeyError if
    /// `default` is None. An existing one keeps its expiry and its type.
    #[pyo3(signature = (key, delta=1, default=Some(0), *, expire=None))]
    #[pyo3(text_signature = "($self, key, delta=1, default=0, *, expire=None)")]
    fn incr(
        this: &Bound<'_, Self>,
        key: &Object<'_>,
        delta: i64,
        default: Option<i64>,
        expire: Option<Seconds>,
    ) -> PyResult<i64> {
        let (py, handle, name) = (key.py(), Self::handle(this)?, key_bytes(key)?);
        handle.atomically(py, || {
            let fresh = || default.map(|start| codec::counter(start, expiry(expire)));
            let current = handle.get(py, &name)?.or_else(fresh);
            let (sum, item) = codec::add_to(&current.ok_or_else(|| missing(key))?, delta)?;
            handle.put(py, &name, item.into()).map(|()| sum)
        })
    }

    /// Return a dict of those keys that have a value. Each get is atomic, but not the batch.
    fn get_many<'py>(this: &Bound<'py, Self>, keys: &Object<'py>) -> PyResult<Object<'py>> {
        if keys.is_instance_of::<PyString>() || keys.is_instance_of::<PyBytes>() {
            return Err(PyTypeError::new_err("get_many takes several keys; for one, use get"));
        }
        let found = PyList::empty(keys.py());
        for key in to_list(keys)? {
            if let Some(value) = find(this, &key)? {
                found.append((key, value))?;
            }
        }
        call(&keys.py().get_type::<PyDict>(), (found,))
    }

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
        let mut writes = Vec::new();
        for pair in to_list(&pairs)? {
            let (key, value): (Object<'_>, Object<'_>) = pair.extract()?;
            let item = Self::codec(this)?.encode(&value, expiry(expire))?.into_item();
            writes.push((key_bytes(&key)?.into_owned(), Some(item)));
        }
        Self::handle(this)?.put_all(py, writes)
    }

    /// Remove the keys that start with a str or bytes, and count them. It walks the whole cache.
    fn remove_prefix(this: &Bound<'_, Self>, prefix: &Object<'_>) -> PyResult<u64> {
        if !prefix.is_instance_of::<PyString>() && !prefix.is_instance_of::<PyBytes>() {
            return Err(PyTypeError::new_err("a prefix must be str or bytes"));
        }
        let prefix = key_bytes(prefix)?;
        Self::handle(this)?.remove_where(this.py(), |key| key.starts_with(&prefix))
    }

    /// Store what a binary file holds from its position on, without holding that in memory.
    #[pyo3(signature = (key, file, expire=None))]
    fn set_from(
        this: &Bound<'_, Self>,
        key: &Object<'_>,
        file: &Object<'_>,
        expire: Option<Seconds>,
    ) -> PyResult<()> {
        let (py, handle, key) = (key.py(), Self::handle(this)?, key_bytes(key)?);
        let (spooled, expiry) = (stream::spool(&handle, &file.getattr("read")?)?, expiry(expire));
        if handle.is_in_transaction(py)? {
            let item = Item { bytes: spooled.as_ref().to_vec(), stamp: codec::BYTES, expiry };
            return handle.put(py, &key, item.into());
        }
        handle.slow(py, |cache| cache.put(&key, Value::new(&spooled).expiry(expiry)))
    }

    /// With `is_use`, it counts as a get.
    #[pyo3(signature = (key, is_use, /))]
    fn _find(this: &Bound<'_, Self>, key: &Object<'_>, is_use: bool) -> PyResult<Option<Reader>> {
        Reader::find(key.py(), &*Self::handle(this)?, &key_bytes(key)?, is_use)
    }

    /// Removes the keys that are `prefix` and then so many more bytes.
    fn _forget(this: &Bound<'_, Self>, prefix: &[u8], more: usize) -> PyResult<u64> {
        let is_chosen = |key: &[u8]| key.strip_prefix(prefix).is_some_and(|it| it.len() == more);
        Self::handle(this)?.remove_where(this.py(), is_chosen)
    }

    fn _items(this: &Bound<'_, Self>) -> PyResult<Items> {
        Items::of(this.clone(), &*Self::handle(this)?)
    }

    fn __getitem__<'py>(this: &Bound<'py, Self>, key: &Object<'py>) -> PyResult<Object<'py>> {
        find(this, key)?.ok_or_else(|| missing(key))
    }

    fn __setitem__(this: &Bound<'_, Self>, key: &Object<'_>, value: &Object<'_>) -> PyResult<()> {
        Self::set(this, key, value, None).map(drop)
    }

    fn __delitem__(this: &Bound<'_, Self>, key: &Object<'_>) -> PyResult<()> {
        Self::delete(this, key)?.then_some(()).ok_or_else(|| missing(key))
    }

    fn __contains__(this: &Bound<'_, Self>, key: &Object<'_>) -> PyResult<bool> {
        Self::handle(this)?.contains(key.py(), &key_bytes(key)?)
    }

    fn __len__(this: &Bound<'_, Self>) -> PyResult<usize> {
        Self::handle(this)?.len(this.py()).map(|len| len as usize)
    }

    fn __iter__(this: &Bound<'_, Self>) -> PyResult<Keys> {
        Ok(Keys(walk::keys(this.py(), &*Self::handle(this)?)?.into()))
    }
}
