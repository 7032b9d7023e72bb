//! One caller's wait, for a loader or for anything else.

use std::time::Duration;

use crate::cache::{Cache, Timeouts};
use crate::engine::Deadline;
use crate::format::{Ticket, Turn};

/// Whom a wait for a flight is for.
pub(super) const LOADER: &str = "the loader of this key";

/// The state of one wait, for a caller that sleeps in its own way. See [`Cache::poll_claim`].
///
/// Its time counts from when it first has to wait. The default has a timeout of ten minutes.
#[derive(Clone, Debug)]
pub struct Waiter {
    deadline: Deadline,
    turn: Option<Turn>,
}

impl Waiter {
    /// A waiter that gives up after `timeout`, or with `None` never.
    pub fn new(timeout: impl Into<Option<Duration>>) -> Self {
        Self { deadline: Deadline::after(timeout.into()), turn: None }
    }

    /// How long to sleep before the next attempt, or `None` if the time is up.
    ///
    /// The pauses start at 50 µs and grow with the wait, to at most a tenth of a second.
    pub fn next_pause(&mut self) -> Option<Duration> {
        self.deadline.next_pause(LOADER).ok()
    }

    pub(crate) fn has_met_a_loader(&self) -> bool {
        self.turn.is_some()
    }

    /// Whether to wait for this flight. A caller waits for one turn, and never queues for another.
    pub(super) fn stays_for(&mut self, flight: Ticket) -> bool {
        let turn = *self.turn.get_or_insert(flight.turn());
        turn == flight.turn() && self.next_pause().is_some()
    }
}

impl Default for Waiter {
    fn default() -> Self {
        Self::new(Timeouts::DEFAULT.for_loaders)
    }
}

impl Cache {
    /// A waiter with this handle's [lock timeout](crate::Options::lock_timeout) if one was given,
    /// and otherwise the default one.
    pub fn waiter(&self) -> Waiter {
        Waiter::new(self.timeouts.for_loaders)
    }
}
