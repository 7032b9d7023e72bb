//! Clocks that the kernel serves without a system call.

use std::time::{SystemTime, UNIX_EPOCH};

use super::host::COARSE_CLOCK;

/// The wall clock's whole seconds. No clock is cheaper to read.
#[inline]
pub(crate) fn second() -> u64 {
    // SAFETY: given a null pointer, `time` writes nothing.
    unsafe { nix::libc::time(std::ptr::null_mut()) as u64 }
}

/// Milliseconds on a clock that never steps. It lags by up to a scheduler tick.
pub(crate) fn coarse_millis() -> u64 {
    // The call fails only for a clock that the kernel lacks, and every kernel has this one.
    COARSE_CLOCK
        .now()
        .map_or(0, |now| now.tv_sec() as u64 * 1000 + u64::from(now.tv_nsec() as u32 / 1_000_000))
}

/// Nanoseconds since 1970, saturating at both ends.
pub(crate) fn unix_nanos(time: SystemTime) -> u64 {
    let since_epoch = time.duration_since(UNIX_EPOCH).unwrap_or_default();
    since_epoch.as_nanos().try_into().unwrap_or(u64::MAX)
}

pub(crate) fn now_nanos() -> u64 {
    unix_nanos(SystemTime::now())
}
