//! Taking a lock in the file that the path leads to, which may change during the wait.

use std::sync::Arc;

use crate::cache::{Cache, Current};
use crate::engine::{Deadline, Engine, EntryLock, Lock, SharedLock};
use crate::engine::{StoreAccess, StoreLock};
use crate::error::Result;

impl Cache {
    /// Takes the lock word. That keeps out other writers, but not shared guards, and so allows
    /// bookkeeping alone.
    pub(crate) fn lock_word(&self, deadline: &mut Deadline) -> Result<Lock<Current>> {
        let taken = self.in_current_file(deadline, |engine, deadline| {
            Lock::acquire(Current::of(engine.share()), deadline)
        });
        taken.map(|(lock, _)| lock)
    }

    /// Takes the lock that allows changing entries. `engine` is the likely file.
    #[inline(always)]
    pub(crate) fn lock_entries(
        &self,
        engine: Current,
        deadline: &mut Deadline,
    ) -> Result<EntryLock<Current>> {
        let mut lock = Lock::acquire(engine, deadline)?;
        if !lock.engine().is_current() {
            drop(lock);
            lock = self.lock_word(deadline)?;
        }
        lock.exclude_readers(deadline)
    }

    pub(in crate::cache) fn lock_out_writers(&self, deadline: &mut Deadline) -> Result<SharedLock> {
        let taken = self.in_current_file(deadline, |engine, deadline| {
            SharedLock::acquire(engine.share(), deadline)
        });
        taken.map(|(lock, _)| lock)
    }

    pub(crate) fn lock_store(
        &self,
        access: StoreAccess,
        deadline: &mut Deadline,
    ) -> Result<(StoreLock, Arc<Engine>)> {
        self.in_current_file(deadline, |engine, deadline| {
            self.settle_if_outdated(engine, deadline)?;
            StoreLock::acquire(engine, access, deadline)
        })
    }

    /// `None` if another layer has the cache to itself.
    #[cfg(feature = "disk")]
    pub(crate) fn try_use_alone(&self) -> Result<Option<crate::engine::SoleUse>> {
        let taken = self.in_current_file(&mut self.deadline(), |engine, deadline| {
            self.settle_if_outdated(engine, deadline)?;
            crate::engine::SoleUse::try_acquire(engine, self.shared.location.path())
        });
        taken.map(|(lock, _)| lock)
    }

    /// Repeats `take` until the lock that it gives is of the file that the path leads to.
    fn in_current_file<T>(
        &self,
        deadline: &mut Deadline,
        take: impl Fn(&Current, &mut Deadline) -> Result<T>,
    ) -> Result<(T, Arc<Engine>)> {
        loop {
            let engine = self.engine()?;
            let lock = take(&engine, deadline)?;
            if engine.is_current() {
                return Ok((lock, engine.share()));
            }
            drop(lock);
            deadline.allow_retry()?;
        }
    }

    /// A replacement that has died leaves the file outdated until someone takes the lock word.
    fn settle_if_outdated(&self, engine: &Engine, deadline: &Deadline) -> Result<()> {
        if engine.is_current() { Ok(()) } else { self.lock_word(&mut deadline.clone()).map(drop) }
    }
}
