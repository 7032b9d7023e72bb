//! This engine's fcntl locks, and the one among them that says that it is alive.

use std::sync::Arc;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicU32, AtomicU64};

use arc_swap::ArcSwapOption;

use super::word::{HANDED_OVER, PASSING, PID_SHIFT};
use crate::engine::Engine;
use crate::error::{Context, Error, Result};
use crate::format::{LockByte, Word};
use crate::sys::lock::{self, ByteLock, LockFile};

const ATTEMPTS: u32 = 1 << 16;

/// This handle's owner byte in this process, claimed on first use and again once it is lost.
#[derive(Default)]
pub(in crate::engine) struct OwnerCell {
    /// What to put in the lock word, for as long as [`lock::losses`] gives `losses`.
    word: AtomicU64,
    losses: AtomicU32,
    owner: ArcSwapOption<(u32, ByteLock)>,
}

/// An owner byte that is [fragile](ByteLock::is_fragile), and so serves for one hold of the word.
pub(super) type Loan = Option<Box<ByteLock>>;

impl Engine {
    /// What to put in the lock word.
    #[inline]
    pub(super) fn owner_word(&self, flags: u64) -> Result<(u64, Loan)> {
        if self.local.owner.losses.load(Acquire) == lock::losses() {
            return Ok((self.local.owner.word.load(Relaxed) | flags, None));
        }
        self.claim_owner(flags)
    }

    /// Has the next writer see that the program has not closed the byte's descriptor.
    pub fn doubt_owner(&self) {
        self.local.owner.losses.store(0, Relaxed);
    }

    /// A handle that writes comes here at least once a second.
    #[cold]
    fn claim_owner(&self, flags: u64) -> Result<(u64, Loan)> {
        let word_of = |id: u32| u64::from(std::process::id()) << PID_SHIFT | u64::from(id);
        let losses = lock::losses();
        let (word, loan) = loop {
            let current = self.local.owner.owner.load_full();
            if let Some((id, _)) = current.as_deref().filter(|(_, lock)| lock.is_held()) {
                break (word_of(*id), None);
            }
            let (id, lock) = self.lock_owner_byte()?;
            if lock.is_fragile() {
                break (word_of(id), Some(Box::new(lock)));
            }
            self.local.owner.owner.compare_and_swap(&current, Some(Arc::new((id, lock))));
        };
        // Who only passes writes nothing, and leaves the rest to the next that does.
        if flags & PASSING == 0 {
            self.touch_once_a_second();
            if loan.is_none() {
                self.local.owner.word.store(word, Relaxed);
                self.local.owner.losses.store(losses, Release);
            }
        }
        Ok((word | flags, loan))
    }

    /// Numbers are not reused, so a byte once seen unlocked stays so while a waiter takes over.
    fn lock_owner_byte(&self) -> Result<(u32, ByteLock)> {
        self.locks()?;
        for _ in 0..ATTEMPTS {
            let id = self.header.atomic(Word::NEXT_OWNER).fetch_add(1, Relaxed) as u32;
            let usable = u64::from(id) > HANDED_OVER && id != self.header.get(Word::LOCK) as u32;
            if usable && let Some(lock) = self.try_exclusive(LockByte::owner(id))? {
                return Ok((id, lock));
            }
        }
        Err(Error::unsupported("another program holds an fcntl lock on the whole file"))
    }

    fn locks(&self) -> Result<&LockFile> {
        self.local.locks.as_ref().ok_or_else(|| self.refusal_to_write())
    }

    pub(super) fn try_exclusive(&self, byte: LockByte) -> Result<Option<ByteLock>> {
        self.locks()?.try_exclusive(byte).context("lock the file")
    }

    pub(super) fn try_shared(&self, byte: LockByte) -> Result<Option<ByteLock>> {
        self.locks()?.try_shared(byte).context("lock the file")
    }

    pub(in crate::engine) fn is_locked(&self, byte: LockByte) -> Result<bool> {
        lock::is_locked(&*self.opened()?, byte).context("test a lock on the file")
    }
}
