//! A reader that is held up between finding a value and looking at the clock.
//!
//! This test program defines `clock_gettime` itself, to act at that very point.

mod common;

use std::cell::Cell;
use std::ffi::c_int;
use std::time::{Duration, SystemTime};

use common::{eventually, sized, volatile};
use nix::libc;
use ringcache::{Cache, Expiry, Policy, Value};

thread_local!(static MEANWHILE: Cell<Option<Box<dyn FnOnce()>>> = const { Cell::new(None) });

#[unsafe(no_mangle)]
extern "C" fn clock_gettime(clock: libc::clockid_t, time: *mut libc::timespec) -> c_int {
    if clock == libc::CLOCK_REALTIME
        && let Ok(Some(action)) = MEANWHILE.try_with(Cell::take)
    {
        action();
    }
    // SAFETY: the caller's contract is the same.
    unsafe { libc::syscall(libc::SYS_clock_gettime, clock, time) as c_int }
}

#[test]
fn a_key_that_is_renewed_in_time_never_reads_as_missing() {
    let reads: [fn(&Cache) -> bool; 2] = [
        |cache| cache.get("lease").unwrap().is_some(),
        |cache| !cache.get_all("lease").unwrap().is_empty(),
    ];
    for is_present in reads {
        let cache = volatile(sized(65_536, 100, Policy::Lru));
        let (renewer, end) = (cache.clone(), SystemTime::now() + Duration::from_millis(100));
        cache.put("lease", Value::new("old").expiry(end)).unwrap();
        MEANWHILE.set(Some(Box::new(move || {
            renewer.put("lease", Value::new("new").expiry(Expiry::Never)).unwrap();
            eventually(|| SystemTime::now() > end);
        })));
        assert!(is_present(&cache));
        assert!(MEANWHILE.take().is_none());
    }
}

#[test]
fn removing_expired_entries_from_a_growing_cache_copies_none_of_them() {
    let cache = volatile(Cache::options());
    let key = |number: u32| format!("{number:200}");
    let expiry = SystemTime::now() + Duration::from_millis(300);
    for number in 0..10_000 {
        cache.put(key(number), Value::new([0; 100]).expiry(expiry)).unwrap();
    }
    eventually(|| SystemTime::now() > expiry);
    for number in (0..10_000).rev() {
        cache.remove(key(number)).unwrap();
    }
    assert_eq!(cache.stats().unwrap().copied_bytes(), 0);
}
