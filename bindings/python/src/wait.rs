//! Waiting for a lock with the GIL released, other greenlets running and Ctrl-C working.
//!
//! The library's waits cannot be interrupted, so a long one is made of many short ones. That is
//! safe because a call that times out has changed nothing.

use std::task::Poll;
use std::time::{Duration, Instant};

use pyo3::exceptions::PyTimeoutError;
use pyo3::prelude::*;
use pyo3::types::PyTuple;
use ringcache::{Error, ErrorKind, Waiter};

use crate::caller::is_held_by_another;
use crate::error::{DeadlockError, exception};
use crate::hooks::hooks;
use crate::interpreter::call;
use crate::seconds::{Seconds, duration};

/// A slice lasts as long again as the wait so far, within these bounds. So does a sleep in the
/// library's line of waiters, where one who gave up sooner would lose its place to the rest. No signal
/// goes unnoticed for longer.
const SHORTEST_SLICE: Duration = Duration::from_millis(50);
const LONGEST_SLICE: Duration = Duration::from_millis(500);

/// How long the caller will wait in all.
#[derive(Clone, Copy)]
pub struct Patience {
    /// `None` is for ever.
    pub for_locks: Option<Duration>,
    /// The caller has chosen that time, so it holds for a loader too.
    pub is_given: bool,
}

impl Patience {
    /// How long the next attempt may block its thread.
    fn slice(self, waited: Duration) -> Duration {
        let slice = waited.clamp(SHORTEST_SLICE, LONGEST_SLICE);
        self.for_locks.map_or(slice, |timeout| slice.min(timeout.saturating_sub(waited)))
    }

    pub fn for_loader(self) -> Waiter {
        if self.is_given { Waiter::new(self.for_locks) } else { Waiter::default() }
    }

    /// Repeats `poll` until it is ready, with the pauses of a wait for a loader.
    pub fn until_loaded<T>(
        self,
        py: Python<'_>,
        mut poll: impl FnMut(&mut Waiter) -> PyResult<Poll<T>>,
    ) -> PyResult<T> {
        let mut waiter = self.for_loader();
        loop {
            match poll(&mut waiter)? {
                Poll::Ready(loaded) => return Ok(loaded),
                Poll::Pending => sleep(py, waiter.next_pause().unwrap_or_default())?,
            }
        }
    }

    /// Repeats `attempt`, without the GIL, for as long as it times out. It is given its timeout.
    pub fn retry<T: Send>(
        self,
        py: Python<'_>,
        attempt: impl FnMut(Duration) -> ringcache::Result<T> + Send,
    ) -> PyResult<T> {
        self.retry_while(py, false, attempt, |_| Ok(Retry::IfBusy))
    }

    /// The same, where `judge` has a say after each failure.
    ///
    /// An attempt that `may_switch` greenlets keeps the GIL and may not wait. PyO3 notes for each
    /// thread whether it has let go of the GIL, and a switch would leave that note wrong.
    pub fn retry_while<T: Send>(
        self,
        py: Python<'_>,
        may_switch: bool,
        mut attempt: impl FnMut(Duration) -> ringcache::Result<T> + Send,
        mut judge: impl FnMut(&Error) -> PyResult<Retry>,
    ) -> PyResult<T> {
        let (mut waiter, mut started) = (self.begin(), Instant::now());
        let can_yield = !yielder(py)?.is_none();
        // Other greenlets need the thread.
        let is_hurried = can_yield || may_switch;
        loop {
            let slice = if is_hurried { Duration::ZERO } else { self.slice(started.elapsed()) };
            let result = if may_switch { attempt(slice) } else { py.detach(|| attempt(slice)) };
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
                (waiter, started) = (self.begin(), Instant::now());
            }
            let pause = waiter.next_pause();
            let is_late = pause.is_none() && verdict != Retry::Afresh;
            if let Some(timeout) = self.for_locks.filter(|_| is_late) {
                let Some(holder) = holder else { return Err(exception(error)) };
                // The library's own message would give the length of one slice.
                return Err(PyTimeoutError::new_err(format!(
                    "{path}: gave up after {timeout:?} waiting for {holder}; raise `timeout`"
                )));
            }
            if is_hurried || holder.is_none() {
                sleep(py, pause.unwrap_or_default())?;
            }
        }
    }

    /// A waiter whose time counts from now.
    fn begin(self) -> Waiter {
        let mut waiter = Waiter::new(self.for_locks);
        waiter.next_pause();
        waiter
    }
}

/// A `sleep` that lets the thread's other greenlets run, or `None` if there are none.
fn yielder(py: Python<'_>) -> PyResult<Bound<'_, PyAny>> {
    call(hooks(py)?.yielder.bind(py), PyTuple::empty(py))
}

fn sleep(py: Python<'_>, pause: Duration) -> PyResult<()> {
    let mut sleep = yielder(py)?;
    if sleep.is_none() {
        sleep = py.import("time")?.getattr("sleep")?;
    }
    call(&sleep, (pause.as_secs_f64(),)).map(drop)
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

/// The pauses of one wait, for Python code that sleeps in its own way.
#[pyclass(name = "Waiter", module = "ringcache._native")]
pub struct NativeWaiter(Waiter);

#[pymethods]
impl NativeWaiter {
    #[new]
    fn new(timeout: Option<Seconds>) -> Self {
        Self(Waiter::new(duration(timeout)))
    }

    /// Returns the seconds to sleep before the next attempt, or None if the time is up.
    fn next_pause(&mut self) -> Option<f64> {
        self.0.next_pause().map(|pause| pause.as_secs_f64())
    }
}

pub fn is_timeout(error: &Error) -> bool {
    matches!(error.kind(), ErrorKind::Timeout { .. })
}

/// Whether a call that failed so might succeed after a wait.
pub fn is_busy(error: &Error) -> bool {
    is_timeout(error) || matches!(error.kind(), ErrorKind::Deadlock)
}
