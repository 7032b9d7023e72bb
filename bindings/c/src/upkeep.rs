//! Looking after the cache as a whole.

use std::ffi::c_char;

use crate::open::Cache;
use crate::pointer::{path_at, required};
use crate::status::{Status, boundary};

/// Changes the capacity up to which the cache grows, for every process. Zero fixes it at its
/// present size. If the entries do not fit the limit, the policy picks which stay.
#[unsafe(no_mangle)]
pub extern "C" fn ringcache_set_max_capacity(cache: Option<&Cache>, max_capacity: u64) -> Status {
    let limit = (max_capacity != 0).then_some(max_capacity);
    boundary(|| Ok(required(cache, "cache")?.0.set_max_capacity(limit)?))
}

/// Gives back the disk that the entries do not need. A cache that grows goes no lower than the
/// capacity that it began with, a sparse one keeps its capacity, and any other is left as it is.
#[unsafe(no_mangle)]
pub extern "C" fn ringcache_shrink(cache: Option<&Cache>) -> Status {
    boundary(|| Ok(required(cache, "cache")?.0.shrink()?))
}

/// Copies the cache as it was at one instant to a new file, while others go on writing. The copy
/// appears whole or not at all, and is on disk when this returns. It never replaces a file.
///
/// If writers keep overtaking the copy, it makes them wait or, on a read-only handle, returns
/// RINGCACHE_OVERTAKEN.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn ringcache_backup(cache: Option<&Cache>, path: *const c_char) -> Status {
    boundary(|| {
        // SAFETY: the header requires a valid string.
        let path = unsafe { path_at(path, "path") }?;
        Ok(required(cache, "cache")?.0.backup(path)?)
    })
}
