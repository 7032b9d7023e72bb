//! How one handle's write-back is going, and how it backs off from a store that fails.

use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64, AtomicUsize};

use arc_swap::ArcSwapOption;

use crate::cache::Chore;
use crate::engine::Deadline;
use crate::error::{Error, ErrorKind, Result};
use crate::sys::clock;

pub(super) const FIRST_RETRY_MILLIS: u64 = 2;
const LONGEST_RETRY_MILLIS: u64 = 2000;
/// Enough to get through a default batch of keys that are all refused.
const MOST_REFUSALS_IN_A_ROW: u32 = 512;

/// The state of one handle's write-back. It has no lock, so a fork cannot catch one held.
pub(super) struct WriteBackProgress {
    pub background: Chore,
    closed: AtomicBool,
    /// The most entries in the next batch: half of a batch that failed, doubled by each success. So
    /// a store that fails now and then, or on one key, still gets the other entries.
    batch_limit: AtomicUsize,
    failures_in_a_row: AtomicU32,
    retry_at_millis: AtomicU64,
    last_error: ArcSwapOption<(io::ErrorKind, String)>,
}

impl WriteBackProgress {
    pub fn new() -> Self {
        Self {
            background: Chore::default(),
            closed: false.into(),
            batch_limit: usize::MAX.into(),
            failures_in_a_row: 0.into(),
            retry_at_millis: 0.into(),
            last_error: ArcSwapOption::empty(),
        }
    }

    pub fn close(&self) {
        self.closed.store(true, SeqCst);
    }

    pub fn is_closed(&self) -> bool {
        self.closed.load(SeqCst)
    }

    /// Notes how a batch of `len` entries fared.
    pub fn record(&self, len: usize, outcome: &io::Result<()>) {
        let failures = self.failures_in_a_row.load(Relaxed);
        let (limit, failures, pause) = match outcome {
            Ok(()) => (self.batch_limit().saturating_mul(2), 0, 0),
            Err(_) => {
                let pause = FIRST_RETRY_MILLIS.saturating_mul(2u64.saturating_pow(failures));
                (len.div_ceil(2), failures.saturating_add(1), pause.min(LONGEST_RETRY_MILLIS))
            }
        };
        self.batch_limit.store(limit, Relaxed);
        self.failures_in_a_row.store(failures, Relaxed);
        self.retry_at_millis.store(clock::coarse_millis() + pause, Relaxed);
        let error = outcome.as_ref().err();
        self.last_error.store(error.map(|error| Arc::new((error.kind(), error.to_string()))));
    }

    pub fn batch_limit(&self) -> usize {
        self.batch_limit.load(Relaxed)
    }

    pub fn is_backing_off(&self) -> bool {
        clock::coarse_millis() < self.retry_at_millis.load(Relaxed)
    }

    pub fn last_message(&self) -> Option<String> {
        self.last_error.load_full().map(|error| error.1.clone())
    }

    /// The store's last error if there is one, since that error says more than `timeout` does.
    pub fn explain(&self, timeout: Error) -> Error {
        self.last_error.load_full().map_or(timeout, |error| {
            ErrorKind::Store(io::Error::new(error.0, error.1.clone())).into()
        })
    }
}

/// Tells a store that refuses some keys from one that is out of order.
pub(super) struct Refusals {
    first: Option<Error>,
    in_a_row: u32,
    /// The deadline starts afresh with each success.
    deadline: Deadline,
    fresh: Deadline,
}

impl Refusals {
    pub fn new(deadline: Deadline) -> Self {
        Self { first: None, in_a_row: 0, deadline, fresh: deadline }
    }

    /// Says whether a batch was refused, and fails if there is no use in going on.
    pub fn note(&mut self, outcome: Result<()>) -> Result<bool> {
        let Err(error) = outcome else {
            (self.in_a_row, self.deadline) = (0, self.fresh);
            return Ok(false);
        };
        self.in_a_row += 1;
        let may_take_others = matches!(error.kind(), ErrorKind::Store(it) if !is_out_of_reach(it))
            && self.in_a_row < MOST_REFUSALS_IN_A_ROW
            && self.deadline.check("the backing store").is_ok();
        if !may_take_others {
            return Err(error);
        }
        self.first.get_or_insert(error);
        Ok(true)
    }

    pub fn into_result(self) -> Result<()> {
        self.first.map_or(Ok(()), Err)
    }
}

fn is_out_of_reach(error: &io::Error) -> bool {
    use io::ErrorKind::*;
    matches!(
        error.kind(),
        TimedOut
            | WouldBlock
            | BrokenPipe
            | NotConnected
            | ConnectionRefused
            | ConnectionReset
            | ConnectionAborted
            | HostUnreachable
            | NetworkUnreachable
            | UnexpectedEof
    )
}
