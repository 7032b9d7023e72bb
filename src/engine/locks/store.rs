//! The lock that orders calls to a backing store.

use super::wait::{Deadline, Hold, HoldNote};
use crate::engine::Engine;
use crate::error::Result;
use crate::format::LockByte;
use crate::sys::lock::ByteLock;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum StoreAccess {
    /// For a write-through, which the key's lock orders against the others.
    Shared,
    Exclusive,
}

pub(crate) struct StoreLock {
    _lock: ByteLock,
    _holding: HoldNote,
}

impl StoreLock {
    /// The caller must then see that this file is still current.
    pub fn acquire(engine: &Engine, access: StoreAccess, deadline: &mut Deadline) -> Result<Self> {
        let (locks, holder) = (engine.locks(), "a call to the backing store");
        locks.refuse_if_holding(&[Hold::Store, Hold::Exclusive, Hold::Shared])?;
        let lock = if access == StoreAccess::Shared {
            deadline.wait_for(holder, || {
                let is_awaited = locks.is_locked(LockByte::STORE_QUEUE)?;
                if is_awaited { Ok(None) } else { locks.try_shared(LockByte::STORE) }
            })?
        } else {
            let _next = deadline.wait_for(holder, || locks.try_exclusive(LockByte::STORE_QUEUE))?;
            deadline.wait_for(holder, || locks.try_exclusive(LockByte::STORE))?
        };
        // What a dead write-back left.
        engine.header.dirty().set_in_flight(0);
        Ok(Self { _lock: lock, _holding: HoldNote::new(engine, Hold::Store) })
    }

    /// For the lock's holder. While `send` runs, others can see that so many entries are on their way.
    pub fn with_in_flight<T>(engine: &Engine, entries: u64, send: impl FnOnce() -> T) -> T {
        engine.header.dirty().set_in_flight(entries);
        let outcome = send();
        engine.header.dirty().set_in_flight(0);
        outcome
    }

    /// The entries that a live process is writing back.
    pub fn in_flight(engine: &Engine) -> Result<u64> {
        let count = engine.header.dirty().in_flight();
        Ok(if count > 0 && engine.locks().is_locked(LockByte::STORE)? { count } else { 0 })
    }
}
