//! The writer lock.
//!
//! fcntl decides who is alive, and a shared word makes the common case cheap. Each handle holds an
//! fcntl lock on a byte of its own for as long as it lives, and takes the writer lock by swapping
//! that byte's number into the word. A waiter that finds the holder's byte unlocked knows that
//! the holder is dead, and takes over. No process ID is involved.
//!
//! Waiters form a [line](super::line). One at its front that has waited long asks for a handover;
//! the holder then leaves the word in a state that only a thread that has slept may take.

use std::mem::ManuallyDrop;
use std::ops::Deref;
use std::time::Duration;

use super::Locks;
use super::line::Place;
use super::owner::OwnerForOneHold;
use super::wait::{Deadline, Hold};
use crate::engine::Engine;
use crate::engine::header::LockState;
use crate::error::{ErrorKind, Result};
use crate::format::LockByte;
use crate::sys::fork;

/// The pauses, in spins, between tries before a waiter sleeps. The first outlast one put. The rest
/// are long on purpose: a writer that keeps the lock for a run keeps the header's cache lines too.
const SPINS: [u32; 7] = [24, 24, 32, 256, 512, 1024, 1024];
const HUNGRY_AFTER: Duration = Duration::from_millis(2);
pub(super) const HOLDER: &str = "the holder of the writer lock";
/// Even a caller that will not wait waits this long for a holder that is only passing.
const PASSING_GRACE: Duration = Duration::from_secs(1);

impl Locks<'_> {
    pub fn is_writer_at_work(&self) -> Result<bool> {
        let state = self.0.live_header().lock().state();
        Ok(state.is_held() && self.is_locked(state.owner())?)
    }

    #[cold]
    pub(super) fn outwait_shared_guards(&self, deadline: &mut Deadline) -> Result<()> {
        while self.is_locked(LockByte::SHARED)? {
            self.refuse_if_holding(&[Hold::Shared])?;
            deadline.pause("a shared guard")?;
        }
        self.0.header.lock().note_shared_guards_gone();
        Ok(())
    }

    /// Puts `ours` in the lock word. Returns whether it was taken from a dead holder.
    #[cold]
    fn contend(&self, ours: LockState, deadline: &mut Deadline) -> Result<bool> {
        self.refuse_if_holding(&[Hold::Exclusive, Hold::Shared])?;
        let word = self.0.header.lock();
        let tries = if word.has_long_line() { &[][..] } else { &SPINS };
        for &spins in tries {
            (0..spins).for_each(|_| std::hint::spin_loop());
            if word.state() == LockState::FREE && word.take(LockState::FREE, ours) {
                return Ok(false);
            }
        }
        self.wait_for_word(ours, deadline)
    }

    fn wait_for_word(&self, ours: LockState, deadline: &mut Deadline) -> Result<bool> {
        let (word, mut place) = (self.0.header.lock(), Place::new(&self.0.header));
        // The pauses start short at the front of the line, however long the way there was.
        let (mut watching, mut has_slept) = (Deadline::after(None), false);
        loop {
            has_slept |= place.reach_the_front(deadline, watching.coming_pause());
            let left = deadline.time_left(HOLDER);
            let seen = word.state();
            let mut pause = left.and_then(|left| Ok(left.min(watching.next_pause(HOLDER)?)));
            match seen {
                LockState::HANDED_OVER if !has_slept && pause.is_ok() => {}
                LockState::FREE | LockState::HANDED_OVER if word.take(seen, ours) => {
                    return Ok(false);
                }
                LockState::FREE | LockState::HANDED_OVER => continue,
                _ if !self.is_locked(seen.owner())? && word.take(seen, ours) => return Ok(true),
                _ if seen.is_passing() && deadline.waited() < PASSING_GRACE => {
                    pause = pause.or(Ok(Duration::from_micros(50)));
                }
                _ => {}
            }
            let pause = pause?;
            if deadline.waited() >= HUNGRY_AFTER {
                word.ask_for_handover();
            }
            word.sleep(seen, pause);
            has_slept = true;
        }
    }
}

/// The lock word, held. It keeps other writers out, but not yet shared guards.
pub(crate) struct Lock<E: Deref<Target = Engine>> {
    engine: E,
    fork_generation: u32,
    /// Dropped by hand and out of line, which keeps the usual unlock short.
    owner: ManuallyDrop<OwnerForOneHold>,
}

impl<E: Deref<Target = Engine>> Lock<E> {
    /// Takes the lock, and finishes the work of a holder that died.
    #[inline(always)]
    pub fn acquire(engine: E, deadline: &mut Deadline) -> Result<Self> {
        Self::acquire_as(engine, false, deadline)
    }

    /// With `is_passing`, the caller wants the lock only on its way to a shared guard.
    #[inline(always)]
    pub(super) fn acquire_as(engine: E, is_passing: bool, deadline: &mut Deadline) -> Result<Self> {
        let (lock, holder_died) = Self::seize(engine, is_passing, deadline)?;
        lock.settle(holder_died)?;
        Ok(lock)
    }

    /// Takes the word alone, and says whether its holder had died.
    #[inline(always)]
    pub(in crate::engine) fn seize(
        engine: E,
        is_passing: bool,
        deadline: &mut Deadline,
    ) -> Result<(Self, bool)> {
        let (ours, owner) = engine.locks().as_owner(is_passing)?;
        let holder_died = !engine.header.lock().take(LockState::FREE, ours)
            && engine.locks().contend(ours, deadline)?;
        let owner = ManuallyDrop::new(owner);
        Ok((Self { engine, fork_generation: fork::generation(), owner }, holder_died))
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
        // In a forked child the lock is still the parent's.
        if self.fork_generation == fork::generation() {
            self.engine.header.lock().release();
        }
        // The owner's byte must stay locked until the word is free.
        if self.owner.is_some() {
            drop_out_of_line(self.owner.take());
        }
    }
}

#[cold]
fn drop_out_of_line(_: OwnerForOneHold) {}

pub(super) fn require_same_process(fork_generation: u32) -> Result<()> {
    if fork_generation == fork::generation() {
        Ok(())
    } else {
        Err(ErrorKind::InheritedGuard.into())
    }
}
