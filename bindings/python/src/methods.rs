//! The classes that Python sees. Doc comments here are their docstrings.

use std::path::PathBuf;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use pyo3::exceptions::{PyKeyError, PyTypeError, PyValueError};
use pyo3::prelude::*;
use pyo3::types::{PyBytes, PyDict, PyString};
use pyo3::{PyTraverseError, PyVisit, intern};
use ringcache::{Cache, Residence};

use crate::codec::{self, Codec, expiry, key_bytes};
use crate::error::exception;
use crate::handle::Handle;
use crate::wait::Patience;
use crate::walk::{Items, Keys};
use crate::{flight, stats};

type Object<'py> = Bound<'py, PyAny>;

/// The part of `ringcache.Cache` that is written in Rust.
#[pyclass(frozen, subclass, mapping, module = "ringcache._native")]
pub struct NativeCache {
    /// Each call takes a reference, so closing never unmaps the file under another thread.
    handle: Mutex<Option<Arc<Handle>>>,
    pub codec: Codec,
}

impl NativeCache {
    fn slot(&self) -> MutexGuard<'_, Option<Arc<Handle>>> {
        self.handle.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn handle(&self) -> PyResult<Arc<Handle>> {
        self.slot().clone().ok_or_else(|| PyValueError::new_err("the cache is closed"))
    }

    fn find<'py>(&self, key: &Object<'py>) -> PyResult<Option<Object<'py>>> {
        let item = self.handle()?.get(key.py(), key_bytes(key)?)?;
        item.map(|item| self.codec.decode(key.py(), &item)).transpose()
    }
}

#[pymethods]
impl NativeCache {
    #[new]
    #[expect(clippy::too_many_arguments, reason = "they are the arguments of `ringcache.Cache`")]
    fn new(
        py: Python<'_>,
        path: PathBuf,
        capacity: Option<u64>,
        max_capacity: Option<u64>,
        policy: &str,
        max_entries: Option<u64>,
        mode: u32,
        sparse: bool,
        read_only: bool,
        residence: Option<&str>,
        allow_network_file_system: bool,
        timeout: Option<f64>,
        codec: Option<Py<PyAny>>,
    ) -> PyResult<Self> {
        let patience = Patience(codec::duration(timeout, "timeout")?);
        let residence = match residence {
            None => Residence::Auto,
            Some("memory") => Residence::Memory,
            Some("disk") => Residence::Disk,
            Some(other) => {
                let cause = format!("unknown residence `{other}`; use memory or disk");
                return Err(PyValueError::new_err(cause));
            }
        };
        let mut options = Cache::options()
            .residence(residence)
            .allow_network_file_system(allow_network_file_system)
            .policy(policy.parse().map_err(exception)?)
            .mode(mode)
            .sparse(sparse)
            .read_only(read_only)
            .lock_timeout(patience.slice());
        if let Some(bytes) = capacity {
            options = options.capacity(bytes);
        }
        if let Some(bytes) = max_capacity {
            options = options.max_capacity(bytes);
        }
        if let Some(entries) = max_entries {
            options = options.max_entries(entries);
        }
        let handle = Handle::new(patience.retry(py, || options.open_or_create(&path))?, patience);
        Ok(Self { handle: Mutex::new(Some(Arc::new(handle))), codec: Codec(codec) })
    }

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
    fn set(&self, key: &Object<'_>, value: &Object<'_>, expire: Option<f64>) -> PyResult<bool> {
        let item = self.codec.encode(value, expiry(expire)?)?;
        self.handle()?.put(key.py(), key_bytes(key)?, &item).map(|()| true)
    }

    /// Store a value unless the key has one, and return whether it was stored.
    #[pyo3(signature = (key, value, expire=None))]
    fn add(&self, key: &Object<'_>, value: &Object<'_>, expire: Option<f64>) -> PyResult<bool> {
        let item = self.codec.encode(value, expiry(expire)?)?;
        self.handle()?.add(key.py(), key_bytes(key)?, &item)
    }

    /// Remove the key, and return whether it had a value.
    fn delete(&self, key: &Object<'_>) -> PyResult<bool> {
        self.handle()?.remove(key.py(), key_bytes(key)?)
    }

    /// Remove the key and return its value, or `default`. Only one caller gets a given value.
    #[pyo3(signature = (key, default=None))]
    fn pop<'py>(
        &self,
        key: &Object<'py>,
        default: Option<Object<'py>>,
    ) -> PyResult<Option<Object<'py>>> {
        self.handle()?.atomically(key.py(), || {
            let value = self.find(key)?;
            self.delete(key).map(|_| value.or(default))
        })
    }

    /// Make the key expire in `expire` seconds, or never. Return whether it had a value.
    #[pyo3(signature = (key, expire=None))]
    fn touch(&self, key: &Object<'_>, expire: Option<f64>) -> PyResult<bool> {
        self.handle()?.touch(key.py(), key_bytes(key)?, expiry(expire)?)
    }

    /// Add `delta` to a 64-bit counter, atomically, and return the sum.
    ///
    /// A missing key starts from `default`, or raises KeyError if that is None. An existing one
    /// keeps its expiry and its type.
    #[pyo3(signature = (key, delta=1, default=Some(0)))]
    #[pyo3(text_signature = "($self, key, delta=1, default=0)")]
    fn incr(&self, key: &Object<'_>, delta: i64, default: Option<i64>) -> PyResult<i64> {
        let (py, handle, name) = (key.py(), self.handle()?, key_bytes(key)?);
        handle.atomically(py, || {
            let current = handle.get(py, name)?.or_else(|| default.map(codec::counter));
            let (sum, item) = codec::add_to(&current.ok_or_else(|| missing(key))?, delta)?;
            handle.put(py, name, &item).map(|()| sum)
        })
    }

    /// Return a dict of those keys that have a value. Each get is atomic, but not the batch.
    fn get_many<'py>(&self, keys: &Object<'py>) -> PyResult<Bound<'py, PyDict>> {
        if keys.is_instance_of::<PyString>() || keys.is_instance_of::<PyBytes>() {
            return Err(PyTypeError::new_err("get_many takes several keys; for one, use get"));
        }
        let found = PyDict::new(keys.py());
        for key in keys.try_iter()? {
            let key = key?;
            if let Some(value) = self.find(&key)? {
                found.set_item(key, value)?;
            }
        }
        Ok(found)
    }

    /// Store a mapping, or pairs of key and value, as one transaction.
    #[pyo3(signature = (items, expire=None))]
    fn set_many(&self, items: &Object<'_>, expire: Option<f64>) -> PyResult<()> {
        let (py, expiry) = (items.py(), expiry(expire)?);
        let pairs = match items.getattr_opt(intern!(py, "items"))? {
            Some(method) => method.call0()?,
            None => items.clone(),
        };
        let mut writes = Vec::new();
        for pair in pairs.try_iter()? {
            let (key, value): (Object<'_>, Object<'_>) = pair?.extract()?;
            let item = self.codec.encode(&value, expiry)?.into_owned();
            writes.push((key_bytes(&key)?.to_vec(), Some(item)));
        }
        self.handle()?.put_all(py, writes)
    }

    /// Return a context manager that makes this thread's calls on the cache one transaction.
    ///
    /// Other writers wait until the block ends. Its writes then appear together, or not at all if
    /// it raised. Blocks may be nested.
    fn transact(this: Bound<'_, Self>) -> PyResult<Transaction> {
        Ok(Transaction { handle: this.get().handle()?, cache: this.unbind() })
    }

    /// Remove every entry, as one step.
    fn clear(&self, py: Python<'_>) -> PyResult<()> {
        self.handle()?.slow(py, Cache::clear)
    }

    /// Return a dict of the cache's sizes and counts, for all processes together.
    fn stats<'py>(&self, py: Python<'py>) -> PyResult<Bound<'py, PyDict>> {
        stats::to_dict(py, &self.handle()?.quick(py, 0, Cache::stats)?)
    }

    /// Make every write so far, by any process, survive a power cut.
    fn sync(&self, py: Python<'_>) -> PyResult<()> {
        self.handle()?.slow(py, Cache::sync)
    }

    /// Move the entries to a file of another size. Every process follows.
    ///
    /// For a cache that grows, `capacity` is the size that it keeps at least.
    #[pyo3(signature = (capacity, max_entries=None))]
    fn resize(&self, py: Python<'_>, capacity: u64, max_entries: Option<u64>) -> PyResult<()> {
        self.handle()?.slow(py, |cache| cache.resize(capacity, max_entries))
    }

    /// Change the capacity up to which the cache grows, for every process.
    ///
    /// None fixes it at its present size. If the entries do not fit, the policy picks which stay.
    #[pyo3(signature = (max_capacity))]
    fn set_max_capacity(&self, py: Python<'_>, max_capacity: Option<u64>) -> PyResult<()> {
        self.handle()?.slow(py, |cache| cache.set_max_capacity(max_capacity))
    }

    /// Give back the disk that the entries of a growing or sparse cache do not need.
    fn shrink(&self, py: Python<'_>) -> PyResult<()> {
        self.handle()?.slow(py, Cache::shrink)
    }

    /// Let go of the file. Later calls raise ValueError, but closing again is harmless.
    fn close(&self) {
        self.slot().take();
    }

    fn _backup(&self, py: Python<'_>, path: PathBuf) -> PyResult<()> {
        self.handle()?.slow(py, |cache| cache.backup(&path))
    }

    fn _load(&self, key: &[u8], loader: &Object<'_>, expire: Option<f64>) -> PyResult<Py<PyAny>> {
        flight::load(&*self.handle()?, &self.codec, key, loader, expiry(expire)?)
    }

    fn _offer(&self, key: &[u8], value: &Object<'_>, expire: Option<f64>) -> PyResult<()> {
        let item = self.codec.encode(value, expiry(expire)?)?;
        self.handle()?.slow(value.py(), |cache| flight::offer(cache, key, &item))
    }

    fn _items(this: Bound<'_, Self>) -> PyResult<Items> {
        let entries = this.get().handle()?.quick(this.py(), 0, Cache::iter)?;
        Ok(Items { entries, cache: this.unbind() })
    }

    fn __getitem__<'py>(&self, key: &Object<'py>) -> PyResult<Object<'py>> {
        self.find(key)?.ok_or_else(|| missing(key))
    }

    fn __setitem__(&self, key: &Object<'_>, value: &Object<'_>) -> PyResult<()> {
        self.set(key, value, None).map(drop)
    }

    fn __delitem__(&self, key: &Object<'_>) -> PyResult<()> {
        self.delete(key)?.then_some(()).ok_or_else(|| missing(key))
    }

    fn __contains__(&self, key: &Object<'_>) -> PyResult<bool> {
        self.handle()?.contains(key.py(), key_bytes(key)?)
    }

    fn __len__(&self, py: Python<'_>) -> PyResult<usize> {
        self.handle()?.slow(py, Cache::len).map(|len| len as usize)
    }

    fn __iter__(&self, py: Python<'_>) -> PyResult<Keys> {
        self.handle()?.quick(py, 0, Cache::iter).map(Keys::new)
    }

    fn __traverse__(&self, visit: PyVisit<'_>) -> Result<(), PyTraverseError> {
        visit.call(&self.codec.0)
    }
}

fn missing(key: &Object<'_>) -> PyErr {
    PyKeyError::new_err(key.clone().unbind())
}

/// The context manager that `Cache.transact` returns.
// In Rust so that no KeyboardInterrupt can come between taking the lock and entering the block.
#[pyclass(frozen, module = "ringcache._native")]
pub struct Transaction {
    handle: Arc<Handle>,
    cache: Py<NativeCache>,
}

#[pymethods]
impl Transaction {
    fn __enter__(&self, py: Python<'_>) -> PyResult<Py<NativeCache>> {
        self.handle.begin(py).map(|()| self.cache.clone_ref(py))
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
