//! The classes that Python sees, a group of their methods in each file. Doc comments on those are
//! their docstrings.

mod block;
mod entries;
mod ordered;
mod shards;
mod upkeep;

use std::path::PathBuf;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use arc_swap::ArcSwapOption;
pub use block::NativeTransaction;
use pyo3::exceptions::{PyRuntimeError, PyValueError};
use pyo3::prelude::*;
use pyo3::types::{PyDict, PyTuple};
use pyo3::{PyTraverseError, PyVisit};
use ringcache::{Autosync, Cache, Options, Reshape, Residence, Shards};
pub use shards::route;

use crate::codec::Codec;
use crate::error::exception;
use crate::handle::Handle;
use crate::seconds::{Seconds, duration};
use crate::wait::Patience;

/// One cache file or several shards, with the calls that `Cache` and `Shards` both have.
#[pyclass(frozen, subclass, mapping, module = "ringcache._native")]
#[derive(Default)]
pub struct NativeCache(OnceLock<Opened>);

/// Exactly one cache file, with the calls that `Cache` has and `Shards` lacks.
#[pyclass(frozen, subclass, mapping, extends = NativeCache, module = "ringcache._native")]
pub struct NativeFile;

struct Opened {
    /// One for each file. `Shards` and the `Cache` of a shard have the same slot, so that a
    /// transaction or a `close` holds for both.
    slots: Vec<Arc<Slot>>,
    codec: Py<Codec>,
}

/// A file's handle, until the file is closed. Each call takes a reference, so closing never unmaps
/// the file under another thread. It has no lock, which a fork could catch held.
struct Slot(ArcSwapOption<Handle>);

/// The options of `ringcache.Cache`, but for its codec.
#[derive(FromPyObject)]
#[pyo3(from_item_all)]
pub struct Settings {
    capacity: Option<u64>,
    max_capacity: Option<u64>,
    policy: Option<String>,
    reshape: String,
    max_entries: Option<u64>,
    mode: u32,
    sparse: bool,
    read_only: bool,
    residence: Option<String>,
    allow_network_file_system: bool,
    timeout: Option<Seconds>,
    has_timeout: bool,
    autosync: Option<Seconds>,
    autosync_writes: Option<u64>,
}

impl Settings {
    fn options(&self) -> PyResult<Options> {
        let residence = match self.residence.as_deref() {
            None => Residence::Auto,
            Some("memory") => Residence::Memory,
            Some("disk") => Residence::Disk,
            Some(other) => {
                let cause = format!("unknown residence `{other}`; use memory or disk");
                return Err(PyValueError::new_err(cause));
            }
        };
        let reshape = match &*self.reshape {
            "named" => Reshape::Named,
            "all" => Reshape::All,
            "never" => Reshape::Never,
            other => {
                let cause = format!("unknown reshape `{other}`; use named, all or never");
                return Err(PyValueError::new_err(cause));
            }
        };
        let autosync = match (duration(self.autosync), self.autosync_writes) {
            (None, None) => Autosync::Off,
            (Some(Duration::ZERO), _) | (_, Some(0 | 1)) => Autosync::EveryWrite,
            (interval, writes) => Autosync::After {
                writes: writes.unwrap_or(u64::MAX),
                interval: interval.unwrap_or(Duration::MAX),
            },
        };
        let mut options = Cache::options()
            .residence(residence)
            .autosync(autosync)
            .allow_network_file_system(self.allow_network_file_system)
            .reshape(reshape)
            .mode(self.mode)
            .sparse(self.sparse)
            .read_only(self.read_only);
        if let Some(policy) = &self.policy {
            options = options.policy(policy.parse().map_err(exception)?);
        }
        if let Some(bytes) = self.capacity {
            options = options.capacity(bytes);
        }
        if let Some(bytes) = self.max_capacity {
            options = options.max_capacity(bytes);
        }
        if let Some(entries) = self.max_entries {
            options = options.max_entries(entries);
        }
        Ok(options)
    }

    fn writes_may_sync(&self) -> bool {
        duration(self.autosync) == Some(Duration::ZERO) || self.autosync_writes.is_some()
    }
}

impl Slot {
    #[inline]
    fn handle(&self) -> PyResult<Arc<Handle>> {
        self.0.load_full().ok_or_else(|| PyValueError::new_err("the cache is closed"))
    }
}

impl NativeCache {
    #[inline]
    fn opened(&self) -> PyResult<&Opened> {
        self.0.get().ok_or_else(|| {
            PyValueError::new_err("the cache is not open; give `super().__init__` its path")
        })
    }

    fn set_opened(&self, opened: Opened) -> PyResult<()> {
        self.0.set(opened).map_err(|_| PyRuntimeError::new_err("the cache is already open"))
    }

    #[inline]
    pub fn codec(&self) -> PyResult<&Codec> {
        Ok(self.opened()?.codec.get())
    }

    /// The handle of the file that has the key.
    #[inline]
    pub fn handle_for(&self, key: &[u8]) -> PyResult<Arc<Handle>> {
        match &*self.opened()?.slots {
            [only] => only.handle(),
            shards => shards[Shards::route(key, shards.len())].handle(),
        }
    }

    /// The handle of each file. There is at least one.
    pub fn handles(&self) -> PyResult<Vec<Arc<Handle>>> {
        self.opened()?.slots.iter().map(|slot| slot.handle()).collect()
    }
}

#[pymethods]
impl NativeCache {
    #[new]
    #[pyo3(signature = (*_arguments, **_keywords))]
    fn new(_arguments: &Bound<'_, PyTuple>, _keywords: Option<&Bound<'_, PyDict>>) -> Self {
        Self::default()
    }

    /// Opens one file or, with a `count`, a directory of shards.
    fn _open(
        &self,
        py: Python<'_>,
        path: PathBuf,
        count: Option<usize>,
        settings: Settings,
        codec: Py<Codec>,
    ) -> PyResult<()> {
        let options = settings.options()?;
        let patience =
            Patience { for_locks: duration(settings.timeout), is_given: settings.has_timeout };
        let caches = patience.retry(py, |slice| {
            let options = options.clone().lock_timeout(slice);
            match count {
                None => Ok(vec![options.open_or_create(&path)?]),
                Some(count) => Ok(options.open_or_create_shards(&path, count)?.caches().to_vec()),
            }
        })?;
        let slot_for = |cache: &Cache| {
            let handle = Handle::new(cache, patience, settings.writes_may_sync());
            Arc::new(Slot(ArcSwapOption::from_pointee(handle)))
        };
        self.set_opened(Opened { slots: caches.iter().map(slot_for).collect(), codec })
    }

    /// Let go of the file or files. Later calls raise ValueError, but closing again is harmless.
    ///
    /// It first makes any sync that `autosync` owes. If that fails it raises, and is closed too.
    fn close(&self, py: Python<'_>) -> PyResult<()> {
        let slots = self.0.get().map_or(&[][..], |opened| &opened.slots);
        let handles = Vec::from_iter(slots.iter().filter_map(|slot| slot.0.swap(None)));
        let close = |handle: &Arc<Handle>| handle.slow(py, |cache| cache.clone().close());
        let closed = Vec::from_iter(handles.iter().map(close));
        py.detach(|| drop(handles));
        closed.into_iter().collect()
    }

    fn __traverse__(&self, visit: PyVisit<'_>) -> Result<(), PyTraverseError> {
        visit.call(self.0.get().map(|opened| &opened.codec))
    }
}

impl NativeFile {
    #[inline]
    pub fn handle(this: &Bound<'_, Self>) -> PyResult<Arc<Handle>> {
        this.as_super().get().opened()?.slots[0].handle()
    }
}

#[pymethods]
impl NativeFile {
    #[new]
    #[pyo3(signature = (*_arguments, **_keywords))]
    fn new(
        _arguments: &Bound<'_, PyTuple>,
        _keywords: Option<&Bound<'_, PyDict>>,
    ) -> PyClassInitializer<Self> {
        PyClassInitializer::from(NativeCache::default()).add_subclass(Self)
    }
}
