//! A background thread that exists only while it has work.

use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::SeqCst;
use std::thread;

use crate::sys::fork;

/// Holds the fork generation in which the thread runs, or zero. So a forked child, which has none
/// of its parent's threads, starts its own.
#[derive(Debug, Default)]
pub(crate) struct Chore(AtomicU32);

impl Chore {
    /// Runs the closure that `work` makes in a new thread, unless one is at it already. False if
    /// no thread can be had.
    pub fn start<F: FnOnce() + Send + 'static>(
        &self,
        name: &str,
        work: impl FnOnce() -> F,
    ) -> bool {
        if !self.claim() {
            return true;
        }
        let spawned = thread::Builder::new().name(name.into()).spawn(work());
        spawned.inspect_err(|_| self.0.store(0, SeqCst)).is_ok()
    }

    /// For the thread: true if it must end. Work that came while it still seemed to be running is
    /// not left behind.
    pub fn finish_unless(&self, has_work: impl Fn() -> bool) -> bool {
        if has_work() {
            return false;
        }
        self.0.store(0, SeqCst);
        !(has_work() && self.claim())
    }

    fn claim(&self) -> bool {
        let ours = fork::generation();
        self.0.load(SeqCst) != ours && self.0.swap(ours, SeqCst) != ours
    }
}
