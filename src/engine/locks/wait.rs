//! Waiting with a deadline, and never for oneself.

use std::cell::RefCell;
use std::marker::PhantomData;
use std::time::{Duration, Instant};

use super::Locks;
use crate::engine::Engine;
use crate::error::{CHANGES, ErrorKind, Result};
use crate::format::Ticket;
use crate::sys::fork;

const FIRST_PAUSE: Duration = Duration::from_micros(50);
/// The pauses double up to this, and then keep to a share of the time that has been waited.
const SHORT_PAUSE: Duration = Duration::from_millis(4);
const PAUSE_DIVISOR: u32 = 16;
const LONGEST_PAUSE: Duration = Duration::from_millis(100);
/// Even a caller that will not wait for a lock must get to follow the file.
const LEAST_FOR_RETRIES: Duration = Duration::from_secs(1);

/// Paces every polling wait. It reads no clock until there is something to wait for.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Deadline {
    timeout: Option<Duration>,
    started: Option<Instant>,
    has_retried: bool,
}

impl Deadline {
    #[inline]
    pub fn after(timeout: Option<Duration>) -> Self {
        Self { timeout, started: None, has_retried: false }
    }

    pub fn waited(&mut self) -> Duration {
        self.started.get_or_insert_with(Instant::now).elapsed()
    }

    /// What is left of the time, or the error that names whom it was spent on.
    pub(super) fn time_left(&mut self, holder: &'static str) -> Result<Duration> {
        let waited = self.waited();
        match self.timeout {
            Some(timeout) if waited >= timeout => {
                Err(ErrorKind::Timeout { waited: timeout, holder }.into())
            }
            Some(timeout) => Ok(timeout - waited),
            None => Ok(Duration::MAX),
        }
    }

    /// The pause that is due now, whatever time is left.
    pub(super) fn coming_pause(&self) -> Duration {
        let waited = self.started.map_or(Duration::ZERO, |started| started.elapsed());
        waited.min(SHORT_PAUSE).max(waited / PAUSE_DIVISOR).clamp(FIRST_PAUSE, LONGEST_PAUSE)
    }

    /// How long to sleep before looking again, or the error if time is up.
    pub fn next_pause(&mut self, holder: &'static str) -> Result<Duration> {
        Ok(self.time_left(holder)?.min(self.coming_pause()))
    }

    pub fn check(&mut self, holder: &'static str) -> Result<()> {
        self.next_pause(holder).map(drop)
    }

    pub fn pause(&mut self, holder: &'static str) -> Result<()> {
        self.next_pause(holder).map(std::thread::sleep)
    }

    /// Repeats `attempt` until it gives something.
    pub fn wait_for<T>(
        &mut self,
        holder: &'static str,
        mut attempt: impl FnMut() -> Result<Option<T>>,
    ) -> Result<T> {
        loop {
            match attempt()? {
                Some(got) => return Ok(got),
                None => self.pause(holder)?,
            }
        }
    }

    /// Comes before starting again because the file has changed. The first time is always allowed,
    /// since the change may be the caller's own recovery of the file.
    #[cold]
    pub fn allow_retry(&mut self) -> Result<()> {
        let has_retried = std::mem::replace(&mut self.has_retried, true);
        match self.timeout.map(|timeout| timeout.max(LEAST_FOR_RETRIES)) {
            Some(waited) if self.waited() >= waited && has_retried => {
                Err(ErrorKind::Timeout { waited, holder: CHANGES }.into())
            }
            _ => Ok(()),
        }
    }
}

/// A lock that a thread keeps while code outside this crate runs.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Hold {
    Exclusive,
    Shared,
    Store,
    /// It is the same hold in every file that takes this one's place.
    Flight(Ticket),
}

/// Keyed by file and not by handle, because two handles of one file exclude each other.
#[derive(Clone, Copy, PartialEq, Eq)]
struct Note {
    file: Option<(u64, u64)>,
    fork_generation: u32,
    hold: Hold,
}

thread_local!(static NOTES: RefCell<Vec<Note>> = const { RefCell::new(Vec::new()) });

/// Notes a [`Hold`] for this thread until dropped.
pub(crate) struct HoldNote {
    note: Note,
    not_send: PhantomData<*const ()>,
}

impl Locks<'_> {
    fn note(&self, hold: Hold) -> Note {
        let file = (!matches!(hold, Hold::Flight(_))).then(|| self.0.identity.file());
        Note { file, fork_generation: fork::generation(), hold }
    }

    pub fn this_thread_holds(&self, hold: Hold) -> bool {
        NOTES.try_with(|notes| notes.borrow().contains(&self.note(hold))).unwrap_or(false)
    }

    pub(in crate::engine) fn refuse_if_holding(&self, holds: &[Hold]) -> Result<()> {
        if holds.iter().any(|&hold| self.this_thread_holds(hold)) {
            return Err(ErrorKind::Deadlock.into());
        }
        Ok(())
    }
}

impl HoldNote {
    pub fn new(engine: &Engine, hold: Hold) -> Self {
        let note = engine.locks().note(hold);
        let _ = NOTES.try_with(|notes| notes.borrow_mut().push(note));
        Self { note, not_send: PhantomData }
    }
}

impl Drop for HoldNote {
    fn drop(&mut self) {
        let _ = NOTES.try_with(|notes| {
            let mut notes = notes.borrow_mut();
            if let Some(found) = notes.iter().position(|note| *note == self.note) {
                notes.swap_remove(found);
            }
        });
    }
}
