//! Waiting for a lock with the GIL released and Ctrl-C working.
//!
//! The library's waits cannot be interrupted, so a long one is made of many short ones. That is
//! safe because a call that times out has changed nothing.

use std::time::{Duration, Instant};

use pyo3::exceptions::PyTimeoutError;
use pyo3::prelude::*;
use ringcache::{Error, ErrorKind};

use crate::error::exception;

/// The longest that a signal goes unnoticed.
const SLICE: Duration = Duration::from_millis(50);

/// How long the caller will wait in all. `None` is for ever.
#[derive(Clone, Copy)]
pub struct Patience(pub Option<Duration>);

impl Patience {
    /// The lock timeout that each attempt must have.
    pub fn slice(self) -> Duration {
        self.0.map_or(SLICE, |timeout| timeout.min(SLICE))
    }

    /// Repeats `attempt`, without the GIL, for as long as it times out.
    pub fn retry<T: Send>(
        self,
        py: Python<'_>,
        mut attempt: impl FnMut() -> ringcache::Result<T> + Send,
    ) -> PyResult<T> {
        let started = Instant::now();
        loop {
            let error = match py.detach(&mut attempt) {
                Ok(result) => return Ok(result),
                Err(error) => error,
            };
            let ErrorKind::Timeout { holder, .. } = error.kind() else {
                return Err(exception(error));
            };
            py.check_signals()?;
            if let Some(timeout) = self.0.filter(|&timeout| started.elapsed() >= timeout) {
                // The library's own message would give the length of one slice.
                let path = error.path().map_or("the cache".into(), |path| path.to_string_lossy());
                return Err(PyTimeoutError::new_err(format!(
                    "{path}: gave up after {timeout:?} waiting for {holder}; raise `timeout`"
                )));
            }
        }
    }
}

pub fn is_timeout(error: &Error) -> bool {
    matches!(error.kind(), ErrorKind::Timeout { .. })
}
