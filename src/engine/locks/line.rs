//! The line of those who wait for the writer lock.
//!
//! Unlocking is one plain store, so somebody has to poll. That is one waiter, which has the *watch*.
//! The rest sleep in line, and the first of them is *called* to take the watch once that one is done.
//! So hundreds of waiters cost no more than two. The line only spares work: the lock word alone
//! decides who holds the lock.

use std::time::Duration;

use super::wait::Deadline;
use super::word::HOLDER;
use crate::engine::header::{SharedHeader, Watch};

/// Once the watcher has waited this long, the line is *long*, and a newcomer joins it with no spins.
/// Otherwise more writers would run than there are cores, and keep each watcher waiting for one.
const LONG_LINE: Duration = Duration::from_millis(10);
/// A waiter in line wakes by itself in case the watcher has died, and then loses its place. So it
/// sleeps for as long again as it has waited, within these bounds.
const SHORTEST_SLEEP: Duration = Duration::from_millis(50);
const LONGEST_SLEEP: Duration = Duration::from_millis(500);

/// One waiter's place in the line. Dropping it passes the watch on.
pub(super) struct Place<'a> {
    header: &'a SharedHeader,
    watch: Option<Watch>,
}

impl<'a> Place<'a> {
    pub fn new(header: &'a SharedHeader) -> Self {
        Self { header, watch: None }
    }

    /// Returns once this waiter has the watch or its time is up, and says whether it has slept.
    /// The waiter will look at the lock, and come back after `pause`.
    pub fn reach_the_front(&mut self, deadline: &mut Deadline, pause: Duration) -> bool {
        let mut has_slept = false;
        while let Ok(left) = deadline.time_left(HOLDER)
            && !self.take_watch(deadline, pause)
        {
            let sleep = deadline.waited().clamp(SHORTEST_SLEEP, LONGEST_SLEEP);
            has_slept = true;
            if self.header.lock().sleep_in_line(sleep.min(left)) {
                // Even if this waiter's time is up, the watch is now its to pass on.
                self.watch = Some(self.header.lock().watch());
            }
        }
        has_slept
    }

    fn take_watch(&mut self, deadline: &mut Deadline, pause: Duration) -> bool {
        let new = Watch::lasting(pause, deadline.waited() >= LONG_LINE);
        self.watch = self.header.lock().take_watch(self.watch, new).then_some(new);
        self.watch.is_some()
    }
}

impl Drop for Place<'_> {
    fn drop(&mut self) {
        if let Some(watch) = self.watch {
            self.header.lock().pass_on(watch);
        }
    }
}
