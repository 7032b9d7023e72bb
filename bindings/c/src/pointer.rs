//! The caller's pointers, checked as far as they can be.

use std::ffi::{CStr, OsStr, c_char, c_void};
use std::mem::MaybeUninit;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::{ptr, slice};

use crate::status::{Failure, Result};

pub fn required<T>(pointer: Option<T>, name: &str) -> Result<T> {
    pointer.ok_or_else(|| Failure::invalid(format!("`{name}` is a null pointer")))
}

/// Where a new object is to go. It is set to null, which is what a failure leaves there.
pub fn slot_for<'a, T>(
    out: Option<&'a mut MaybeUninit<*mut T>>,
    name: &str,
) -> Result<&'a mut *mut T> {
    Ok(required(out, name)?.write(ptr::null_mut()))
}

/// # Safety
///
/// Unless it is null, `start` must point to `len` bytes that do not change for `'a`.
pub unsafe fn bytes<'a>(start: *const c_void, len: usize, name: &str) -> Result<&'a [u8]> {
    if len == 0 {
        return Ok(&[]);
    }
    check_range(start, len, name)?;
    // SAFETY: the range is neither null nor too long, and the caller vouches for the rest.
    Ok(unsafe { slice::from_raw_parts(start.cast(), len) })
}

/// # Safety
///
/// Unless it is null, `start` must point to `len` writable bytes that nothing else uses for `'a`.
/// They may be uninitialised, so the result is only for writing to.
pub unsafe fn bytes_mut<'a>(start: *mut c_void, len: usize, name: &str) -> Result<&'a mut [u8]> {
    if len == 0 {
        return Ok(&mut []);
    }
    check_range(start, len, name)?;
    // SAFETY: the range is neither null nor too long, and the caller vouches for the rest.
    Ok(unsafe { slice::from_raw_parts_mut(start.cast(), len) })
}

/// # Safety
///
/// Unless it is null, `start` must point to a string that ends with a NUL and lasts for `'a`.
pub unsafe fn path_at<'a>(start: *const c_char, name: &str) -> Result<&'a Path> {
    // SAFETY: it is not null, and the caller vouches for the rest.
    let text = required((!start.is_null()).then(|| unsafe { CStr::from_ptr(start) }), name)?;
    Ok(OsStr::from_bytes(text.to_bytes()).as_ref())
}

pub fn check_range(start: *const c_void, len: usize, name: &str) -> Result<()> {
    required(ptr::NonNull::new(start.cast_mut()), name)?;
    // This catches a -1 that was converted to size_t.
    match isize::try_from(len) {
        Ok(_) => Ok(()),
        Err(_) => Err(Failure::invalid(format!("`{name}` cannot be {len} bytes long"))),
    }
}
