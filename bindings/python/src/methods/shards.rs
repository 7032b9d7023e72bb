//! What the Python class `Shards` leaves to the library: the directory, and each key's shard.

use std::path::PathBuf;

use pyo3::prelude::*;
use ringcache::Shards;

use super::Settings;
use crate::Object;
use crate::codec::key_bytes;
use crate::seconds::duration;
use crate::wait::Patience;

/// Creates the shards if need be, and returns their paths.
#[pyfunction]
pub fn open_shards(
    py: Python<'_>,
    directory: PathBuf,
    count: usize,
    settings: Settings,
) -> PyResult<Vec<PathBuf>> {
    let patience = Patience(duration(settings.timeout));
    let options = settings.options()?.lock_timeout(patience.slice());
    let shards = patience.retry(py, |_| options.open_or_create_shards(&directory, count))?;
    Ok(shards.caches().iter().filter_map(|cache| cache.path().map(PathBuf::from)).collect())
}

#[pyfunction]
#[pyo3(signature = (key, count, /))]
pub fn route(key: &Object<'_>, count: usize) -> PyResult<usize> {
    Ok(Shards::route(key_bytes(key)?, count))
}
