//! The writer lock.
//!
//! fcntl decides who is alive, and a shared word makes the common case cheap. Each handle holds an
//! fcntl lock on a byte of its own for as long as it lives, and takes the writer lock by swapping
//! that byte's number into the word. A waiter that finds the holder's byte unlocked knows that
//! the holder is dead, and takes over. No process ID is involved.
//!
//! Waiters poll, so unlocking is one plain store. One that has waited long raises `HUNGRY`; the
//! holder then leaves the word as `HANDED_OVER`, which only a thread that has slept may take.

use std::mem::ManuallyDrop;
use std::ops::Deref;
use std::sync::atomic::Ordering::{Acquire, Relaxed};
use std::time::Duration;

use super::owner::Loan;
use super::wait::{Deadline, Hold};
use crate::engine::Engine;
use crate::error::{ErrorKind, Result};
use crate::format::{LockByte, Word};
use crate::sys::host::{wait_on, wake_one};
use crate::sys::{fork, holder};
use crate::types::LockHolder;

const FREE: u64 = 0;
pub(super) const HANDED_OVER: u64 = 1;
/// Beside the owner's number: the holder is only passing through, to take a shared lock.
pub(super) const PASSING: u64 = 1 << 32;
/// Above that, the holder's process ID, only so that people can be told.
pub(super) const PID_SHIFT: u32 = 40;

/// The pauses, in spins, between tries before a waiter sleeps. The first outlast one put. The rest
/// are long on purpose: a writer that keeps the lock for a run keeps the header's cache lines too.
const SPINS: [u32; 7] = [24, 24, 32, 256, 512, 1024, 1024];
const HUNGRY_AFTER: Duration = Duration::from_millis(2);
/// Even a caller that will not wait waits this long for a holder that is only passing.
const PASSING_GRACE: Duration = Duration::from_secs(1);

impl Engine {
    pub fn is_writer_at_work(&self) -> Result<bool> {
        self.holder_word().map_or(Ok(false), |word| self.is_locked(LockByte::owner(word as u32)))
    }

    pub(in crate::engine) fn lock_holder(&self) -> Result<Option<LockHolder>> {
        let Some(word) = self.holder_word() else { return Ok(None) };
        let (pid, owner) = ((word >> PID_SHIFT) as u32, LockByte::owner(word as u32));
        let is_alive = self.is_locked(owner)?;
        let pid_here = holder::find(pid, self.identity.file(), owner);
        Ok(Some(LockHolder { pid, pid_here, is_alive }))
    }

    fn holder_word(&self) -> Option<u64> {
        Some(self.live_header().get(Word::LOCK)).filter(|word| ![FREE, HANDED_OVER].contains(word))
    }

    #[cold]
    pub(super) fn outwait_shared_guards(&self, deadline: &mut Deadline) -> Result<()> {
        while self.is_locked(LockByte::SHARED)? {
            self.refuse_if_holding(&[Hold::Shared])?;
            deadline.pause("a shared guard")?;
        }
        self.header.set(Word::SHARED, 0);
        Ok(())
    }

    /// In a forked child the lock is still the parent's. The loan ends after the word is free.
    #[cold]
    fn unlock_slowly(&self, is_ours: bool, _loan: Loan) {
        if is_ours && self.header.get(Word::HUNGRY) == 0 {
            self.header.set(Word::LOCK, FREE);
        } else if is_ours {
            self.header.set(Word::HUNGRY, 0);
            self.header.set(Word::LOCK, HANDED_OVER);
            wake_one(self.header.atomic(Word::LOCK));
        }
    }

    /// Puts `ours` in the lock word. Returns whether it was taken from a dead holder.
    #[cold]
    fn contend(&self, ours: u64, deadline: &mut Deadline) -> Result<bool> {
        self.refuse_if_holding(&[Hold::Exclusive, Hold::Shared])?;
        let word = self.header.atomic(Word::LOCK);
        let take = |seen| word.compare_exchange(seen, ours, Acquire, Relaxed).is_ok();
        for spins in SPINS {
            (0..spins).for_each(|_| std::hint::spin_loop());
            if word.load(Relaxed) == FREE && take(FREE) {
                return Ok(false);
            }
        }
        let mut slept = false;
        loop {
            let seen = word.load(Relaxed);
            let mut pause = deadline.next_pause("the holder of the writer lock");
            match seen {
                HANDED_OVER if !slept && pause.is_ok() => {}
                FREE | HANDED_OVER if take(seen) => return Ok(false),
                FREE | HANDED_OVER => continue,
                _ if !self.is_locked(LockByte::owner(seen as u32))? && take(seen) => {
                    return Ok(true);
                }
                _ if seen & PASSING != 0 && deadline.waited() < PASSING_GRACE => {
                    pause = pause.or(Ok(Duration::from_micros(50)));
                }
                _ => {}
            }
            let pause = pause?;
            if deadline.waited() >= HUNGRY_AFTER {
                self.header.set(Word::HUNGRY, 1);
            }
            wait_on(word, seen, pause);
            slept = true;
        }
    }
}

/// The lock word, held. It keeps other writers out, but not yet shared guards.
pub(crate) struct Lock<E: Deref<Target = Engine>> {
    engine: E,
    fork_generation: u32,
    /// Dropped by hand and out of line, which keeps the usual unlock short.
    loan: ManuallyDrop<Loan>,
}

impl<E: Deref<Target = Engine>> Lock<E> {
    /// Takes the lock, and finishes the work of a holder that died.
    #[inline(always)]
    pub fn acquire(engine: E, deadline: &mut Deadline) -> Result<Self> {
        Self::acquire_as(engine, 0, deadline)
    }

    #[inline(always)]
    pub(super) fn acquire_as(engine: E, flags: u64, deadline: &mut Deadline) -> Result<Self> {
        let (lock, holder_died) = Self::seize(engine, flags, deadline)?;
        lock.settle(holder_died)?;
        Ok(lock)
    }

    /// Takes the word alone, and says whether its holder had died.
    #[inline(always)]
    pub(in crate::engine) fn seize(
        engine: E,
        flags: u64,
        deadline: &mut Deadline,
    ) -> Result<(Self, bool)> {
        let (ours, loan) = engine.owner_word(flags)?;
        let word = engine.header.atomic(Word::LOCK);
        let holder_died = word.compare_exchange(FREE, ours, Acquire, Relaxed).is_err()
            && engine.contend(ours, deadline)?;
        Ok((
            Self { engine, fork_generation: fork::generation(), loan: ManuallyDrop::new(loan) },
            holder_died,
        ))
    }

    /// The engine of the file's layout, which only the holder changes.
    #[inline]
    pub fn engine(&self) -> &Engine {
        self.engine.last_mapped()
    }

    pub(super) fn rebind(&mut self, latest: E) {
        self.engine = latest;
    }

    pub fn handle(&self) -> &E {
        &self.engine
    }

    #[inline]
    pub(super) fn require_same_process(&self) -> Result<()> {
        require_same_process(self.fork_generation)
    }
}

impl<E: Deref<Target = Engine>> Drop for Lock<E> {
    #[inline(always)]
    fn drop(&mut self) {
        let header = &self.engine.header;
        let is_ours = self.fork_generation == fork::generation();
        if is_ours && header.get(Word::HUNGRY) == 0 && self.loan.is_none() {
            header.set(Word::LOCK, FREE);
        } else {
            self.engine.unlock_slowly(is_ours, self.loan.take());
        }
    }
}

pub(super) fn require_same_process(fork_generation: u32) -> Result<()> {
    match fork_generation == fork::generation() {
        true => Ok(()),
        false => Err(ErrorKind::InheritedGuard.into()),
    }
}
