//! Making a missing value once, for all the threads and processes that miss it.

use pyo3::prelude::*;
use ringcache::{Cache, Error, ErrorKind, Expiry, Value};

use crate::codec::Codec;
use crate::handle::Handle;
use crate::item::Item;
use crate::wait::is_timeout;

/// Gives the value of a key that has just missed, calling `loader` unless another caller does.
pub fn load(
    handle: &Handle,
    codec: &Codec,
    key: &[u8],
    loader: &Bound<'_, PyAny>,
    expiry: Expiry,
) -> PyResult<Py<PyAny>> {
    let (py, loader) = (loader.py(), loader.as_unbound());
    let make = |py: Python<'_>| {
        let value = loader.bind(py).call0()?;
        let item = codec.encode(&value, expiry)?.into_owned();
        PyResult::Ok((value.unbind(), item))
    };
    // The transaction's lock already keeps other loaders from starting.
    if handle.in_transaction() {
        let (value, item) = make(py)?;
        return handle.put(py, key, &item).map(|()| value);
    }
    let make_in_flight = |py: Python<'_>| {
        let made = make(py)?;
        // The library will give the store only one slice, so sit out any long transaction here,
        // while the key is still locked.
        handle.quick(py, 0, wait_for_writer).map(|()| made)
    };
    loop {
        let made = handle.slow(py, |cache| fly(cache, key, || Python::attach(make_in_flight)))?;
        if let Some(outcome) = made {
            return outcome;
        }
        // Another caller stored it. The library gave its bytes, but the type is in the stamp.
        if let Some(item) = handle.get(py, key)? {
            return codec.decode(py, &item).map(Bound::unbind);
        }
    }
}

/// One attempt. It gives what `make` did, or `None` if the key turned out to have a value.
fn fly(
    cache: &Cache,
    key: &[u8],
    make: impl FnOnce() -> PyResult<(Py<PyAny>, Item<'static>)>,
) -> ringcache::Result<Option<PyResult<Py<PyAny>>>> {
    let mut made = None;
    let flight = cache.try_get_or_insert_with(key, || {
        let (value, item) = make().map_err(Failure::Loader)?;
        made = Some(Ok(value));
        Ok(Value::new(item.bytes).stamp(item.stamp).expiry(item.expiry))
    });
    match flight {
        Ok(_) => Ok(made),
        Err(Failure::Loader(error)) => Ok(Some(Err(error))),
        // A retry would run the loader twice, so its value goes unstored.
        Err(Failure::Cache(error)) if is_timeout(&error) && made.is_some() => Ok(made),
        Err(Failure::Cache(error)) => Err(error),
    }
}

/// Stores a value that was made outside a flight. As in one, failing to fit is no error.
pub fn offer(cache: &Cache, key: &[u8], item: &Item<'_>) -> ringcache::Result<()> {
    use ErrorKind::{Full, FullOfDirty, OutOfRange, ReadOnly};
    match cache.put_if_absent(key, item.as_value()) {
        Err(error) if matches!(error.kind(), Full | FullOfDirty | OutOfRange { .. } | ReadOnly) => {
            Ok(())
        }
        stored => stored.map(drop),
    }
}

fn wait_for_writer(cache: &Cache) -> ringcache::Result<()> {
    match cache.lock() {
        Err(error) if matches!(error.kind(), ErrorKind::ReadOnly) => Ok(()),
        guard => guard.map(drop),
    }
}

enum Failure {
    Cache(Error),
    Loader(PyErr),
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        Self::Cache(error)
    }
}
