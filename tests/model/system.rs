//! The C library's clocks, sleeps, randomness, process ID and threads, replaced so that a run
//! depends on its seed alone. Outside [`simulate`], each function does what it always does.

use std::cell::Cell;
use std::ffi::{c_int, c_uint, c_void};
use std::thread;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use nix::errno::Errno;
use nix::libc::{self, clockid_t, pid_t, pthread_attr_t, pthread_t, timespec};

/// The library sleeps for less while another thread holds its list of descriptors. That thread
/// belongs to another run, which must not move this one's clock.
const SHORTEST_SIMULATED_SLEEP: Duration = Duration::from_micros(50);

thread_local! {
    /// The seed, if this thread is simulated.
    static SEED: Cell<Option<u64>> = const { Cell::new(None) };
    static WALL: Cell<Duration> = const { Cell::new(Duration::from_secs(1 << 30)) };
    static MONOTONIC: Cell<Duration> = const { Cell::new(Duration::ZERO) };
}

/// Runs `body` in a new thread, because the standard library draws its randomness once a thread.
pub fn simulate<T: Send>(seed: u64, body: impl FnOnce() -> T + Send) -> thread::Result<T> {
    let simulated = || {
        SEED.set(Some(seed));
        body()
    };
    thread::scope(|scope| scope.spawn(simulated).join())
}

/// Nothing else moves the wall clock, so no entry expires in the middle of a call.
pub fn set_wall_clock(time: SystemTime) {
    WALL.set(time.duration_since(UNIX_EPOCH).unwrap());
}

/// Advances the clock that measures timeouts.
pub fn wait(time: Duration) {
    MONOTONIC.set(MONOTONIC.get() + time);
}

#[unsafe(no_mangle)]
unsafe extern "C" fn clock_gettime(clock: clockid_t, time: *mut timespec) -> c_int {
    if SEED.get().is_none() {
        // SAFETY: the caller's contract is the same.
        return unsafe { libc::syscall(libc::SYS_clock_gettime, clock, time) as c_int };
    }
    // A loop that never sleeps must still reach its deadline.
    wait(Duration::from_micros(10));
    let now = if clock == libc::CLOCK_REALTIME { WALL.get() } else { MONOTONIC.get() };
    // SAFETY: the caller gives a place for the time.
    unsafe { ((*time).tv_sec, (*time).tv_nsec) = (now.as_secs() as _, now.subsec_nanos() as _) };
    0
}

#[unsafe(no_mangle)]
unsafe extern "C" fn clock_nanosleep(
    clock: clockid_t,
    flags: c_int,
    time: *const timespec,
    left: *mut timespec,
) -> c_int {
    // SAFETY: the caller gives a time.
    let length = unsafe { Duration::new((*time).tv_sec as u64, (*time).tv_nsec as u32) };
    if SEED.get().is_some() && length >= SHORTEST_SIMULATED_SLEEP {
        wait(length);
        return 0;
    }
    // SAFETY: the caller's contract is the same.
    let result = unsafe { libc::syscall(libc::SYS_clock_nanosleep, clock, flags, time, left) };
    if result == 0 { 0 } else { Errno::last_raw() }
}

/// Older releases of the standard library sleep through this one.
#[unsafe(no_mangle)]
unsafe extern "C" fn nanosleep(time: *const timespec, left: *mut timespec) -> c_int {
    // SAFETY: the caller's contract is the same.
    if unsafe { clock_nanosleep(libc::CLOCK_MONOTONIC, 0, time, left) } == 0 { 0 } else { -1 }
}

/// A file's hash seed comes from this and the process ID, and decides what a policy samples.
#[unsafe(no_mangle)]
unsafe extern "C" fn getrandom(buffer: *mut c_void, len: usize, flags: c_uint) -> isize {
    let Some(seed) = SEED.get() else {
        // SAFETY: the caller's contract is the same.
        return unsafe { libc::syscall(libc::SYS_getrandom, buffer, len, flags) as isize };
    };
    let mut random = fastrand::Rng::with_seed(seed);
    // SAFETY: the caller gives room for `len` bytes.
    (0..len).for_each(|i| unsafe { buffer.cast::<u8>().add(i).write(random.u8(..)) });
    len as isize
}

#[unsafe(no_mangle)]
extern "C" fn getpid() -> pid_t {
    // SAFETY: the call takes no arguments.
    SEED.get().map_or_else(|| unsafe { libc::syscall(libc::SYS_getpid) as pid_t }, |_| pid_t::MAX)
}

/// No watermark keeps write-back from starting a thread once every entry is dirty. When it cannot
/// have one, writers do the work themselves.
#[unsafe(no_mangle)]
unsafe extern "C" fn pthread_create(
    thread: *mut pthread_t,
    attributes: *const pthread_attr_t,
    start: *const c_void,
    argument: *mut c_void,
) -> c_int {
    type Create =
        extern "C" fn(*mut pthread_t, *const pthread_attr_t, *const c_void, *mut c_void) -> c_int;
    if SEED.get().is_some() {
        return libc::EAGAIN;
    }
    // SAFETY: the next function of this name is the C library's, which has this type.
    let create: Create =
        unsafe { std::mem::transmute(libc::dlsym(libc::RTLD_NEXT, c"pthread_create".as_ptr())) };
    create(thread, attributes, start, argument)
}
