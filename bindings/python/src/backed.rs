//! A cache with a store behind it, in terms of bytes.

use std::sync::Arc;
use std::time::Duration;

use pyo3::exceptions::PyValueError;
use pyo3::prelude::*;
use pyo3::types::{IntoPyDict, PyBytes, PyDict};
use ringcache::backing::{Backed, Mode};
use ringcache::{Error, ErrorKind, Result};

use crate::Object;
use crate::codec::key_bytes;
use crate::error::exception;
use crate::methods::NativeFile;
use crate::seconds::{Seconds, duration};
use crate::store::{NativeStore, check_interruption};
use crate::wait::{Patience, Retry};

/// With no time at all, a put into a cache full of dirty entries would never write one back.
const MOMENT: Duration = Duration::from_millis(1);

#[pyclass(frozen, module = "ringcache._native")]
pub struct NativeBacked {
    backed: Backed,
    patience: Patience,
    mode: Mode,
    has_python_store: bool,
}

impl NativeBacked {
    fn run<T: Send>(
        &self,
        py: Python<'_>,
        mut call: impl FnMut(&Backed) -> Result<T> + Send,
        mut judge: impl FnMut(&Error) -> PyResult<Retry>,
    ) -> PyResult<T> {
        let attempt = |slice: Duration| call(&self.backed.with_lock_timeout(slice.max(MOMENT)));
        let judge = |error: &Error| check_interruption().and_then(|()| judge(error));
        let may_switch =
            self.has_python_store && py.import("sys")?.getattr("modules")?.contains("greenlet")?;
        let result = self.patience.retry_while(py, may_switch, attempt, judge)?;
        check_interruption().map(|()| result)
    }

    /// Runs a call that writes back. Its time counts from its last progress, and a failure of the
    /// store is met with `on_failure`.
    fn run_to_store(
        &self,
        py: Python<'_>,
        call: fn(&Backed) -> Result<()>,
        on_failure: Retry,
    ) -> PyResult<()> {
        let mut dirty = self.dirty_entries()?;
        self.run(py, call, |error| {
            let has_gained = std::mem::replace(&mut dirty, self.dirty_entries()?) > dirty;
            Ok(match error.kind() {
                ErrorKind::Timeout { .. } if has_gained => Retry::Afresh,
                ErrorKind::Store(_) if has_gained && on_failure == Retry::Anyway => Retry::Afresh,
                ErrorKind::Store(_) => on_failure,
                _ => Retry::IfBusy,
            })
        })
    }

    fn dirty_entries(&self) -> PyResult<u64> {
        Ok(self.backed.status().map_err(exception)?.dirty_entries())
    }
}

#[pymethods]
impl NativeBacked {
    #[new]
    fn new(
        cache: &Bound<'_, NativeFile>,
        store: &NativeStore,
        mode: &str,
        expire: Option<Seconds>,
        watermarks: (u8, u8),
        max_in_flight: usize,
        evict_clean_first: bool,
    ) -> PyResult<Self> {
        let mode = match mode {
            "read-through" => Mode::ReadThrough,
            "write-through" => Mode::WriteThrough,
            "write-back" => Mode::WriteBack,
            _ => {
                return Err(PyValueError::new_err(format!(
                    "unknown mode `{mode}`; use read-through, write-through or write-back"
                )));
            }
        };
        let handle = NativeFile::handle(cache)?;
        let patience = handle.patience;
        let backed = Backed::options(mode)
            .ttl(duration(expire))
            .watermarks(watermarks.0, watermarks.1)
            .max_in_flight(max_in_flight)
            .evict_clean_first(evict_clean_first)
            .attach(handle.hurried.with_lock_timeout(patience.for_locks), Arc::clone(&store.store))
            .map_err(exception)?;
        Ok(Self { backed, patience, mode, has_python_store: store.is_python })
    }

    fn get<'py>(&self, key: &Object<'py>) -> PyResult<Option<Bound<'py, PyBytes>>> {
        let (py, key) = (key.py(), key_bytes(key)?);
        let value = self.patience.until_loaded(py, |waiter| {
            self.run(py, |backed| backed.poll_get(&key, waiter), |_| Ok(Retry::IfBusy))
        })?;
        Ok(value.map(|value| PyBytes::new(py, &value)))
    }

    /// A value of `None` removes the key.
    fn write(&self, key: &Object<'_>, value: Option<&[u8]>) -> PyResult<()> {
        let (py, key) = (key.py(), key_bytes(key)?);
        let write = |backed: &Backed| match value {
            Some(value) => backed.put(&key, value),
            None => backed.remove(&key),
        };
        self.run(py, write, |error| match (self.mode, error.kind()) {
            // It had no room, and the store failed while it waited for some.
            (Mode::WriteBack, ErrorKind::Store(_)) => Ok(Retry::Anyway),
            _ => Ok(Retry::IfBusy),
        })
    }

    fn write_back(&self, py: Python<'_>) -> PyResult<()> {
        self.run_to_store(py, Backed::write_back, Retry::IfBusy)
    }

    fn drain(&self, py: Python<'_>) -> PyResult<()> {
        // Within one slice, `drain` alone would not get past a key that the store is slow to refuse.
        let drain = |backed: &Backed| backed.write_back().and_then(|()| backed.drain());
        self.run_to_store(py, drain, Retry::Anyway)
    }

    fn status<'py>(&self, py: Python<'py>) -> PyResult<Bound<'py, PyDict>> {
        let status = self.run(py, Backed::status, |_| Ok(Retry::IfBusy))?;
        let figures = [
            ("capacity", status.capacity()),
            ("available_bytes", status.available_bytes()),
            ("dirty_bytes", status.dirty_bytes()),
            ("dirty_entries", status.dirty_entries()),
            ("in_flight_entries", status.in_flight_entries()),
        ];
        let dict = figures.into_py_dict(py)?;
        dict.set_item("last_error", status.last_error()).map(|()| dict)
    }
}
