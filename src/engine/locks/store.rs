//! The lock that orders calls to a backing store.

use super::wait::{Deadline, Hold, Holding};
use crate::engine::Engine;
use crate::error::Result;
use crate::format::{LockByte, Word};
use crate::sys::lock::ByteLock;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum StoreAccess {
    /// For a write-through, which the key's lock orders against the others.
    Shared,
    Exclusive,
}

pub(crate) struct StoreLock {
    _lock: ByteLock,
    _holding: Holding,
}

impl Engine {
    /// The caller must then see that this file is still current.
    pub fn lock_store(&self, access: StoreAccess, deadline: &mut Deadline) -> Result<StoreLock> {
        self.refuse_if_holding(&[Hold::Store, Hold::Exclusive, Hold::Shared])?;
        let holder = "a call to the backing store";
        let lock = if access == StoreAccess::Shared {
            deadline.wait_for(holder, || match self.is_locked(LockByte::STORE_QUEUE)? {
                true => Ok(None),
                false => self.try_shared(LockByte::STORE),
            })?
        } else {
            let _next = deadline.wait_for(holder, || self.try_exclusive(LockByte::STORE_QUEUE))?;
            deadline.wait_for(holder, || self.try_exclusive(LockByte::STORE))?
        };
        // What a dead write-back left.
        self.header.set(Word::IN_FLIGHT, 0);
        Ok(StoreLock { _lock: lock, _holding: self.holding(Hold::Store) })
    }

    /// The entries that a live process is writing back.
    pub fn in_flight(&self) -> Result<u64> {
        let count = self.header.get(Word::IN_FLIGHT);
        Ok(if count > 0 && self.is_locked(LockByte::STORE)? { count } else { 0 })
    }
}
