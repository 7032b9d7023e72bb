//! The transactions that this thread has open.
//!
//! Each holds the writer lock, so that what it reads stays true, and keeps its writes in memory,
//! so that it reads them back and others see none until it ends. A guard belongs to the thread
//! that took it; keeping it here and not in a Python object means that it can reach no other.

use std::cell::RefCell;
use std::collections::HashMap;
use std::process;
use std::time::SystemTime;

use pyo3::prelude::*;
use ringcache::{Cache, ExclusiveGuard, Result};

use crate::caller::{Caller, Holding};
use crate::item::Item;

/// Tells handles apart.
pub type HandleId = u64;

/// A key and its new value, or `None` for a removal.
pub type Write = (Vec<u8>, Option<Item>);

pub struct Open {
    handle: HandleId,
    process: u32,
    owner: Holding,
    cache: Cache,
    guard: ExclusiveGuard,
    writes: Vec<Write>,
    /// Each key's last place in `writes`.
    newest: HashMap<Vec<u8>, usize>,
    /// The length of `writes` at the start of each block nested in the outermost.
    savepoints: Vec<usize>,
}

thread_local!(static OPEN: RefCell<Vec<Open>> = const { RefCell::new(Vec::new()) });

/// Takes the lock. It fails if the handle has a transaction in this thread.
pub fn begin(handle: HandleId, owner: Caller, cache: &Cache) -> Result<()> {
    let open = Open {
        guard: cache.lock()?,
        handle,
        process: process::id(),
        owner: Holding::new(owner),
        cache: cache.clone(),
        writes: Vec::new(),
        newest: HashMap::new(),
        savepoints: Vec::new(),
    };
    OPEN.with_borrow_mut(|all| all.push(open));
    Ok(())
}

/// Runs `action`, which must not call Python, if the handle has a transaction in this thread.
#[inline]
pub fn with_any<T>(handle: HandleId, action: impl FnOnce(&mut Open) -> T) -> Option<T> {
    OPEN.with_borrow_mut(|all| {
        // A forked child inherits the list, but not the locks.
        all.retain(|open| open.process == process::id());
        all.iter_mut().find(|open| open.handle == handle).map(action)
    })
}

/// The same if that transaction is the caller's, and not another greenlet's or task's.
#[inline]
pub fn with<T>(
    py: Python<'_>,
    handle: HandleId,
    action: impl FnOnce(&mut Open) -> T,
) -> PyResult<Option<T>> {
    Ok(match with_any(handle, |open| open.owner.0) {
        Some(owner) if owner.includes(Caller::current(py)?) => with_any(handle, action),
        _ => None,
    })
}

/// Ends the outermost block, and with it the lock.
pub fn finish(handle: HandleId, commit: bool) -> Result<()> {
    let open = OPEN.with_borrow_mut(|all| all.extract_if(.., |open| open.handle == handle).next());
    match open {
        Some(mut open) if commit => apply(&open.cache, &mut open.guard, &open.writes),
        _ => Ok(()),
    }
}

/// Makes all of the writes or none.
pub fn apply(cache: &Cache, guard: &mut ExclusiveGuard, writes: &[Write]) -> Result<()> {
    match writes {
        [] => Ok(()),
        [(key, Some(item))] => guard.put(key, item.as_value()),
        // Unlike a transaction, this finds room even in a full cache that may not evict.
        [(key, None)] => guard.remove(key).map(drop),
        _ => {
            let mut batch = cache.transaction();
            for (key, item) in writes {
                match item {
                    Some(item) => batch.put(key, item.as_value())?,
                    None => batch.remove(key)?,
                }
            }
            guard.commit(batch)
        }
    }
}

pub fn len_of(writes: &[Write]) -> usize {
    let value_len = |item: &Option<Item>| item.as_ref().map_or(0, |item| item.bytes.len());
    writes.iter().map(|(key, item)| key.len() + value_len(item)).sum()
}

fn unexpired(item: &Option<Item>) -> Option<&Item> {
    item.as_ref().filter(|item| item.expires_at().is_none_or(|time| time > SystemTime::now()))
}

impl Open {
    pub fn stage(&mut self, key: &[u8], item: Option<Item>) {
        self.newest.insert(key.to_vec(), self.writes.len());
        let item = item.map(|item| Item { expiry: item.expires_at().into(), ..item });
        self.writes.push((key.to_vec(), item));
    }

    /// What the key will hold, if this transaction has written it.
    pub fn staged(&self, key: &[u8]) -> Option<Option<&Item>> {
        self.newest.get(key).map(|&place| unexpired(&self.writes[place].1))
    }

    /// What each key that it has written will hold, in the order of their last writes.
    pub fn outcome(&self) -> impl Iterator<Item = (&[u8], Option<&Item>)> {
        let last = self.writes.iter().enumerate().filter(|(at, (key, _))| self.newest[key] == *at);
        last.map(|(_, (key, item))| (&key[..], unexpired(item)))
    }

    /// The number of entries that the cache will have, evictions aside.
    pub fn count_entries(&self) -> Result<u64> {
        self.outcome().try_fold(self.cache.len()?, |count, (key, item)| {
            let replaced = self.cache.value_count(key)? as u64;
            Ok(count.saturating_sub(replaced) + u64::from(item.is_some()))
        })
    }

    /// The bytes that a commit would copy.
    pub fn len(&self) -> usize {
        len_of(&self.writes)
    }

    pub fn enter_nested(&mut self) {
        self.savepoints.push(self.writes.len());
    }

    /// Leaves a nested block. False if the block is the outermost.
    pub fn leave_nested(&mut self, keep: bool) -> bool {
        let Some(savepoint) = self.savepoints.pop() else { return false };
        if !keep && savepoint < self.writes.len() {
            self.writes.truncate(savepoint);
            self.newest = self.writes.iter().map(|(key, _)| key.clone()).zip(0..).collect();
        }
        true
    }
}
