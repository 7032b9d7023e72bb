//! `ringcache._native`: every call that must not pay for a Python frame.
//!
//! From the top: [`methods`] is what Python sees, [`codec`] turns objects into bytes, [`handle`]
//! sends each call to the file or to the caller's open [`transaction`], and [`wait`] decides when
//! to let go of the GIL.

#![deny(unsafe_code)]

mod backed;
mod caller;
mod codec;
mod error;
mod flight;
mod handle;
mod hooks;
#[expect(unsafe_code)]
mod interpreter;
mod item;
mod memoize;
mod methods;
mod seconds;
mod staged;
mod stats;
mod store;
mod stream;
mod transaction;
mod wait;
mod walk;

use pyo3::prelude::*;

type Object<'py> = Bound<'py, PyAny>;

#[pymodule(gil_used = false)]
mod _native {
    #[pymodule_export]
    use crate::{
        backed::NativeBacked,
        caller::is_held_by_another,
        codec::Codec,
        codec::cbor::{digest, dump_cbor, load_cbor},
        codec::encode_key,
        codec::json::read,
        error::{CacheFullError, DamagedError, DeadlockError, FormatError},
        error::{Overtaken, StoreError, TooLargeError},
        flight::NativeFlight,
        hooks::install,
        memoize::{Miss, NativeKeys, Results, Watches},
        methods::{NativeCache, NativeFile, NativeTransaction, route},
        store::NativeStore,
        stream::{Reader, rights_of},
        wait::NativeWaiter,
    };

    #[pymodule_export]
    #[expect(non_upper_case_globals)]
    const __version__: &str = env!("CARGO_PKG_VERSION");
}
