//! Children under ptrace, so that a test can stop one anywhere with no help from the library.

use nix::sched::{CpuSet, sched_getaffinity, sched_getcpu, sched_setaffinity};
use nix::sys::ptrace;
use nix::sys::signal::{Signal, raise};
use nix::sys::wait::WaitStatus;
use nix::unistd::Pid;

use super::process::{Child, spawn};

pub struct Traced(pub Child, SameCore);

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
    let same_core = SameCore::with(child.pid);
    Traced(child, same_core)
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

/// Keeps this thread and a child on one core. They take turns, and a step that has to wake another
/// core takes three times as long.
struct SameCore {
    allowed_before: CpuSet,
}

const THIS_THREAD: Pid = Pid::from_raw(0);

impl SameCore {
    fn with(child: Pid) -> Self {
        let (allowed_before, mut core) = (sched_getaffinity(THIS_THREAD).unwrap(), CpuSet::new());
        core.set(sched_getcpu().unwrap()).unwrap();
        for each in [THIS_THREAD, child] {
            sched_setaffinity(each, &core).unwrap();
        }
        Self { allowed_before }
    }
}

impl Drop for SameCore {
    fn drop(&mut self) {
        sched_setaffinity(THIS_THREAD, &self.allowed_before).unwrap();
    }
}
