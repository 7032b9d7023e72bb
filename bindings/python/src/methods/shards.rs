//! What the Python class `Shards` needs in order to lend each shard as a `Cache`.

use std::path::PathBuf;
use std::sync::Arc;

use pyo3::prelude::*;
use ringcache::Shards;

use super::{NativeCache, NativeFile, Opened};
use crate::Object;
use crate::codec::key_bytes;

#[pymethods]
impl NativeFile {
    /// Becomes one of the files that `shards` has open, and returns that file's path.
    fn _open_shard(
        this: &Bound<'_, Self>,
        shards: &NativeCache,
        number: usize,
    ) -> PyResult<Option<PathBuf>> {
        let Opened { slots, codec } = shards.opened()?;
        let shard =
            Opened { slots: vec![Arc::clone(&slots[number])], codec: codec.clone_ref(this.py()) };
        this.as_super().get().set_opened(shard)?;
        Ok(Self::handle(this)?.hurried.path().map(PathBuf::from))
    }
}

#[pyfunction]
#[pyo3(signature = (key, count, /))]
pub fn route(key: &Object<'_>, count: usize) -> PyResult<usize> {
    Ok(Shards::route(key_bytes(key)?, count))
}
