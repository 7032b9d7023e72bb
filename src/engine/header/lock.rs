//! The word of the writer lock, and those through which waiters and shared guards are heard.

use std::sync::atomic::Ordering::{Acquire, Relaxed};
use std::time::Duration;

use super::SharedHeader;
use crate::format::{FileOffset, LockByte, Word};
use crate::sys::clock;
use crate::sys::host::{wait_on, wake_one};

/// Beside the owner's number: the holder is only passing through, to take a shared lock.
const PASSING: u64 = 1 << 32;
/// Above that, the holder's process ID, only so that people can be told.
const PID_SHIFT: u32 = 40;

/// How late a watching waiter may be, before another takes its place.
const WATCH_GRACE_MILLIS: u64 = 20;
const LONGEST_WATCH_MILLIS: u64 = 1000;

/// The duty of looking at the lock for all who wait. Its lowest bit says that the line is long, and
/// the rest until which millisecond the duty is kept.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(in crate::engine) struct Watch(u64);

impl Watch {
    /// That of a waiter who will look at the lock again after `pause`.
    pub fn lasting(pause: Duration, is_line_long: bool) -> Self {
        let until = clock::coarse_millis() + pause.as_millis() as u64 + WATCH_GRACE_MILLIS;
        Self(until << 1 | u64::from(is_line_long))
    }

    fn has_long_line(self) -> bool {
        self.0 & 1 != 0
    }

    /// A time far ahead is of another boot, or of another namespace's clock.
    fn is_kept(self) -> bool {
        let now = clock::coarse_millis();
        (now..now + LONGEST_WATCH_MILLIS).contains(&(self.0 >> 1))
    }
}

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

    /// The watch as it stands, which a waiter that has been called may treat as its own.
    pub fn watch(&self) -> Watch {
        Watch(self.0.get(Word::WATCH))
    }

    /// Takes the watch if it is free, or is `ours`, or its keeper has not come back in time.
    pub fn take_watch(&self, ours: Option<Watch>, new: Watch) -> bool {
        let seen = self.watch();
        (ours == Some(seen) || !seen.is_kept()) && self.change_watch(seen, new)
    }

    fn change_watch(&self, seen: Watch, new: Watch) -> bool {
        self.0.atomic(Word::WATCH).compare_exchange(seen.0, new.0, Relaxed, Relaxed).is_ok()
    }

    /// Whether the watcher has said so. If it has died since, the next to wait takes its place.
    pub fn has_long_line(&self) -> bool {
        self.watch().has_long_line()
    }

    /// For a waiter that lacks the watch. Sleeps for `pause`, and less if it is called to take the
    /// watch, which gives true.
    pub fn sleep_in_line(&self, pause: Duration) -> bool {
        let seen = self.0.get(Word::WATCH);
        seen != 0 && wait_on(self.0.atomic(Word::WATCH), seen, pause)
    }

    /// Calls the waiter that has slept longest to take the watch. The watch stays kept meanwhile,
    /// or else a newcomer would take it too, and each of the two would call another.
    pub fn pass_on(&self, ours: Watch) {
        let word = self.0.atomic(Word::WATCH);
        if self.watch() == ours && !wake_one(word) && self.change_watch(ours, Watch(0)) {
            // One may have fallen asleep just now.
            wake_one(word);
        }
    }

    /// Keeps a new file from drawing the numbers of the one that it replaces.
    pub fn draw_owners_after(&self, old: &WriterLock<'_>) {
        self.0.set(Word::NEXT_OWNER, old.owners_drawn().max(self.owners_drawn()));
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
