//! An open cache, in terms of bytes. Each call goes to the caller's transaction if it has one.

use std::collections::HashSet;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::{Duration, SystemTime};

use pyo3::exceptions::PyRuntimeError;
use pyo3::prelude::*;
use ringcache::{Cache, Entry, Expiry, Result};

use crate::Object;
use crate::caller::Caller;
use crate::codec::Codec;
use crate::error::{check_entry_len, exception};
use crate::item::{Item, Outgoing};
use crate::staged::{Write, len_of};
use crate::transaction::{self, HandleId, Left, Open, Ticket};
use crate::wait::{Patience, is_busy};

/// A copy of this many bytes is worth the cost of winning the GIL back.
pub const LARGE: usize = 256 << 10;

pub struct Handle {
    id: HandleId,
    /// Never waits, so it may be used with the GIL held.
    pub hurried: Cache,
    pub patience: Patience,
    /// A write of this many bytes lets go of the GIL. It is zero if any write may sync.
    least_slow_write: usize,
    /// Asking a value's length before copying it doubles the lookups, so gets do that only once
    /// this handle has read a large value.
    has_read_large: AtomicBool,
}

impl Handle {
    pub fn new(cache: &Cache, patience: Patience, writes_may_sync: bool) -> Self {
        static NEXT_ID: AtomicU64 = AtomicU64::new(0);
        Self {
            id: NEXT_ID.fetch_add(1, Relaxed),
            hurried: cache.with_lock_timeout(Duration::ZERO),
            patience,
            least_slow_write: if writes_may_sync { 0 } else { LARGE },
            has_read_large: false.into(),
        }
    }

    /// Runs a call that may be slow, without the GIL.
    pub fn slow<T: Send>(
        &self,
        py: Python<'_>,
        mut call: impl FnMut(&Cache) -> Result<T> + Send,
    ) -> PyResult<T> {
        self.patience.retry(py, |slice| call(&self.hurried.with_lock_timeout(slice)))
    }

    /// Runs a call that keeps the GIL unless it must wait.
    #[inline]
    pub fn quick<T: Send>(
        &self,
        py: Python<'_>,
        mut call: impl FnMut(&Cache) -> Result<T> + Send,
    ) -> PyResult<T> {
        match call(&self.hurried) {
            Err(error) if is_busy(&error) => self.slow(py, call),
            result => result.map_err(exception),
        }
    }

    pub fn is_slow_write(&self, len: usize) -> bool {
        len >= self.least_slow_write
    }

    /// Runs a call that writes `len` bytes.
    #[inline]
    pub fn write<T: Send>(
        &self,
        py: Python<'_>,
        len: usize,
        call: impl FnMut(&Cache) -> Result<T> + Send,
    ) -> PyResult<T> {
        if self.is_slow_write(len) { self.slow(py, call) } else { self.quick(py, call) }
    }

    /// Gives the limit on an entry, or a refusal if `len` is above that.
    pub fn check_len(&self, len: usize) -> PyResult<usize> {
        let limit = self.hurried.stats().map_err(exception)?.max_entry_bytes();
        check_entry_len(len, limit, self.hurried.path())
    }

    /// It stops once the value is too long for this cache.
    #[inline]
    pub fn encode<'a>(
        &self,
        codec: &Codec,
        value: &'a Object<'_>,
        expiry: Expiry,
    ) -> PyResult<Outgoing<'a>> {
        codec.encode(value, expiry, &|len| self.check_len(len))
    }

    /// Runs `action` if the caller is inside a transaction.
    #[inline]
    pub fn in_transaction<T>(
        &self,
        py: Python<'_>,
        action: impl FnOnce(&mut Open) -> T,
    ) -> PyResult<Option<T>> {
        transaction::with(py, self.id, action)
    }

    pub fn is_in_transaction(&self, py: Python<'_>) -> PyResult<bool> {
        Ok(self.in_transaction(py, |_| ())?.is_some())
    }

    /// What the caller's transaction has written to the key, if it has.
    #[inline]
    pub fn staged<T>(
        &self,
        py: Python<'_>,
        key: &[u8],
        read: impl FnOnce(&Item) -> T,
    ) -> PyResult<Option<Option<T>>> {
        Ok(self
            .in_transaction(py, |open| open.staged.get(key).map(|item| item.map(read)))?
            .flatten())
    }

    #[inline]
    pub fn get(&self, py: Python<'_>, key: &[u8]) -> PyResult<Option<Item>> {
        if let Some(staged) = self.staged(py, key, Item::clone)? {
            return Ok(staged);
        }
        let len_of = |entry: &Entry<'_>| entry.value().len();
        Ok(self.read(py, key, |cache| cache.get_entry(key), len_of)?.map(Item::from))
    }

    /// Runs a call that reads the key's value, whose length `len_of` then tells.
    #[inline]
    pub fn read<T: Send>(
        &self,
        py: Python<'_>,
        key: &[u8],
        call: impl FnMut(&Cache) -> Result<Option<T>> + Send,
        len_of: impl FnOnce(&T) -> usize,
    ) -> PyResult<Option<T>> {
        let is_large = self.has_read_large.load(Relaxed) && self.value_len(py, key)? >= LARGE;
        let found = if is_large { self.slow(py, call)? } else { self.quick(py, call)? };
        if found.as_ref().is_some_and(|found| len_of(found) >= LARGE) {
            self.has_read_large.store(true, Relaxed);
        }
        Ok(found)
    }

    /// `None` if the key has no value, and otherwise when that expires, if it does.
    pub fn expiry(&self, py: Python<'_>, key: &[u8]) -> PyResult<Option<Option<SystemTime>>> {
        match self.staged(py, key, Item::expires_at)? {
            Some(staged) => Ok(staged),
            None => Ok(self.quick(py, |cache| cache.metadata(key))?.map(|it| it.expiry())),
        }
    }

    pub fn contains(&self, py: Python<'_>, key: &[u8]) -> PyResult<bool> {
        Ok(self.expiry(py, key)?.is_some())
    }

    pub fn len(&self, py: Python<'_>) -> PyResult<u64> {
        match self.in_transaction(py, |open| open.staged.count_entries())? {
            Some(count) => count.map_err(exception),
            None => self.slow(py, Cache::len),
        }
    }

    #[inline]
    pub fn put(&self, py: Python<'_>, key: &[u8], value: Outgoing<'_>) -> PyResult<()> {
        if self.is_in_transaction(py)? {
            return self.put_all(py, vec![(key.to_vec(), Some(value.into_item()))]);
        }
        self.write(py, value.len(), |cache| value.lend(|value| cache.put(key, value)))
    }

    pub fn put_all(&self, py: Python<'_>, mut writes: Vec<Write>) -> PyResult<()> {
        let stage = |open: &mut Open| writes.drain(..).for_each(|(key, it)| open.stage(&key, it));
        if self.in_transaction(py, stage)?.is_some() {
            return Ok(());
        }
        let writes = last_of_each_key(writes);
        let len = writes.iter().map(|(key, item)| len_of(key, item)).sum();
        self.write(py, len, |cache| transaction::apply(cache, &mut cache.lock()?, &writes))
    }

    pub fn add(&self, py: Python<'_>, key: &[u8], value: Outgoing<'_>) -> PyResult<bool> {
        if !self.is_in_transaction(py)? {
            let add = |cache: &Cache| value.lend(|value| cache.put_if_absent(key, value));
            return self.write(py, value.len(), add);
        }
        let absent = !self.contains(py, key)?;
        if absent {
            self.put(py, key, value)?;
        }
        Ok(absent)
    }

    pub fn remove(&self, py: Python<'_>, key: &[u8]) -> PyResult<bool> {
        if !self.is_in_transaction(py)? {
            return self.write(py, 0, |cache| cache.remove(key));
        }
        let present = self.contains(py, key)?;
        // Even for an absent key, so that a load of it that is under way is not stored.
        self.put_all(py, vec![(key.to_vec(), None)]).map(|()| present)
    }

    /// Removes the keys that `is_chosen` picks, and counts their entries.
    pub fn remove_where(
        &self,
        py: Python<'_>,
        is_chosen: impl Fn(&[u8]) -> bool + Sync,
    ) -> PyResult<u64> {
        if self.is_in_transaction(py)? {
            let keys = crate::walk::keys(py, self)?;
            let keys = keys.filter(|key| key.as_ref().map_or(true, |key| is_chosen(key)));
            let removals = keys.map(|key| Ok((key?, None))).collect::<Result<Vec<Write>>>();
            let removals = removals.map_err(exception)?;
            let count = removals.len() as u64;
            return self.put_all(py, removals).map(|()| count);
        }
        // An attempt that times out has removed all that it chose but the last.
        let mut removed = 0;
        self.slow(py, |cache| {
            let mut chosen = 0u64;
            let result = cache.remove_keys_where(|key| {
                let is_removed = is_chosen(key);
                if is_removed {
                    chosen += 1;
                }
                is_removed
            });
            removed += result.as_ref().map_or(chosen.saturating_sub(1), |&count| count);
            result.map(|_| removed)
        })
    }

    pub fn touch(&self, py: Python<'_>, key: &[u8], expiry: Expiry) -> PyResult<bool> {
        if !self.is_in_transaction(py)? {
            return self.write(py, self.value_len(py, key)?, |cache| cache.touch(key, expiry));
        }
        let Some(item) = self.get(py, key)? else { return Ok(false) };
        self.put(py, key, Item { expiry, ..item }.into()).map(|()| true)
    }

    /// Enters a block. If that needs the lock and `waits` is false, it fails unless that is free.
    pub fn begin(&self, py: Python<'_>, waits: bool) -> PyResult<Ticket> {
        let owner = Caller::current(py)?;
        // If another task is in a block of this transaction, the lock is as good as taken.
        let begin = |cache: &Cache| transaction::begin(self.id, owner, cache);
        match self.in_transaction(py, |open| open.enter(owner))? {
            Some(ticket) => Ok(ticket),
            None if waits => self.quick(py, begin),
            None => begin(&self.hurried).map_err(exception),
        }
    }

    pub fn end(&self, py: Python<'_>, ticket: &Ticket, commit: bool) -> PyResult<()> {
        let finish = || transaction::finish(self.id);
        let cause = match transaction::leave(self.id, ticket, commit) {
            Left::Outermost(len) if self.is_slow_write(len) => {
                return py.detach(finish).map_err(exception);
            }
            Left::Outermost(_) => return finish().map_err(exception),
            // Otherwise an exception is on its way out, such as a forked child's `SystemExit`.
            Left::TooEarly if commit => "a block within it was still open; do not yield in one",
            Left::Elsewhere if commit => {
                "it must end in the thread and process that began it, before any block around it"
            }
            _ => return Ok(()),
        };
        Err(PyRuntimeError::new_err(format!("a transaction was not committed: {cause}")))
    }

    /// Runs `body` as a transaction.
    pub fn atomically<T>(&self, py: Python<'_>, body: impl FnOnce() -> PyResult<T>) -> PyResult<T> {
        let ticket = self.begin(py, true)?;
        let result = body();
        self.end(py, &ticket, result.is_ok()).and(result)
    }

    /// Only a hint: the value may change before the next call.
    fn value_len(&self, py: Python<'_>, key: &[u8]) -> PyResult<usize> {
        let metadata = self.quick(py, |cache| cache.metadata(key))?;
        Ok(metadata.map_or(0, |metadata| metadata.value_len() as usize))
    }
}

fn last_of_each_key(mut writes: Vec<Write>) -> Vec<Write> {
    let mut later = HashSet::with_capacity(writes.len());
    let mut is_last = Vec::from_iter(writes.iter().rev().map(|(key, _)| later.insert(key)));
    writes.retain(|_| is_last.pop() == Some(true));
    writes
}
