//! The class that Python sees, a group of its methods in each file. Doc comments on those are
//! their docstrings.

mod block;
mod entries;
mod ordered;
mod shards;
mod upkeep;

use std::path::PathBuf;
use std::sync::{Arc, Mutex, MutexGuard, OnceLock, PoisonError};
use std::time::Duration;

pub use block::NativeTransaction;
use pyo3::exceptions::{PyRuntimeError, PyValueError};
use pyo3::prelude::*;
use pyo3::types::{PyDict, PyTuple};
use pyo3::{PyTraverseError, PyVisit};
use ringcache::{Autosync, Cache, Options, Reshape, Residence};
pub use shards::{open_shards, route};

use crate::codec::Codec;
use crate::error::exception;
use crate::handle::Handle;
use crate::seconds::{Seconds, duration};
use crate::wait::{Pace, Patience};

/// The part of `ringcache.Cache` that is written in Rust.
#[pyclass(frozen, subclass, mapping, module = "ringcache._native")]
#[derive(Default)]
pub struct NativeCache {
    /// Each call takes a reference, so closing never unmaps the file under another thread.
    handle: Mutex<Option<Arc<Handle>>>,
    /// Set by opening.
    codec: OnceLock<Py<Codec>>,
}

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

impl NativeCache {
    fn slot(&self) -> MutexGuard<'_, Option<Arc<Handle>>> {
        self.handle.lock().unwrap_or_else(PoisonError::into_inner)
    }

    #[inline]
    pub fn codec<'a>(this: &'a Bound<'_, Self>) -> PyResult<&'a Codec> {
        let codec = this.get().codec.get().map(Py::get);
        codec.ok_or_else(|| {
            PyValueError::new_err("the cache is not open; give `super().__init__` its path")
        })
    }

    #[inline]
    pub fn handle(this: &Bound<'_, Self>) -> PyResult<Arc<Handle>> {
        Self::codec(this)?;
        this.get().slot().clone().ok_or_else(|| PyValueError::new_err("the cache is closed"))
    }
}

#[pymethods]
impl NativeCache {
    #[new]
    #[pyo3(signature = (*_arguments, **_keywords))]
    fn new(_arguments: &Bound<'_, PyTuple>, _keywords: Option<&Bound<'_, PyDict>>) -> Self {
        Self::default()
    }

    fn _open(
        &self,
        py: Python<'_>,
        path: PathBuf,
        settings: Settings,
        codec: Py<Codec>,
    ) -> PyResult<()> {
        let (options, patience) = (settings.options()?, Patience(duration(settings.timeout)));
        let cache = patience.retry(py, |pace| {
            let timeout = if pace == Pace::Hurried { Duration::ZERO } else { patience.slice() };
            options.clone().lock_timeout(timeout).open_or_create(&path)
        })?;
        self.codec.set(codec).map_err(|_| PyRuntimeError::new_err("the cache is already open"))?;
        *self.slot() = Some(Arc::new(Handle::new(&cache, patience, settings.writes_may_sync())));
        Ok(())
    }

    /// Let go of the file. Later calls raise ValueError, but closing again is harmless.
    fn close(this: &Bound<'_, Self>) -> PyResult<()> {
        let handle = this.get().slot().take();
        // The last of a handle with autosync syncs.
        this.py().detach(|| drop(handle));
        Ok(())
    }

    fn __traverse__(&self, visit: PyVisit<'_>) -> Result<(), PyTraverseError> {
        visit.call(self.codec.get())
    }
}
