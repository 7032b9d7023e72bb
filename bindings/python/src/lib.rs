//! `ringcache._native`: every call that must not pay for a Python frame.
//!
//! From the top: [`methods`] is what Python sees, [`handle`] sends each call to the file or to the
//! thread's open [`transaction`], and [`wait`] decides when to let go of the GIL.

#![forbid(unsafe_code)]

mod codec;
mod error;
mod flight;
mod handle;
mod item;
mod methods;
mod stats;
mod transaction;
mod wait;
mod walk;

use pyo3::prelude::*;

// The GIL is what keeps a fork from catching one of this crate's mutexes held.
#[pymodule(gil_used = true)]
fn _native(module: &Bound<'_, PyModule>) -> PyResult<()> {
    let py = module.py();
    module.add_class::<methods::NativeCache>()?;
    module.add("CacheFullError", py.get_type::<error::CacheFullError>())?;
    module.add("DeadlockError", py.get_type::<error::DeadlockError>())?;
    module.add("FormatError", py.get_type::<error::FormatError>())?;
    module.add("__version__", env!("CARGO_PKG_VERSION"))
}
