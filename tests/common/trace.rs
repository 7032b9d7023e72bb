//! Children under ptrace, so that a test can stop one anywhere with no help from the library.

use nix::sys::ptrace;
use nix::sys::signal::{Signal, raise};
use nix::sys::wait::WaitStatus;

use super::process::{Child, spawn};

pub struct Traced(pub Child);

/// Forks a child that runs `prepare`, then stops before `body`.
pub fn traced<T>(prepare: impl FnOnce() -> T, body: impl FnOnce(&T)) -> Traced {
    let mut child = spawn(|| {
        let prepared = prepare();
        ptrace::traceme().unwrap();
        raise(Signal::SIGSTOP).unwrap();
        body(&prepared);
        raise(Signal::SIGSTOP).unwrap();
    });
    assert_eq!(child.wait(), WaitStatus::Stopped(child.pid, Signal::SIGSTOP));
    ptrace::setoptions(child.pid, ptrace::Options::PTRACE_O_EXITKILL).unwrap();
    Traced(child)
}

impl Traced {
    /// Runs one instruction. False once the body has returned.
    pub fn step(&mut self) -> bool {
        ptrace::step(self.0.pid, None).unwrap();
        self.is_mid_body()
    }

    /// Runs to the next start or end of a system call. False once the body has returned.
    pub fn run_to_system_call(&mut self) -> bool {
        ptrace::syscall(self.0.pid, None).unwrap();
        self.is_mid_body()
    }

    fn is_mid_body(&mut self) -> bool {
        match self.0.wait() {
            WaitStatus::Stopped(_, Signal::SIGTRAP) => true,
            WaitStatus::Stopped(_, Signal::SIGSTOP) => false,
            other => panic!("the traced child ended with {other:?}"),
        }
    }
}
