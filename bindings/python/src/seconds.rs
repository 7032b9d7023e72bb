use std::time::{Duration, SystemTime, UNIX_EPOCH};

use pyo3::exceptions::PyValueError;
use pyo3::prelude::*;
use pyo3::types::{PyFloat, PyInt};
use ringcache::Expiry;

use crate::hooks::hooks;
use crate::interpreter::call;

/// A number of seconds or a timedelta. One below zero is zero, and one too large to hold is `None`.
#[derive(Clone, Copy)]
pub struct Seconds(Option<Duration>);

impl FromPyObject<'_, '_> for Seconds {
    type Error = PyErr;

    fn extract(object: Borrowed<'_, '_, PyAny>) -> PyResult<Self> {
        let py = object.py();
        let is_plain =
            object.is_exact_instance_of::<PyInt>() || object.is_exact_instance_of::<PyFloat>();
        let seconds: f64 = if is_plain {
            object.extract()?
        } else {
            call(hooks(py)?.seconds.bind(py), (object,))?.extract()?
        };
        if seconds.is_nan() {
            return Err(PyValueError::new_err("a duration must be seconds or None, not NaN"));
        }
        Ok(Self(Duration::try_from_secs_f64(seconds.max(0.0)).ok()))
    }
}

pub fn duration(seconds: Option<Seconds>) -> Option<Duration> {
    seconds?.0
}

pub fn expiry(seconds: Option<Seconds>) -> Expiry {
    duration(seconds).into()
}

/// As `time.time` counts.
pub fn unix_time(time: SystemTime) -> f64 {
    time.duration_since(UNIX_EPOCH).unwrap_or_default().as_secs_f64()
}
