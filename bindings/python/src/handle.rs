//! An open cache, in terms of bytes. Each call goes to this thread's transaction if it has one.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::Duration;

use pyo3::exceptions::PyRuntimeError;
use pyo3::prelude::*;
use ringcache::{Cache, Expiry, Result};

use crate::error::exception;
use crate::item::Item;
use crate::transaction::{self, HandleId, Write};
use crate::wait::{Patience, is_timeout};

/// A copy of this many bytes is worth the cost of winning the GIL back.
const LARGE: usize = 256 << 10;

pub struct Handle {
    id: HandleId,
    /// Never waits, so it may be used with the GIL held.
    hurried: Cache,
    /// Waits for one slice.
    patient: Cache,
    patience: Patience,
    /// Asking a value's length before copying it doubles the lookups, so gets do that only once
    /// this handle has read a large value.
    has_read_large: AtomicBool,
}

impl Handle {
    pub fn new(patient: Cache, patience: Patience) -> Self {
        static NEXT_ID: AtomicU64 = AtomicU64::new(0);
        let hurried = patient.with_lock_timeout(Duration::ZERO);
        Self {
            id: NEXT_ID.fetch_add(1, Relaxed),
            hurried,
            patient,
            patience,
            has_read_large: false.into(),
        }
    }

    /// Runs a call that may be slow, without the GIL.
    pub fn slow<T: Send>(
        &self,
        py: Python<'_>,
        mut call: impl FnMut(&Cache) -> Result<T> + Send,
    ) -> PyResult<T> {
        self.patience.retry(py, || call(&self.patient))
    }

    /// Runs a call that copies `len` bytes, keeping the GIL unless that is many or it must wait.
    #[inline]
    pub fn quick<T: Send>(
        &self,
        py: Python<'_>,
        len: usize,
        mut call: impl FnMut(&Cache) -> Result<T> + Send,
    ) -> PyResult<T> {
        if len < LARGE {
            match call(&self.hurried) {
                Err(error) if is_timeout(&error) => {}
                result => return result.map_err(exception),
            }
        }
        self.slow(py, call)
    }

    pub fn get(&self, py: Python<'_>, key: &[u8]) -> PyResult<Option<Item<'static>>> {
        if let Some(staged) = self.staged(key) {
            return Ok(staged);
        }
        let len = if self.has_read_large.load(Relaxed) { self.value_len(py, key)? } else { 0 };
        let entry = self.quick(py, len, |cache| cache.get_entry(key))?;
        if entry.as_ref().is_some_and(|entry| entry.value().len() >= LARGE) {
            self.has_read_large.store(true, Relaxed);
        }
        Ok(entry.map(Item::from))
    }

    pub fn contains(&self, py: Python<'_>, key: &[u8]) -> PyResult<bool> {
        match self.staged(key) {
            Some(staged) => Ok(staged.is_some()),
            None => self.quick(py, 0, |cache| cache.contains(key)),
        }
    }

    pub fn put(&self, py: Python<'_>, key: &[u8], item: &Item<'_>) -> PyResult<()> {
        match transaction::with(self.id, |open| open.stage(key, Some(item.clone()))) {
            Some(()) => Ok(()),
            None => self.quick(py, item.bytes.len(), |cache| cache.put(key, item.as_value())),
        }
    }

    pub fn put_all(&self, py: Python<'_>, writes: Vec<Write<'_>>) -> PyResult<()> {
        if self.in_transaction() {
            transaction::with(self.id, |open| {
                writes.into_iter().for_each(|(key, item)| open.stage(&key, item));
            });
            return Ok(());
        }
        self.quick(py, transaction::len_of(&writes), |cache| {
            transaction::apply(cache, &mut cache.lock()?, &writes)
        })
    }

    pub fn add(&self, py: Python<'_>, key: &[u8], item: &Item<'_>) -> PyResult<bool> {
        if !self.in_transaction() {
            let add = |cache: &Cache| cache.put_if_absent(key, item.as_value());
            return self.quick(py, item.bytes.len(), add);
        }
        let absent = !self.contains(py, key)?;
        if absent {
            self.put(py, key, item)?;
        }
        Ok(absent)
    }

    pub fn remove(&self, py: Python<'_>, key: &[u8]) -> PyResult<bool> {
        if !self.in_transaction() {
            return self.quick(py, 0, |cache| cache.remove(key));
        }
        let present = self.contains(py, key)?;
        // Even for an absent key, so that a load of it that is under way is not stored.
        transaction::with(self.id, |open| open.stage(key, None));
        Ok(present)
    }

    pub fn touch(&self, py: Python<'_>, key: &[u8], expiry: Expiry) -> PyResult<bool> {
        if !self.in_transaction() {
            return self.quick(py, self.value_len(py, key)?, |cache| cache.touch(key, expiry));
        }
        let Some(item) = self.get(py, key)? else { return Ok(false) };
        self.put(py, key, &Item { expiry, ..item }).map(|()| true)
    }

    pub fn in_transaction(&self) -> bool {
        transaction::with(self.id, |_| ()).is_some()
    }

    pub fn begin(&self, py: Python<'_>) -> PyResult<()> {
        match transaction::with(self.id, |open| open.enter_nested()) {
            Some(()) => Ok(()),
            None => self.quick(py, 0, |cache| transaction::begin(self.id, cache)),
        }
    }

    pub fn end(&self, py: Python<'_>, commit: bool) -> PyResult<()> {
        let outermost_len =
            transaction::with(self.id, |open| (!open.leave_nested(commit)).then(|| open.len()));
        let finish = || transaction::finish(self.id, commit);
        match outermost_len {
            Some(None) => Ok(()),
            Some(Some(..LARGE)) => finish().map_err(exception),
            Some(Some(_)) => py.detach(finish).map_err(exception),
            None if commit => Err(PyRuntimeError::new_err(
                "a transaction must end in the thread and process that began it",
            )),
            // An exception is on its way out, such as a forked child's `SystemExit`.
            None => Ok(()),
        }
    }

    /// Runs `body` as a transaction.
    pub fn atomically<T>(&self, py: Python<'_>, body: impl FnOnce() -> PyResult<T>) -> PyResult<T> {
        self.begin(py)?;
        let result = body();
        self.end(py, result.is_ok()).and(result)
    }

    fn staged(&self, key: &[u8]) -> Option<Option<Item<'static>>> {
        transaction::with(self.id, |open| open.staged(key)).flatten()
    }

    /// Only a hint: the value may change before the next call.
    fn value_len(&self, py: Python<'_>, key: &[u8]) -> PyResult<usize> {
        let metadata = self.quick(py, 0, |cache| cache.metadata(key))?;
        Ok(metadata.map_or(0, |metadata| metadata.value_len() as usize))
    }
}
