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
        self.0 == other.0 && (self.1 == 0 || self.1 == other.1)
    }
}

thread_local!(static HOLDERS: RefCell<Vec<Caller>> = const { RefCell::new(Vec::new()) });

/// Notes that a caller holds one of the library's locks while Python code runs.
pub struct Holding(pub Caller);

impl Holding {
    pub fn new(caller: Caller) -> Self {
        HOLDERS.with_borrow_mut(|holders| holders.push(caller));
        Self(caller)
    }
}

impl Drop for Holding {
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
