//! Waiting for a lock with the GIL released, other greenlets running and Ctrl-C working.
//!
//! The library's waits cannot be interrupted, so a long one is made of many short ones. That is
//! safe because a call that times out has changed nothing.

use std::time::{Duration, Instant};

use pyo3::exceptions::PyTimeoutError;
use pyo3::prelude::*;
use pyo3::types::PyTuple;
use ringcache::{Error, ErrorKind};

use crate::caller::is_held_by_another;
use crate::error::{DeadlockError, exception};
use crate::hooks::hooks;
use crate::interpreter::call;

/// The longest that a signal goes unnoticed.
const SLICE: Duration = Duration::from_millis(50);
const FIRST_PAUSE: Duration = Duration::from_micros(200);
const LONGEST_PAUSE: Duration = Duration::from_millis(20);

/// How long one attempt may block its thread.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Pace {
    /// Not at all, since other greenlets need the thread.
    Hurried,
    /// For [`Patience::slice`].
    Patient,
}

/// How long the caller will wait in all. `None` is for ever.
#[derive(Clone, Copy)]
pub struct Patience(pub Option<Duration>);

impl Patience {
    pub fn slice(self) -> Duration {
        self.0.map_or(SLICE, |timeout| timeout.min(SLICE))
    }

    /// Repeats `attempt`, without the GIL, for as long as it times out.
    pub fn retry<T: Send>(
        self,
        py: Python<'_>,
        attempt: impl FnMut(Pace) -> ringcache::Result<T> + Send,
    ) -> PyResult<T> {
        self.retry_while(py, false, attempt, |_| Ok(Retry::IfBusy))
    }

    /// The same, where `judge` has a say after each failure.
    ///
    /// An attempt that `may_switch` greenlets keeps the GIL and is hurried. PyO3 notes for each
    /// thread whether it has let go of the GIL, and a switch would leave that note wrong.
    pub fn retry_while<T: Send>(
        self,
        py: Python<'_>,
        may_switch: bool,
        mut attempt: impl FnMut(Pace) -> ringcache::Result<T> + Send,
        mut judge: impl FnMut(&Error) -> PyResult<Retry>,
    ) -> PyResult<T> {
        let mut started = Instant::now();
        let mut sleep = call(hooks(py)?.yielder.bind(py), PyTuple::empty(py))?;
        let can_yield = !sleep.is_none();
        let pace = if can_yield || may_switch { Pace::Hurried } else { Pace::Patient };
        loop {
            let result = if may_switch { attempt(pace) } else { py.detach(|| attempt(pace)) };
            let error = match result {
                Ok(result) => return Ok(result),
                Err(error) => error,
            };
            let verdict = judge(&error)?;
            let path = error.path().map_or("the cache".into(), |path| path.to_string_lossy());
            let holder = match error.kind() {
                ErrorKind::Timeout { holder, .. } => Some(*holder),
                ErrorKind::Deadlock if is_held_by_another(py)? => {
                    if !can_yield {
                        return Err(DeadlockError::new_err(format!(
                            "{path}: another task of this thread is inside a transaction, and \
                             cannot end it while this call waits; do not await in a transaction, \
                             or make every write in `async with cache.transact()`"
                        )));
                    }
                    Some("another greenlet")
                }
                _ if verdict == Retry::IfBusy => return Err(exception(error)),
                _ => None,
            };
            py.check_signals()?;
            if verdict == Retry::Afresh {
                started = Instant::now();
            } else if let Some(timeout) = self.0.filter(|&timeout| started.elapsed() >= timeout) {
                let Some(holder) = holder else { return Err(exception(error)) };
                // The library's own message would give the length of one slice.
                return Err(PyTimeoutError::new_err(format!(
                    "{path}: gave up after {timeout:?} waiting for {holder}; raise `timeout`"
                )));
            }
            if pace == Pace::Hurried || holder.is_none() {
                if sleep.is_none() {
                    sleep = py.import("time")?.getattr("sleep")?;
                }
                call(&sleep, (pause_after(started.elapsed().as_secs_f64()),))?;
            }
        }
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Retry {
    /// Only if the failure is that someone holds a lock.
    IfBusy,
    /// Whatever it is, until the time is up.
    Anyway,
    /// And with the whole of the time again, since the attempt did some of the work.
    Afresh,
}

/// The seconds to sleep before the next attempt, for a caller that has waited so many.
#[pyfunction]
pub fn pause_after(waited: f64) -> f64 {
    (waited / 8.0).clamp(FIRST_PAUSE.as_secs_f64(), LONGEST_PAUSE.as_secs_f64())
}

pub fn is_timeout(error: &Error) -> bool {
    matches!(error.kind(), ErrorKind::Timeout { .. })
}

/// Whether a call that failed so might succeed after a wait.
pub fn is_busy(error: &Error) -> bool {
    is_timeout(error) || matches!(error.kind(), ErrorKind::Deadlock)
}
