//! C functions as the library's eviction and miss hooks.

use std::ffi::{c_int, c_void};
use std::io;

use ringcache::{Eviction, EvictionReason, Options, Value, Verdict};

use crate::entry::{Entry, annotated};
use crate::pointer::{bytes, required};
use crate::status::{Status, boundary};

/// Why an entry is evicted.
#[repr(C)]
pub enum Reason {
    /// The ring is full.
    RingcacheReasonSpace = 0,
    /// The cache is at its entry limit.
    RingcacheReasonEntries = 1,
    /// Its expiry has passed.
    RingcacheReasonExpired = 2,
    /// ringcache_evict() or ringcache_evict_next() asked.
    RingcacheReasonRequested = 3,
}

/// Is lent each entry before a call on this handle evicts it, and returns false to veto that.
/// It runs under the writer lock: it may read the cache, but a write is RINGCACHE_DEADLOCK.
pub type EvictionHook =
    Option<unsafe extern "C" fn(context: *mut c_void, entry: *const Entry, reason: Reason) -> bool>;

/// Is asked for a value when ringcache_get() misses, once for all the processes that miss the key.
/// It gives one with ringcache_reply_with(), or none. It returns 0, or an errno to fail the get.
pub type MissHook = Option<
    unsafe extern "C" fn(
        context: *mut c_void,
        key: *const c_void,
        key_len: usize,
        reply: *mut Reply,
    ) -> c_int,
>;

/// Where a miss hook puts its value. It lasts until the hook returns.
pub struct Reply(Option<Value<Vec<u8>>>);

#[derive(Clone, Copy)]
pub struct Context(pub *mut c_void);

// SAFETY: the pointer is only handed back to the hooks, which the header says run on any thread.
unsafe impl Send for Context {}
// SAFETY: as above.
unsafe impl Sync for Context {}

impl Context {
    // A closure that named the field would capture the bare pointer, which is not `Send`.
    fn pointer(self) -> *mut c_void {
        self.0
    }
}

pub fn install(
    mut options: Options,
    on_evict: EvictionHook,
    on_miss: MissHook,
    context: Context,
) -> Options {
    if let Some(hook) = on_evict {
        options = options.on_evict(move |eviction| {
            let entry = Entry::lent_from(eviction.entry());
            // SAFETY: the caller supplied the hook for this use, and `entry` outlives the call.
            let allowed = unsafe { hook(context.pointer(), &entry, reason_of(eviction)) };
            if allowed { Verdict::Evict } else { Verdict::Veto }
        });
    }
    if let Some(hook) = on_miss {
        options = options.on_miss(move |key| {
            let mut reply = Reply(None);
            // SAFETY: the caller supplied the hook for this use, and both loans outlive the call.
            match unsafe { hook(context.pointer(), key.as_ptr().cast(), key.len(), &mut reply) } {
                0 => Ok(reply.0),
                errno => Err(io::Error::from_raw_os_error(errno)),
            }
        });
    }
    options
}

fn reason_of(eviction: &Eviction<'_>) -> Reason {
    match eviction.reason() {
        EvictionReason::Entries => Reason::RingcacheReasonEntries,
        EvictionReason::Expired => Reason::RingcacheReasonExpired,
        EvictionReason::Requested => Reason::RingcacheReasonRequested,
        _ => Reason::RingcacheReasonSpace,
    }
}

/// From inside a miss hook, supplies the value, which is copied. The last two arguments are as in
/// ringcache_entry.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn ringcache_reply_with(
    reply: Option<&mut Reply>,
    value: *const c_void,
    value_len: usize,
    expiry_ns: u64,
    stamp: u64,
) -> Status {
    boundary(|| {
        // SAFETY: the header requires a valid range.
        let value = unsafe { bytes(value, value_len, "value") }?;
        required(reply, "reply")?.0 = Some(annotated(value.to_vec(), expiry_ns, stamp));
        Ok(())
    })
}
