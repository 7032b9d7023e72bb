//! Telling apart the greenlets and tasks of one thread, which the library takes for one caller.

use std::cell::RefCell;

use pyo3::prelude::*;

use crate::hooks::hooks;
use crate::interpreter::call;

/// A greenlet and a task, by their serial numbers. Zero is none.
#[derive(Clone, Copy, PartialEq, Eq, FromPyObject)]
pub struct Caller(usize, usize);

impl Caller {
    pub fn current(py: Python<'_>) -> PyResult<Self> {
        call(hooks(py)?.caller.bind(py), pyo3::types::PyTuple::empty(py))?.extract()
    }

    /// Whether `other` is this caller, or a task of an event loop that this caller runs.
    pub fn includes(self, other: Self) -> bool {
        let Self(greenlet, task) = self;
        let includes_task = task == 0 || task == other.1;
        greenlet == other.0 && includes_task
    }
}

thread_local!(static HOLDERS: RefCell<Vec<Caller>> = const { RefCell::new(Vec::new()) });

/// Keeps a caller in `HOLDERS`, while it holds one of the library's locks and Python code runs.
pub struct HolderRegistration(pub Caller);

impl HolderRegistration {
    pub fn new(caller: Caller) -> Self {
        HOLDERS.with_borrow_mut(|holders| holders.push(caller));
        Self(caller)
    }
}

impl Drop for HolderRegistration {
    fn drop(&mut self) {
        let _ = HOLDERS.try_with(|holders| {
            holders.borrow_mut().extract_if(.., |holder| *holder == self.0).next()
        });
    }
}

/// Whether what the library reports as a deadlock may end once another greenlet or task has run.
#[pyfunction]
pub fn is_held_by_another(py: Python<'_>) -> PyResult<bool> {
    let caller = Caller::current(py)?;
    Ok(HOLDERS.with_borrow(|holders| holders.iter().any(|holder| !holder.includes(caller))))
}
