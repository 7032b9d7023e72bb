//! How one handle's write-back is going, and how it backs off from a store that fails.

use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64, AtomicUsize};

use arc_swap::ArcSwapOption;

use crate::cache::Chore;
use crate::error::{Error, ErrorKind};
use crate::sys::clock;

pub(super) const FIRST_RETRY_MILLIS: u64 = 2;
const LONGEST_RETRY_MILLIS: u64 = 2000;

/// It has no lock, so a fork cannot catch it held.
pub(super) struct Progress {
    pub background: Chore,
    closed: AtomicBool,
    /// Half of a batch that failed, and doubled by each success, so that a store which fails now
    /// and then, or on one key, still gets the rest.
    batch_limit: AtomicUsize,
    failures_in_a_row: AtomicU32,
    retry_at_millis: AtomicU64,
    last_error: ArcSwapOption<(io::ErrorKind, String)>,
}

impl Progress {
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

    /// The store's failure if it has one, which says more than that a wait for it timed out.
    pub fn explain(&self, timeout: Error) -> Error {
        self.last_error.load_full().map_or(timeout, |error| {
            ErrorKind::Store(io::Error::new(error.0, error.1.clone())).into()
        })
    }
}
