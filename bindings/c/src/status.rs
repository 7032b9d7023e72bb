//! What a call returns, and the message that goes with an error.

use std::cell::RefCell;
use std::ffi::{CString, c_char, c_int};
use std::io;
use std::panic::{AssertUnwindSafe, catch_unwind};

use ringcache::{Error, ErrorKind};

/// The outcome of a call. Errors are negative, and later releases may add more.
#[repr(C)]
#[derive(Clone, Copy)]
pub enum Status {
    RingcacheOk = 0,
    /// The key has no value, or there was nothing to evict.
    RingcacheNotFound = 1,
    /// RINGCACHE_PUT_IF_ABSENT found a value.
    RingcachePresent = 2,
    /// A call that does not wait found the lock held.
    RingcacheBusy = 3,
    /// ringcache_compare_and_swap() found another value, or none.
    RingcacheDifferent = 4,
    /// ringcache_check() found damage.
    RingcacheDamageFound = 5,
    /// A null pointer, an unknown constant, or a guard of another thread, process or cache.
    RingcacheInvalid = -1,
    /// A system call or the miss hook failed. See ringcache_last_errno().
    RingcacheIo = -2,
    /// Creating a cache or a backup would replace a file.
    RingcacheFileExists = -3,
    /// The file is no cache, is damaged, or needs a later release.
    RingcacheBadFile = -4,
    /// A key, value, transaction or capacity is outside its limits.
    RingcacheOutOfRange = -5,
    /// The write needs an entry to go that may not.
    RingcacheFull = -6,
    /// The eviction hook refused.
    RingcacheVetoed = -7,
    /// The handle is read-only.
    RingcacheReadOnly = -8,
    /// A live process held a lock for the whole timeout.
    RingcacheTimeout = -9,
    /// The thread would wait for itself: it is inside a guard or a hook.
    RingcacheDeadlock = -10,
    /// The value is not a decimal integer, or the sum does not fit in 64 bits.
    RingcacheBadCounter = -11,
    /// The file system or the file does not allow the call.
    RingcacheUnsupported = -12,
    /// Writers overtook a read-only backup, or a read-only walk of a file that needed recovery.
    /// Call again.
    RingcacheOvertaken = -13,
    /// A bug in ringcache. Please report the message.
    RingcacheInternal = -14,
}

impl Status {
    pub fn found(found: bool) -> Self {
        if found { Self::RingcacheOk } else { Self::RingcacheNotFound }
    }
}

pub struct Failure {
    status: Status,
    message: String,
    errno: c_int,
}

impl Failure {
    pub fn new(status: Status, message: impl Into<String>) -> Self {
        Self { status, message: message.into(), errno: 0 }
    }

    pub fn invalid(message: impl Into<String>) -> Self {
        Self::new(Status::RingcacheInvalid, message)
    }
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        use ErrorKind::*;
        let status = match error.kind() {
            Io { .. } | SyncFailed(_) | Store(_) => Status::RingcacheIo,
            AlreadyExists => Status::RingcacheFileExists,
            OutOfRange { .. } => Status::RingcacheOutOfRange,
            Full | FullOfDirty | Dirty => Status::RingcacheFull,
            Vetoed => Status::RingcacheVetoed,
            ReadOnly => Status::RingcacheReadOnly,
            Timeout { .. } => Status::RingcacheTimeout,
            Deadlock => Status::RingcacheDeadlock,
            Gone => Status::RingcacheOvertaken,
            InheritedGuard | InvalidInput(_) => Status::RingcacheInvalid,
            NotANumber | Overflow => Status::RingcacheBadCounter,
            NewerVersion { .. } | UnknownFeatures { .. } => Status::RingcacheBadFile,
            _ if error.io_kind() == io::ErrorKind::InvalidData => Status::RingcacheBadFile,
            _ => Status::RingcacheUnsupported,
        };
        Self { status, message: error.to_string(), errno: error.raw_os_error().unwrap_or(0) }
    }
}

pub type Result<T> = std::result::Result<T, Failure>;

/// What the body of a call may give when it succeeds.
pub trait Outcome {
    fn status(self) -> Status;
}

impl Outcome for () {
    fn status(self) -> Status {
        Status::RingcacheOk
    }
}

impl Outcome for Status {
    fn status(self) -> Status {
        self
    }
}

thread_local!(static LAST_ERROR: RefCell<(CString, c_int)> = RefCell::default());

/// Runs the body of an exported function.
pub fn boundary<T: Outcome>(body: impl FnOnce() -> Result<T>) -> Status {
    // The library must survive a kill at any instruction, so an unwind leaves it usable too.
    let failure = match catch_unwind(AssertUnwindSafe(body)) {
        Ok(Ok(outcome)) => return outcome.status(),
        Ok(Err(failure)) => failure,
        Err(panic) => {
            let formatted = panic.downcast_ref::<String>().map(String::as_str);
            let cause = formatted.or(panic.downcast_ref().copied()).unwrap_or("a panic");
            Failure::new(Status::RingcacheInternal, format!("internal error: {cause}"))
        }
    };
    let message = CString::new(failure.message.replace('\0', " ")).unwrap_or_default();
    // A thread that is exiting has nowhere to keep the message.
    let _ = LAST_ERROR.try_with(|last| last.replace((message, failure.errno)));
    failure.status
}

/// Describes this thread's last error, or is empty. The text lasts until the thread's next error.
#[unsafe(no_mangle)]
pub extern "C" fn ringcache_last_error() -> *const c_char {
    LAST_ERROR.try_with(|last| last.borrow().0.as_ptr()).unwrap_or(c"".as_ptr())
}

/// The errno behind this thread's last error, or 0 if it had none.
#[unsafe(no_mangle)]
pub extern "C" fn ringcache_last_errno() -> c_int {
    LAST_ERROR.try_with(|last| last.borrow().1).unwrap_or(0)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn panic_becomes_a_status_and_a_message() {
        let status = boundary::<()>(|| panic!("slot {} is lost", 7));
        assert!(matches!(status, Status::RingcacheInternal));
        let message = LAST_ERROR.with_borrow(|last| last.0.clone());
        assert_eq!(message.as_c_str(), c"internal error: slot 7 is lost");
    }
}
