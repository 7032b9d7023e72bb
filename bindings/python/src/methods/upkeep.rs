//! Looking after the cache as a whole.

use std::path::PathBuf;

use pyo3::prelude::*;
use pyo3::types::PyDict;
use ringcache::Cache;

use super::{NativeCache, NativeFile};
use crate::error::exception;
use crate::stats;

#[pymethods]
impl NativeCache {
    /// Remove every entry, and overwrite their values. That is one step for each file.
    fn clear(&self, py: Python<'_>) -> PyResult<()> {
        self.handles()?.iter().try_for_each(|handle| handle.slow(py, Cache::clear))
    }

    /// Return a dict of the sizes and counts, for all processes and all shards together.
    fn stats<'py>(&self, py: Python<'py>) -> PyResult<Bound<'py, PyDict>> {
        let handles = self.handles()?;
        let mut sum = handles[0].quick(py, Cache::stats)?;
        for handle in &handles[1..] {
            sum = sum.plus(&handle.quick(py, Cache::stats)?);
        }
        stats::to_dict(py, &sum)
    }

    /// Make every write so far, by any process, survive a power cut.
    fn sync(&self, py: Python<'_>) -> PyResult<()> {
        self.handles()?.iter().try_for_each(|handle| handle.slow(py, Cache::sync))
    }

    /// Sync the index too. If no write follows, an open after a reboot rebuilds nothing.
    fn checkpoint(&self, py: Python<'_>) -> PyResult<()> {
        self.handles()?.iter().try_for_each(|handle| handle.slow(py, Cache::checkpoint))
    }
}

#[pymethods]
impl NativeFile {
    /// Free the expired entries now, and count them. Eviction would reach them by itself.
    fn purge_expired(this: &Bound<'_, Self>) -> PyResult<u64> {
        let mut purged = 0;
        Self::handle(this)?.slow(this.py(), |cache| cache.purge_expired_counting(&mut purged))?;
        Ok(purged)
    }

    /// Check every checksum, and return a line for each problem, up to a thousand.
    ///
    /// It holds no lock and changes nothing. A sound cache gives an empty list.
    fn check(this: &Bound<'_, Self>) -> PyResult<Vec<String>> {
        let report = Self::handle(this)?.slow(this.py(), Cache::check)?;
        Ok(report.problems().iter().map(ToString::to_string).collect())
    }

    /// Move every entry that can be trusted to a new file. Every process follows.
    fn repair(this: &Bound<'_, Self>) -> PyResult<()> {
        Self::handle(this)?.slow(this.py(), Cache::repair)
    }

    /// Give back the disk that the entries do not need.
    fn shrink(this: &Bound<'_, Self>) -> PyResult<()> {
        Self::handle(this)?.slow(this.py(), Cache::shrink)
    }

    /// Change what a full cache gives up, for every process. The entries stay.
    fn set_policy(this: &Bound<'_, Self>, policy: &str) -> PyResult<()> {
        let policy = policy.parse().map_err(exception)?;
        Self::handle(this)?.slow(this.py(), |cache| cache.set_policy(policy))
    }

    fn _resize(this: &Bound<'_, Self>, capacity: u64, max_entries: Option<u64>) -> PyResult<()> {
        Self::handle(this)?.slow(this.py(), |cache| cache.resize(capacity, max_entries))
    }

    fn _set_max_capacity(this: &Bound<'_, Self>, max_capacity: Option<u64>) -> PyResult<()> {
        Self::handle(this)?.slow(this.py(), |cache| cache.set_max_capacity(max_capacity))
    }

    fn _backup(this: &Bound<'_, Self>, path: PathBuf) -> PyResult<()> {
        Self::handle(this)?.slow(this.py(), |cache| cache.backup(&path))
    }
}
