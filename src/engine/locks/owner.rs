//! A handle's fcntl locks, and the one among them that says that the handle is alive.

use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicU32, AtomicU64};

use arc_swap::ArcSwapOption;
use once_cell::race::OnceBox;

use super::Locks;
use super::beacon::{Beacon, Directory};
use crate::engine::header::LockState;
use crate::error::{Context, ErrorKind, Result};
use crate::format::LockByte;
use crate::sys::lock::{self, ByteLock, LockFile};

const ATTEMPTS: u32 = 1 << 16;

/// This handle's owner byte in this process, claimed on first use and again once it is lost.
#[derive(Default)]
pub(in crate::engine) struct OwnerCell {
    /// What to put in the lock word, for as long as [`lock::losses`] gives `losses`.
    word: AtomicU64,
    losses: AtomicU32,
    owner: ArcSwapOption<Owner>,
}

/// A number that stands for a handle, and the lock that says that the handle is alive.
pub(super) struct Owner {
    word: LockState,
    lock: ByteLock,
    /// Lit for the first flight, so that the flights stay alive in a file that replaces this one.
    beacon: OnceBox<Option<Beacon>>,
}

impl Owner {
    /// What stands for the owner in the lock word and in a flight.
    pub fn word(&self) -> LockState {
        self.word
    }
}

/// An owner whose lock is [fragile](ByteLock::is_fragile), and so serves for one hold of the word.
pub(super) type OwnerForOneHold = Option<Arc<Owner>>;

impl Locks<'_> {
    /// What to put in the lock word.
    #[inline]
    pub(super) fn as_owner(&self, is_passing: bool) -> Result<(LockState, OwnerForOneHold)> {
        let cell = &self.0.local.owner;
        if cell.losses.load(Acquire) == lock::losses() {
            return Ok((LockState(cell.word.load(Relaxed)).passing(is_passing), None));
        }
        self.claim_owner(is_passing)
    }

    /// Has the next writer see that the program has not closed the owner byte's descriptor.
    pub fn doubt_owner(&self) {
        self.0.local.owner.losses.store(0, Relaxed);
    }

    /// A handle that writes comes here at least once a second.
    #[cold]
    fn claim_owner(&self, is_passing: bool) -> Result<(LockState, OwnerForOneHold)> {
        let (cell, losses) = (&self.0.local.owner, lock::losses());
        let owner = self.owner()?;
        let (state, for_one_hold) = (owner.word, owner.lock.is_fragile().then_some(owner));
        // Who only passes writes nothing, and leaves the rest to the next that does.
        if !is_passing {
            self.0.local.touched.once_a_second(self.0);
            if for_one_hold.is_none() {
                cell.word.store(state.0, Relaxed);
                cell.losses.store(losses, Release);
            }
        }
        Ok((state.passing(is_passing), for_one_hold))
    }

    /// Whether this handle is known to have that owner, which spares asking the kernel.
    pub(super) fn is_this_handle(&self, owner: LockState) -> bool {
        let cell = &self.0.local.owner;
        cell.losses.load(Acquire) == lock::losses() && cell.word.load(Relaxed) == owner.0
    }

    /// The owner for a flight. `path` is the file's.
    pub(super) fn owner_with_beacon(&self, path: Option<&Path>) -> Result<Arc<Owner>> {
        let known = self.0.local.owner.owner.load_full();
        let owner = match known.filter(|owner| self.is_this_handle(owner.word)) {
            Some(owner) => owner,
            None => self.owner()?,
        };
        owner.beacon.get_or_try_init(|| -> Result<_> {
            let directory = Directory::if_readable(path)?;
            Ok(Box::new(directory.and_then(|directory| directory.light(owner.word.0).ok())))
        })?;
        Ok(owner)
    }

    /// This handle's owner, or a new one each time if its lock is fragile.
    fn owner(&self) -> Result<Arc<Owner>> {
        let cell = &self.0.local.owner;
        loop {
            let current = cell.owner.load_full();
            if let Some(owner) = current.clone().filter(|owner| owner.lock.is_held()) {
                return Ok(owner);
            }
            let new = Arc::new(self.new_owner()?);
            if new.lock.is_fragile() {
                return Ok(new);
            }
            cell.owner.compare_and_swap(&current, Some(new));
        }
    }

    /// Numbers are not reused, so a byte once seen unlocked stays so while a waiter takes over.
    fn new_owner(&self) -> Result<Owner> {
        self.file()?;
        for _ in 0..ATTEMPTS {
            if let Some(id) = self.0.header.lock().draw_owner()
                && let Some(lock) = self.try_exclusive(LockByte::owner(id))?
            {
                return Ok(Owner { word: LockState::of_owner(id), lock, beacon: OnceBox::new() });
            }
        }
        Err(ErrorKind::ForeignLock.into())
    }

    fn file(&self) -> Result<&LockFile> {
        self.0.local.lock_file.as_ref().ok_or_else(|| ErrorKind::ReadOnly.into())
    }

    pub(super) fn try_exclusive(&self, byte: LockByte) -> Result<Option<ByteLock>> {
        self.file()?.try_exclusive(byte).context("lock the file")
    }

    pub(super) fn try_shared(&self, byte: LockByte) -> Result<Option<ByteLock>> {
        self.file()?.try_shared(byte).context("lock the file")
    }

    pub(in crate::engine) fn is_locked(&self, byte: LockByte) -> Result<bool> {
        lock::is_locked(&*self.0.opened()?, byte).context("test a lock on the file")
    }

    /// False if the descriptor has been lost.
    pub(in crate::engine) fn is_read_locked(&self, byte: LockByte) -> bool {
        self.0.file.get().is_ok_and(|file| lock::is_shared(&file, byte))
    }
}
