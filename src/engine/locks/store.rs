//! The lock that orders calls to a backing store.

use std::path::Path;

use super::beacon::{Beacon, Directory};
use super::wait::{Deadline, Hold, Holding};
use crate::engine::Engine;
use crate::error::{Context, Error, Result};
use crate::format::{LockByte, Word};
use crate::sys::lock::LockFile;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum StoreAccess {
    /// For a write-through, which the key's lock orders against the others.
    Shared,
    Exclusive,
}

pub(crate) struct StoreLock {
    _beacon: Option<Beacon>,
    _file: LockFile,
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
        let file = self.lock_file()?;
        let mut wait_for = |attempt: &dyn Fn() -> Result<bool>| {
            while !attempt()? {
                deadline.pause("a call to the backing store")?;
            }
            Ok::<_, crate::Error>(())
        };
        let exclusive = |byte| file.try_exclusive(byte).context("lock the file");
        if access == StoreAccess::Shared {
            let shared = || file.try_shared(LockByte::STORE).context("lock the file");
            wait_for(&|| Ok(!self.is_locked(LockByte::STORE_QUEUE)? && shared()?))?;
        } else {
            wait_for(&|| exclusive(LockByte::STORE_QUEUE))?;
            wait_for(&|| exclusive(LockByte::STORE))?;
            file.unlock(LockByte::STORE_QUEUE).context("unlock the file")?;
        }
        // A cache may grow while the lock is held, so the holder of an earlier file's may be at work.
        let mut beacon = None;
        if self.superblock.growth.is_some() {
            let cause = "a cache that grows can have a backing store only if it is opened by path";
            let directory = Directory::of(path.ok_or_else(|| Error::unsupported(cause))?)
                .context("read the directory, which a cache that grows locks for its store")?;
            let is_lit = |access: StoreAccess| directory.is_lit(self, access as u64);
            wait_for(&|| {
                let is_shared = access == StoreAccess::Shared;
                Ok(!is_lit(StoreAccess::Exclusive)? && (is_shared || !is_lit(StoreAccess::Shared)?))
            })?;
            beacon = Some(directory.light(self, access as u64).context("lock the directory")?);
        }
        // What a dead write-back left.
        self.header.set(Word::IN_FLIGHT, 0);
        Ok(StoreLock { _beacon: beacon, _file: file, _holding: self.holding(Hold::Store) })
    }

    /// The entries that a live process is writing back.
    pub fn in_flight(&self) -> Result<u64> {
        let count = self.header.get(Word::IN_FLIGHT);
        Ok(if count > 0 && self.is_locked(LockByte::STORE)? { count } else { 0 })
    }
}
