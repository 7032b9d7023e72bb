//! Holding writers off. What Rust's types forbid of a guard is checked here at run time.

use std::cell::{RefCell, RefMut};
use std::ffi::c_void;
use std::mem::MaybeUninit;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use ringcache::{ExclusiveGuard, SharedGuard, View};

use crate::open::Cache;
use crate::pointer::{bytes, required, slot_for};
use crate::status::{Failure, Result, Status, boundary};
use crate::transaction::Transaction;

/// A flag of ringcache_lock(): keep out writers and all other guards.
pub const RINGCACHE_LOCK_EXCLUSIVE: u32 = 0;
/// A flag of ringcache_lock(): keep out writers, but not other shared guards.
pub const RINGCACHE_LOCK_SHARED: u32 = 1;
/// A flag of ringcache_lock(): return RINGCACHE_BUSY instead of waiting.
pub const RINGCACHE_LOCK_TRY: u32 = 2;

/// A lock on the whole cache. It belongs to the thread that took it, and dies with its process.
pub struct Guard {
    thread: u64,
    /// Borrowed during a call, so that an eviction hook cannot reach the guard that it runs under.
    held: RefCell<Held>,
}

enum Held {
    Exclusive(ExclusiveGuard),
    Shared(SharedGuard),
}

/// Unlike a `pthread_t`, it is never reused.
fn this_thread() -> u64 {
    static NEXT: AtomicU64 = AtomicU64::new(0);
    thread_local!(static NUMBER: u64 = NEXT.fetch_add(1, Relaxed));
    NUMBER.with(|number| *number)
}

fn held(guard: Option<&Guard>) -> Result<RefMut<'_, Held>> {
    let guard = required(guard, "guard")?;
    if guard.thread != this_thread() {
        return Err(Failure::invalid("the guard belongs to another thread"));
    }
    guard.held.try_borrow_mut().map_err(|_| {
        Failure::new(Status::RingcacheDeadlock, "a hook cannot use the guard that it runs under")
    })
}

/// Takes a lock. `flags` is RINGCACHE_LOCK_EXCLUSIVE or RINGCACHE_LOCK_SHARED, to which
/// RINGCACHE_LOCK_TRY may be added. Gets go on meanwhile. Unless it succeeds, `*guard` is null.
#[unsafe(no_mangle)]
pub extern "C" fn ringcache_lock(
    cache: Option<&Cache>,
    flags: u32,
    guard: Option<&mut MaybeUninit<*mut Guard>>,
) -> Status {
    boundary(|| {
        let slot = slot_for(guard, "guard")?;
        let Cache(cache) = required(cache, "cache")?;
        let held = match (flags & !RINGCACHE_LOCK_TRY, flags & RINGCACHE_LOCK_TRY != 0) {
            (RINGCACHE_LOCK_EXCLUSIVE, false) => Some(Held::Exclusive(cache.lock()?)),
            (RINGCACHE_LOCK_EXCLUSIVE, true) => cache.try_lock()?.map(Held::Exclusive),
            (RINGCACHE_LOCK_SHARED, false) => Some(Held::Shared(cache.lock_shared()?)),
            (RINGCACHE_LOCK_SHARED, true) => cache.try_lock_shared()?.map(Held::Shared),
            _ => return Err(Failure::invalid(format!("{flags:#x} has an unknown lock flag"))),
        };
        let Some(held) = held else { return Ok(Status::RingcacheBusy) };
        *slot = Box::into_raw(Box::new(Guard { thread: this_thread(), held: held.into() }));
        Ok(Status::RingcacheOk)
    })
}

/// Points `*value` at the key's newest value, in the file itself, after checking its checksum.
/// The pointer is good until the guard commits or is unlocked, and not in a forked child.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn ringcache_guard_get(
    guard: Option<&Guard>,
    key: *const c_void,
    key_len: usize,
    value: Option<&mut MaybeUninit<*const c_void>>,
    value_len: Option<&mut MaybeUninit<usize>>,
) -> Status {
    boundary(|| {
        let value = required(value, "value")?.write(std::ptr::null());
        let value_len = required(value_len, "value_len")?.write(0);
        let held = held(guard)?;
        let view: &View = match &*held {
            Held::Exclusive(guard) => guard,
            Held::Shared(guard) => guard,
        };
        // SAFETY: the header requires a valid range.
        let found = view.get(unsafe { bytes(key, key_len, "key") }?)?;
        if let Some(found) = found {
            (*value, *value_len) = (found.as_ptr().cast(), found.len());
        }
        Ok(Status::found(found.is_some()))
    })
}

/// Commits a transaction under an exclusive guard, which stays held. This is how the holder writes.
/// It frees the transaction, whatever it returns.
#[unsafe(no_mangle)]
pub extern "C" fn ringcache_guard_commit(
    guard: Option<&Guard>,
    transaction: Option<Box<Transaction>>,
) -> Status {
    boundary(|| match &mut *held(guard)? {
        Held::Exclusive(guard) => Ok(guard.commit(required(transaction, "transaction")?.0)?),
        Held::Shared(_) => Err(Failure::invalid("a shared guard cannot write")),
    })
}

/// Releases the lock and frees the guard. After an error it has done neither.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn ringcache_unlock(guard: *mut Guard) -> Status {
    boundary(|| {
        // SAFETY: the header requires null or a live guard.
        drop(held(unsafe { guard.as_ref() })?);
        // SAFETY: it came from `ringcache_lock` on this thread, and no call is using it.
        drop(unsafe { Box::from_raw(guard) });
        Ok(())
    })
}
