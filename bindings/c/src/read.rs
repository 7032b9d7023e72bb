//! Reads. None takes a lock.

use std::ffi::c_void;
use std::mem::MaybeUninit;

use crate::entry::Entry;
use crate::open::Cache;
use crate::pointer::{bytes, bytes_mut, required};
use crate::status::{Result, Status, boundary};

/// Is lent one entry until it returns, and returns false to stop. It may use the cache.
pub type Visitor = Option<unsafe extern "C" fn(context: *mut c_void, entry: *const Entry) -> bool>;

/// Copies the key's newest value, from `offset` on, into `buffer`, as far as either goes.
///
/// `*value_len` is set to the length of the whole value, so a `buffer_len` of 0 asks only for that.
/// The buffer must not overlap the key. After any other status than RINGCACHE_OK, `*value_len` is
/// 0 and the buffer may hold anything.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn ringcache_get(
    cache: Option<&Cache>,
    key: *const c_void,
    key_len: usize,
    offset: u64,
    buffer: *mut c_void,
    buffer_len: usize,
    value_len: Option<&mut MaybeUninit<usize>>,
) -> Status {
    boundary(|| {
        let value_len = required(value_len, "value_len")?.write(0);
        // SAFETY: the header requires a valid range.
        let key = unsafe { bytes(key, key_len, "key") }?;
        // SAFETY: the header requires a valid range apart from the key. `get_range` only writes it.
        let buffer = unsafe { bytes_mut(buffer, buffer_len, "buffer") }?;
        let excerpt = required(cache, "cache")?.0.get_range(key, offset, buffer)?;
        *value_len = excerpt.map_or(0, |excerpt| excerpt.value_len() as usize);
        Ok(Status::found(excerpt.is_some()))
    })
}

/// Sets `*exists` to whether the key has a value. It touches neither policy nor statistics.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn ringcache_exists(
    cache: Option<&Cache>,
    key: *const c_void,
    key_len: usize,
    exists: Option<&mut MaybeUninit<bool>>,
) -> Status {
    boundary(|| {
        let exists = required(exists, "exists")?.write(false);
        // SAFETY: the header requires a valid range.
        let key = unsafe { bytes(key, key_len, "key") }?;
        *exists = required(cache, "cache")?.0.contains(key)?;
        Ok(())
    })
}

/// Visits the key's values, oldest first, as they stood at one instant.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn ringcache_get_all(
    cache: Option<&Cache>,
    key: *const c_void,
    key_len: usize,
    visitor: Visitor,
    context: *mut c_void,
) -> Status {
    boundary(|| {
        // SAFETY: the header requires a valid range.
        let key = unsafe { bytes(key, key_len, "key") }?;
        let values = required(cache, "cache")?.0.get_all(key)?;
        let status = Status::found(!values.is_empty());
        // SAFETY: the header requires a valid visitor.
        unsafe { visit(values.into_iter().map(Ok), visitor, context) }.map(|()| status)
    })
}

/// Visits every entry, oldest first. One that is in the cache throughout comes exactly once.
/// For a snapshot, hold a guard meanwhile.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn ringcache_walk(
    cache: Option<&Cache>,
    visitor: Visitor,
    context: *mut c_void,
) -> Status {
    boundary(|| {
        let entries = required(cache, "cache")?.0.iter()?;
        // SAFETY: the header requires a valid visitor.
        unsafe { visit(entries, visitor, context) }
    })
}

/// # Safety
///
/// `visitor` must be safe to call with `context` and any entry.
unsafe fn visit(
    entries: impl Iterator<Item = ringcache::Result<ringcache::Entry<'static>>>,
    visitor: Visitor,
    context: *mut c_void,
) -> Result<()> {
    let visitor = required(visitor, "visitor")?;
    for entry in entries {
        let entry = entry?;
        // SAFETY: the caller vouches for the visitor, and `entry` outlives the call.
        if !unsafe { visitor(context, &Entry::lent_from(&entry)) } {
            break;
        }
    }
    Ok(())
}
