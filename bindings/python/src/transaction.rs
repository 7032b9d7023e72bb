//! The transactions that this thread has open.
//!
//! Each holds the writer lock, so that what it reads stays true, and keeps its writes in memory,
//! so that it reads them back and others see none until it ends. A guard belongs to the thread
//! that took it; keeping it here and not in a Python object means that it can reach no other.

use std::cell::RefCell;
use std::collections::HashMap;
use std::process;

use ringcache::{Cache, ExclusiveGuard, Result};

use crate::item::Item;

/// Tells handles apart.
pub type HandleId = u64;

/// A key and its new value, or `None` for a removal.
pub type Write<'a> = (Vec<u8>, Option<Item<'a>>);

pub struct Open {
    handle: HandleId,
    process: u32,
    cache: Cache,
    guard: ExclusiveGuard,
    writes: Vec<Write<'static>>,
    /// Each key's last place in `writes`.
    newest: HashMap<Vec<u8>, usize>,
    /// The length of `writes` at the start of each block nested in the outermost.
    savepoints: Vec<usize>,
}

thread_local!(static OPEN: RefCell<Vec<Open>> = const { RefCell::new(Vec::new()) });

/// Takes the lock, for a handle that has no transaction in this thread.
pub fn begin(handle: HandleId, cache: &Cache) -> Result<()> {
    let open = Open {
        handle,
        process: process::id(),
        cache: cache.clone(),
        guard: cache.lock()?,
        writes: Vec::new(),
        newest: HashMap::new(),
        savepoints: Vec::new(),
    };
    OPEN.with_borrow_mut(|all| all.push(open));
    Ok(())
}

/// Runs `action`, which must not call Python, if the handle has a transaction in this thread.
pub fn with<T>(handle: HandleId, action: impl FnOnce(&mut Open) -> T) -> Option<T> {
    OPEN.with_borrow_mut(|all| {
        // A forked child inherits the list, but not the locks.
        all.retain(|open| open.process == process::id());
        all.iter_mut().find(|open| open.handle == handle).map(action)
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
pub fn apply(cache: &Cache, guard: &mut ExclusiveGuard, writes: &[Write<'_>]) -> Result<()> {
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

pub fn len_of(writes: &[Write<'_>]) -> usize {
    let value_len = |item: &Option<Item<'_>>| item.as_ref().map_or(0, |item| item.bytes.len());
    writes.iter().map(|(key, item)| key.len() + value_len(item)).sum()
}

impl Open {
    pub fn stage(&mut self, key: &[u8], item: Option<Item<'_>>) {
        self.newest.insert(key.to_vec(), self.writes.len());
        self.writes.push((key.to_vec(), item.map(Item::into_owned)));
    }

    /// What the key will hold, if this transaction has written it.
    pub fn staged(&self, key: &[u8]) -> Option<Option<Item<'static>>> {
        self.newest.get(key).map(|&place| self.writes[place].1.clone())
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
