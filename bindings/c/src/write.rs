//! Writes. Each takes the writer lock for as long as it runs.

use std::ffi::c_void;
use std::mem::MaybeUninit;

use crate::entry::{Entry, expiry_at};
use crate::open::Cache;
use crate::pointer::{bytes, required};
use crate::status::{Failure, Result, Status, boundary};

/// What storing does about the values that a key already has.
#[repr(C)]
#[derive(Clone, Copy)]
pub enum PutMode {
    /// Replaces them all.
    RingcachePutReplace = 0,
    /// Keeps them, and adds one more, up to 4,096.
    RingcachePutAppend = 1,
    /// Stores nothing if there are any, and returns RINGCACHE_PRESENT.
    RingcachePutIfAbsent = 2,
}

impl PutMode {
    /// C may pass any number, which as a Rust enum would be undefined behaviour.
    pub fn from_number(number: u32) -> Result<Self> {
        [Self::RingcachePutReplace, Self::RingcachePutAppend, Self::RingcachePutIfAbsent]
            .into_iter()
            .find(|&mode| mode as u32 == number)
            .ok_or_else(|| Failure::invalid(format!("{number} is no ringcache_put_mode")))
    }
}

/// Stores a value in place of all that the key has, evicting others if need be.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn ringcache_put(
    cache: Option<&Cache>,
    key: *const c_void,
    key_len: usize,
    value: *const c_void,
    value_len: usize,
) -> Status {
    boundary(|| {
        // SAFETY: the header requires valid ranges.
        let (key, value) =
            unsafe { (bytes(key, key_len, "key"), bytes(value, value_len, "value")) };
        Ok(required(cache, "cache")?.0.put(key?, value?)?)
    })
}

/// Stores a value with an expiry and a stamp. `mode` is a ringcache_put_mode.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn ringcache_put_entry(
    cache: Option<&Cache>,
    entry: Option<&Entry>,
    mode: u32,
) -> Status {
    boundary(|| {
        let Cache(cache) = required(cache, "cache")?;
        // SAFETY: the header requires valid ranges.
        let (key, value) = unsafe { required(entry, "entry")?.parts() }?;
        let stored = match PutMode::from_number(mode)? {
            PutMode::RingcachePutReplace => cache.put(key, value).map(|()| true),
            PutMode::RingcachePutAppend => cache.append(key, value).map(|()| true),
            PutMode::RingcachePutIfAbsent => cache.put_if_absent(key, value),
        };
        Ok(if stored? { Status::RingcacheOk } else { Status::RingcachePresent })
    })
}

/// Stores the entry if its key's newest value is `expected`, and else returns RINGCACHE_DIFFERENT.
/// To expect no value, use RINGCACHE_PUT_IF_ABSENT.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn ringcache_compare_and_swap(
    cache: Option<&Cache>,
    entry: Option<&Entry>,
    expected: *const c_void,
    expected_len: usize,
) -> Status {
    boundary(|| {
        // SAFETY: the header requires valid ranges.
        let (key, value) = unsafe { required(entry, "entry")?.parts() }?;
        // SAFETY: the header requires a valid range.
        let expected = unsafe { bytes(expected, expected_len, "expected") }?;
        let swapped = required(cache, "cache")?.0.compare_and_swap(key, Some(expected), value)?;
        Ok(if swapped { Status::RingcacheOk } else { Status::RingcacheDifferent })
    })
}

/// Gives all of the key's values a new expiry, which is as in ringcache_entry.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn ringcache_touch(
    cache: Option<&Cache>,
    key: *const c_void,
    key_len: usize,
    expiry_ns: u64,
) -> Status {
    boundary(|| {
        // SAFETY: the header requires a valid range.
        let key = unsafe { bytes(key, key_len, "key") }?;
        Ok(Status::found(required(cache, "cache")?.0.touch(key, expiry_at(expiry_ns))?))
    })
}

/// Adds to a counter, which is a decimal integer in ASCII. A missing key counts as zero.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn ringcache_increment(
    cache: Option<&Cache>,
    key: *const c_void,
    key_len: usize,
    amount: i64,
    sum: Option<&mut MaybeUninit<i64>>,
) -> Status {
    boundary(|| {
        let (Cache(cache), sum) = (required(cache, "cache")?, required(sum, "sum")?);
        // SAFETY: the header requires a valid range.
        sum.write(cache.increment(unsafe { bytes(key, key_len, "key") }?, amount)?);
        Ok(())
    })
}

/// Removes all of the key's values.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn ringcache_remove(
    cache: Option<&Cache>,
    key: *const c_void,
    key_len: usize,
) -> Status {
    boundary(|| {
        // SAFETY: the header requires a valid range.
        let key = unsafe { bytes(key, key_len, "key") }?;
        Ok(Status::found(required(cache, "cache")?.0.remove(key)?))
    })
}

/// Removes the entries whose key starts with `prefix`, and sets `*removed` to their number. It
/// walks the whole cache, and each removal is a step of its own.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn ringcache_remove_prefix(
    cache: Option<&Cache>,
    prefix: *const c_void,
    prefix_len: usize,
    removed: Option<&mut MaybeUninit<u64>>,
) -> Status {
    boundary(|| {
        let removed = required(removed, "removed")?.write(0);
        // SAFETY: the header requires a valid range.
        let prefix = unsafe { bytes(prefix, prefix_len, "prefix") }?;
        *removed = required(cache, "cache")?.0.remove_prefix(prefix)?;
        Ok(())
    })
}

/// Removes the key as an eviction, which the eviction hook sees and may veto.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn ringcache_evict(
    cache: Option<&Cache>,
    key: *const c_void,
    key_len: usize,
) -> Status {
    boundary(|| {
        // SAFETY: the header requires a valid range.
        let key = unsafe { bytes(key, key_len, "key") }?;
        Ok(Status::found(required(cache, "cache")?.0.evict(key)?))
    })
}

/// Evicts the policy's next victim.
#[unsafe(no_mangle)]
pub extern "C" fn ringcache_evict_next(cache: Option<&Cache>) -> Status {
    boundary(|| Ok(Status::found(required(cache, "cache")?.0.evict_next()?)))
}

/// Removes every entry, as one step. The eviction hook is not told.
#[unsafe(no_mangle)]
pub extern "C" fn ringcache_clear(cache: Option<&Cache>) -> Status {
    boundary(|| Ok(required(cache, "cache")?.0.clear()?))
}

/// Makes every write so far, by any process, survive a power cut.
#[unsafe(no_mangle)]
pub extern "C" fn ringcache_sync(cache: Option<&Cache>) -> Status {
    boundary(|| Ok(required(cache, "cache")?.0.sync()?))
}
