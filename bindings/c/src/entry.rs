use std::ffi::c_void;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use ringcache::{AsValue, Value};

use crate::pointer::bytes;
use crate::status::Result;

/// A key and one of its values. Neither ends with a NUL.
#[repr(C)]
pub struct Entry {
    pub key: *const c_void,
    pub key_len: usize,
    pub value: *const c_void,
    pub value_len: usize,
    /// When it expires, in nanoseconds since 1970 as CLOCK_REALTIME counts them. 0 is never.
    pub expiry_ns: u64,
    /// 64 bits that belong to the application.
    pub stamp: u64,
}

impl Entry {
    /// The result points into `entry`.
    pub fn lent_from(entry: &ringcache::Entry<'_>) -> Self {
        let metadata = entry.metadata();
        let expiry = metadata.expiry().and_then(|time| time.duration_since(UNIX_EPOCH).ok());
        Self {
            key: entry.key().as_ptr().cast(),
            key_len: entry.key().len(),
            value: entry.value().as_ptr().cast(),
            value_len: entry.value().len(),
            expiry_ns: expiry.map_or(0, |since| since.as_nanos() as u64),
            stamp: metadata.stamp(),
        }
    }

    /// # Safety
    ///
    /// The key and the value must each meet the terms of [`bytes`].
    pub unsafe fn parts(&self) -> Result<(&[u8], Value<&[u8]>)> {
        // SAFETY: passed on to the caller.
        let key = unsafe { bytes(self.key, self.key_len, "entry->key") }?;
        // SAFETY: passed on to the caller.
        let value = unsafe { bytes(self.value, self.value_len, "entry->value") }?;
        Ok((key, annotated(value, self.expiry_ns, self.stamp)))
    }
}

pub fn annotated<B: AsValue>(bytes: B, expiry_ns: u64, stamp: u64) -> Value<B> {
    Value::new(bytes).expiry(expiry_at(expiry_ns)).stamp(stamp)
}

pub fn expiry_at(expiry_ns: u64) -> Option<SystemTime> {
    (expiry_ns != 0).then(|| UNIX_EPOCH + Duration::from_nanos(expiry_ns))
}
