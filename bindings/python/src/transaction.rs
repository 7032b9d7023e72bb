//! The transactions that this thread has open.
//!
//! Each holds the writer lock, so that what it reads stays true, and keeps its writes in memory,
//! so that it reads them back and others see none until it ends. A guard belongs to the thread
//! that took it; keeping it here and not in a Python object means that it can reach no other.

use std::cell::RefCell;
use std::process;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use pyo3::prelude::*;
use ringcache::{Cache, ExclusiveGuard, Result};

use crate::caller::{Caller, HolderRegistration};
use crate::item::Item;
use crate::staged::{Staged, Write};

/// Tells handles apart.
pub type HandleId = u64;

pub struct Open {
    handle: HandleId,
    process: u32,
    guard: ExclusiveGuard,
    pub staged: Staged,
    /// Outermost first. The transaction is the caller's if the last one is.
    blocks: Vec<Block>,
}

struct Block {
    ticket: Ticket,
    owner: HolderRegistration,
    savepoint: usize,
}

/// Names a block. The flag says that another thread has ended it, as it may a generator's.
#[derive(Clone, Default)]
pub struct Ticket(Arc<AtomicBool>);

/// What came of leaving a block.
pub enum Left {
    Inner,
    /// With the bytes that [`finish`] would copy.
    Outermost(usize),
    /// A block within it was still open, so both were discarded.
    TooEarly,
    /// It is not open in this thread.
    Elsewhere,
}

thread_local!(static OPEN: RefCell<Vec<Open>> = const { RefCell::new(Vec::new()) });

/// Takes the lock. It fails if the handle has a transaction in this thread.
pub fn begin(handle: HandleId, owner: Caller, cache: &Cache) -> Result<Ticket> {
    let mut open = Open {
        guard: cache.lock()?,
        handle,
        process: process::id(),
        staged: Staged::new(cache.clone()),
        blocks: Vec::new(),
    };
    let ticket = open.enter(owner);
    OPEN.with_borrow_mut(|all| all.push(open));
    Ok(ticket)
}

/// Leaves a block, keeping its writes or not. After the outermost, [`finish`] must follow.
pub fn leave(handle: HandleId, ticket: &Ticket, keep: bool) -> Left {
    let left = with_any(handle, |open| {
        let depth = open.blocks.iter().position(|it| Arc::ptr_eq(&it.ticket.0, &ticket.0))?;
        Some(match open.blocks.len() - depth {
            1 if keep && depth == 0 => Left::Outermost(open.staged.len_in_bytes()),
            1 if keep => {
                open.keep_innermost();
                Left::Inner
            }
            within => {
                open.discard_from(depth);
                if within == 1 { Left::Inner } else { Left::TooEarly }
            }
        })
    });
    // This lets go of the lock if no block is left, here at once and elsewhere at the next call.
    ticket.0.store(left.as_ref().is_none_or(Option::is_none), Relaxed);
    with_any(handle, |_| ());
    left.flatten().unwrap_or(Left::Elsewhere)
}

/// Runs `action`, which must not call Python, if the handle has a transaction in this thread.
#[inline]
fn with_any<T>(handle: HandleId, action: impl FnOnce(&mut Open) -> T) -> Option<T> {
    OPEN.with_borrow_mut(|all| {
        // A forked child inherits the list, but not the locks.
        all.retain_mut(|open| open.process == process::id() && open.has_live_block());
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
    Ok(match with_any(handle, |open| open.blocks.last().map(|block| block.owner.0)) {
        Some(Some(owner)) if owner.includes(Caller::current(py)?) => with_any(handle, action),
        _ => None,
    })
}

/// Commits, and lets go of the lock.
pub fn finish(handle: HandleId) -> Result<()> {
    let open = OPEN.with_borrow_mut(|all| all.extract_if(.., |open| open.handle == handle).next());
    let Some(Open { mut guard, mut staged, .. }) = open else { return Ok(()) };
    let writes = staged.take(guard.position()?);
    apply(staged.cache(), &mut guard, &writes)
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

impl Open {
    pub fn guard(&self) -> &ExclusiveGuard {
        &self.guard
    }

    pub fn stage(&mut self, key: &[u8], item: Option<Item>) {
        self.staged.stage(key, item, false, self.blocks.len() > 1);
    }

    /// The same for an item whose stamp is to put it after all others.
    pub fn stage_last(&mut self, key: &[u8], item: Item) -> Result<()> {
        let item = Item { stamp: self.staged.next_place(self.guard.position()?), ..item };
        self.staged.stage(key, Some(item), true, self.blocks.len() > 1);
        Ok(())
    }

    pub fn enter(&mut self, owner: Caller) -> Ticket {
        let (ticket, savepoint) = (Ticket::default(), self.staged.savepoint());
        self.blocks.push(Block {
            ticket: ticket.clone(),
            owner: HolderRegistration::new(owner),
            savepoint,
        });
        ticket
    }

    /// First discards any block that another thread has ended.
    fn has_live_block(&mut self) -> bool {
        if let Some(depth) = self.blocks.iter().position(|block| block.ticket.0.load(Relaxed)) {
            self.discard_from(depth);
        }
        !self.blocks.is_empty()
    }

    fn keep_innermost(&mut self) {
        self.blocks.pop();
        if self.blocks.len() == 1 {
            self.staged.forget_savepoints();
        }
    }

    /// Without its outermost block, the transaction is dropped whole.
    fn discard_from(&mut self, depth: usize) {
        self.staged.go_back_to(self.blocks[depth].savepoint);
        self.blocks.truncate(depth);
    }
}
