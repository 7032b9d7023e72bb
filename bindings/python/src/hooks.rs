//! The functions that the package's Python half gives this one when it is imported.

use pyo3::exceptions::PyImportError;
use pyo3::prelude::*;
use pyo3::sync::PyOnceLock;

pub struct Hooks {
    /// The module `sys`, of which each interpreter has its own.
    sys: Py<PyModule>,
    /// Gives the caller's greenlet and task, each or `None`.
    pub caller: Py<PyAny>,
    /// Gives a `sleep` that lets this thread's other greenlets run, or `None`.
    pub yielder: Py<PyAny>,
    /// Turns a duration that is no plain number into seconds.
    pub seconds: Py<PyAny>,
    /// These are to a key what `Types` is to a value.
    pub take_key_apart: Py<PyAny>,
    pub put_key_together: Py<PyAny>,
}

static HOOKS: PyOnceLock<Hooks> = PyOnceLock::new();

pub fn hooks(py: Python<'_>) -> PyResult<&Hooks> {
    HOOKS.get(py).ok_or_else(|| PyImportError::new_err("import `ringcache`, not its native part"))
}

/// Returns False in any interpreter but the first, whose objects this module goes on using.
#[pyfunction]
pub fn install(
    py: Python<'_>,
    caller: Py<PyAny>,
    yielder: Py<PyAny>,
    seconds: Py<PyAny>,
    take_key_apart: Py<PyAny>,
    put_key_together: Py<PyAny>,
) -> PyResult<bool> {
    let sys = py.import("sys")?.unbind();
    let address = sys.as_ptr();
    let _ =
        HOOKS.set(py, Hooks { sys, caller, yielder, seconds, take_key_apart, put_key_together });
    Ok(hooks(py)?.sys.as_ptr() == address)
}
