//! Looking after the cache as a whole.

use std::ffi::{CString, c_char, c_void};

use crate::open::Cache;
use crate::pointer::{path_at, required};
use crate::status::{Status, boundary};

/// Is lent the description of one problem, as a string, until it returns.
pub type Reporter = Option<unsafe extern "C" fn(context: *mut c_void, problem: *const c_char)>;

/// Checks every checksum and index slot, with no lock, and changes nothing. It returns RINGCACHE_OK
/// or RINGCACHE_DAMAGE_FOUND. Unless `reporter` is null, it is told of the first problems.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn ringcache_check(
    cache: Option<&Cache>,
    reporter: Reporter,
    context: *mut c_void,
) -> Status {
    boundary(|| {
        let report = required(cache, "cache")?.0.check()?;
        if let Some(reporter) = reporter {
            for problem in report.problems() {
                let text = CString::new(problem.to_string()).unwrap_or_default();
                // SAFETY: the header requires a valid reporter, and `text` outlives the call.
                unsafe { reporter(context, text.as_ptr()) };
            }
        }
        Ok(if report.is_sound() { Status::RingcacheOk } else { Status::RingcacheDamageFound })
    })
}

/// Moves every entry that can be trusted to a new file of the same size. Writers wait meanwhile.
#[unsafe(no_mangle)]
pub extern "C" fn ringcache_repair(cache: Option<&Cache>) -> Status {
    boundary(|| Ok(required(cache, "cache")?.0.repair()?))
}

/// Changes the cache's size, for every process. It gets larger in place, and smaller by moving to a
/// new file. With `max_entries` as 0, a default entry limit follows the capacity and a chosen one
/// stays. If the entries do not fit, the policy picks which stay. A cache that grows keeps at least
/// this capacity.
#[unsafe(no_mangle)]
pub extern "C" fn ringcache_resize(
    cache: Option<&Cache>,
    capacity: u64,
    max_entries: u64,
) -> Status {
    let max_entries = (max_entries != 0).then_some(max_entries);
    boundary(|| Ok(required(cache, "cache")?.0.resize(capacity, max_entries)?))
}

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
