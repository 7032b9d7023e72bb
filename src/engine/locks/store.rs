//! The lock that orders calls to a backing store.

use std::path::Path;

use super::beacon::{Beacon, Directory};
use super::wait::{Deadline, Hold, Holding};
use crate::engine::Engine;
use crate::error::{Context, Error, Result};
use crate::format::{LockByte, Word};
use crate::sys::lock::ByteLock;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum StoreAccess {
    /// For a write-through, which the key's lock orders against the others.
    Shared,
    Exclusive,
}

pub(crate) struct StoreLock {
    _beacon: Option<(Holding, Beacon)>,
    _lock: ByteLock,
    _holding: Holding,
}

impl Engine {
    /// The caller must then see that this file is still current.
    pub fn lock_store(
        &self,
        access: StoreAccess,
        path: Option<&Path>,
        deadline: &mut Deadline,
    ) -> Result<StoreLock> {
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
        // A cache may grow while the lock is held, so the holder of an earlier file's may be at work.
        let mut beacon = None;
        if self.superblock.growth.is_some() {
            let cause = "a cache that grows can have a backing store only if its path can be seen";
            let directory = Directory::of(path.ok_or_else(|| Error::unsupported(cause))?)
                .context("read the directory, which a cache that grows locks for its store")?;
            let is_lit = |access: StoreAccess| directory.is_lit(self, access as u64);
            while is_lit(StoreAccess::Exclusive)?
                || access == StoreAccess::Exclusive && is_lit(StoreAccess::Shared)?
            {
                deadline.pause(holder)?;
            }
            let lit = directory.light(access as u64).context("lock the directory")?;
            beacon = Some((lit.holding(self), lit));
        }
        // What a dead write-back left.
        self.header.set(Word::IN_FLIGHT, 0);
        Ok(StoreLock { _beacon: beacon, _lock: lock, _holding: self.holding(Hold::Store) })
    }

    /// The entries that a live process is writing back.
    pub fn in_flight(&self) -> Result<u64> {
        let count = self.header.get(Word::IN_FLIGHT);
        Ok(if count > 0 && self.is_locked(LockByte::STORE)? { count } else { 0 })
    }
}
