//! The word of the writer lock, and those through which waiters and shared guards are heard.

use std::sync::atomic::Ordering::{Acquire, Relaxed};
use std::time::Duration;

use super::SharedHeader;
use crate::format::{FileOffset, LockByte, Word};
use crate::sys::host::{wait_on, wake_one};

/// Beside the owner's number: the holder is only passing through, to take a shared lock.
const PASSING: u64 = 1 << 32;
/// Above that, the holder's process ID, only so that people can be told.
const PID_SHIFT: u32 = 40;

/// What the lock word holds.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(in crate::engine) struct LockState(pub u64);

impl LockState {
    pub const FREE: Self = Self(0);
    /// It is free for a thread that has slept.
    pub const HANDED_OVER: Self = Self(1);

    /// Held by the owner of this number, in this process.
    pub fn of_owner(id: u32) -> Self {
        Self(u64::from(std::process::id()) << PID_SHIFT | u64::from(id))
    }

    #[inline]
    pub fn passing(self, is_passing: bool) -> Self {
        if is_passing { Self(self.0 | PASSING) } else { self }
    }

    pub fn is_passing(self) -> bool {
        self.0 & PASSING != 0
    }

    pub fn is_held(self) -> bool {
        self != Self::FREE && self != Self::HANDED_OVER
    }

    /// The byte that the holder has locked for as long as it lives.
    pub fn owner(self) -> LockByte {
        LockByte::owner(self.0 as u32)
    }

    pub fn pid(self) -> u32 {
        (self.0 >> PID_SHIFT) as u32
    }
}

pub(in crate::engine) struct WriterLock<'a>(pub(super) &'a SharedHeader);

impl WriterLock<'_> {
    /// Where [`Self::owners_drawn`] lies in the file.
    pub const OWNERS_DRAWN_OFFSET: FileOffset = Word::NEXT_OWNER.offset();

    #[inline]
    pub fn state(&self) -> LockState {
        LockState(self.0.get(Word::LOCK))
    }

    /// Changes the word from `seen` to `ours`, and says whether it did.
    #[inline(always)]
    pub fn take(&self, seen: LockState, ours: LockState) -> bool {
        self.0.atomic(Word::LOCK).compare_exchange(seen.0, ours.0, Acquire, Relaxed).is_ok()
    }

    /// Frees the word with one store, unless a waiter has asked for it.
    #[inline(always)]
    pub fn release(&self) {
        if self.0.get(Word::HUNGRY) == 0 {
            self.0.set(Word::LOCK, LockState::FREE.0);
        } else {
            self.hand_over();
        }
    }

    #[cold]
    fn hand_over(&self) {
        self.0.set(Word::HUNGRY, 0);
        self.0.set(Word::LOCK, LockState::HANDED_OVER.0);
        wake_one(self.0.atomic(Word::LOCK));
    }

    /// For a waiter that has gone without for long.
    pub fn ask_for_handover(&self) {
        self.0.set(Word::HUNGRY, 1);
    }

    /// Sleeps for at most `pause`, and less if the word is not `seen` or is handed over.
    pub fn sleep(&self, seen: LockState, pause: Duration) {
        wait_on(self.0.atomic(Word::LOCK), seen.0, pause);
    }

    /// A number for a new owner, or `None` if the next could be mistaken for another state.
    pub fn draw_owner(&self) -> Option<u32> {
        let id = self.0.atomic(Word::NEXT_OWNER).fetch_add(1, Relaxed) as u32;
        (LockState(id.into()).is_held() && id != self.state().0 as u32).then_some(id)
    }

    /// It rises when any handle first writes.
    pub fn owners_drawn(&self) -> u64 {
        self.0.get(Word::NEXT_OWNER)
    }

    #[inline]
    pub fn may_have_shared_guards(&self) -> bool {
        self.0.get(Word::SHARED) != 0
    }

    /// Comes while the new guard is still passing through the lock.
    pub fn note_shared_guard(&self) {
        self.0.set(Word::SHARED, 1);
    }

    /// For the lock's holder, once it has seen that no guard has its fcntl lock.
    pub fn note_shared_guards_gone(&self) {
        self.0.set(Word::SHARED, 0);
    }
}
