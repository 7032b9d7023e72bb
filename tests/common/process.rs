//! Forked children that run a closure.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::atomic::AtomicU64;

use nix::sys::signal::{Signal, kill};
use nix::sys::wait::{WaitPidFlag, WaitStatus, waitpid};
use nix::unistd::{ForkResult, Pid, fork};

/// Killed when dropped.
pub struct Child {
    pub pid: Pid,
    reaped: bool,
}

pub fn spawn(body: impl FnOnce()) -> Child {
    // SAFETY: the child takes no lock that another test's thread may hold, but the allocator's,
    // which the C library resets.
    match unsafe { fork() }.unwrap() {
        ForkResult::Parent { child } => Child { pid: child, reaped: false },
        ForkResult::Child => exit_with(body),
    }
}

/// Runs `body` and ends the process, which fails if `body` panics.
pub fn exit_with(body: impl FnOnce()) -> ! {
    let outcome = catch_unwind(AssertUnwindSafe(body));
    if let Err(panic) = &outcome {
        // The test harness would keep the usual report in a buffer that dies with the child.
        let message = panic.downcast_ref::<String>().map(String::as_str);
        let message = message.or(panic.downcast_ref::<&str>().copied()).unwrap_or("?");
        let _ = nix::unistd::write(std::io::stderr(), format!("child: {message}\n").as_bytes());
    }
    // SAFETY: it only ends the process, without running the parent's destructors.
    unsafe { nix::libc::_exit(outcome.is_err().into()) }
}

impl Child {
    pub fn wait(&mut self) -> WaitStatus {
        let status = waitpid(self.pid, Some(WaitPidFlag::WUNTRACED)).unwrap();
        self.reaped = matches!(status, WaitStatus::Exited(..) | WaitStatus::Signaled(..));
        status
    }

    #[track_caller]
    pub fn join(mut self) {
        assert_eq!(self.wait(), WaitStatus::Exited(self.pid, 0));
    }

    /// Asserts that the child was still running.
    #[track_caller]
    pub fn kill(mut self) {
        self.signal(Signal::SIGKILL);
        assert_eq!(self.wait(), WaitStatus::Signaled(self.pid, Signal::SIGKILL, false));
    }

    #[track_caller]
    pub fn assert_running(&mut self) {
        let status = waitpid(self.pid, Some(WaitPidFlag::WNOHANG)).unwrap();
        self.reaped = status != WaitStatus::StillAlive;
        assert_eq!(status, WaitStatus::StillAlive);
    }

    pub fn signal(&self, signal: Signal) {
        kill(self.pid, signal).unwrap();
    }
}

impl Drop for Child {
    fn drop(&mut self) {
        if !self.reaped {
            let _ = kill(self.pid, Signal::SIGKILL);
            let _ = waitpid(self.pid, None);
        }
    }
}

pub fn idle() -> ! {
    loop {
        std::thread::sleep(std::time::Duration::from_secs(1));
    }
}

/// Zeroed words that children forked later share with this process.
pub fn shared_words(count: usize) -> &'static [AtomicU64] {
    use nix::sys::mman::{MapFlags, ProtFlags, mmap_anonymous};
    let (len, access) =
        ((count * 8).try_into().unwrap(), ProtFlags::PROT_READ | ProtFlags::PROT_WRITE);
    // SAFETY: a fresh mapping of that many words, which is never unmapped.
    unsafe {
        let memory = mmap_anonymous(None, len, access, MapFlags::MAP_SHARED).unwrap();
        std::slice::from_raw_parts(memory.as_ptr().cast(), count)
    }
}
