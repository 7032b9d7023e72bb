//! Getting pages from the disk: no more than are needed, and before they are needed.
//!
//! Left to itself, the kernel reads up to megabytes around each fault. That suits a file that will
//! stay in memory. For one that lives on disk it is turned off, and each kind of use asks for its
//! own pages instead. All of this is advice, and nothing depends on it but speed.
//!
//! | File | Use |
//! |---|---|
//! | `lookup` | A key's bucket and record |
//! | `scan` | A run through the log that may stop at any point |
//! | `ends` | The tail's next records, and the space that the head is about to overwrite |
//! | `backfill` | A larger index, and the log that fills it |

mod backfill;
mod ends;
mod lookup;
mod scan;

pub(in crate::engine) use backfill::page_in_next_index;
pub(in crate::engine) use ends::{LONGEST_STREAMED, blank_ahead};
pub(in crate::engine) use scan::ReadAhead;

use std::time::{Duration, Instant};

use super::Engine;
use crate::types::Residence;

/// A smaller file is soon read whole, and is faster for it.
const LEAST_ON_DISK: u64 = 1 << 30;
/// An access that takes this long has probably waited for the disk. A fast one answers in 20 µs.
const SLOW: Duration = Duration::from_micros(10);

/// Asks for an engine's pages ahead of each kind of use.
pub(super) struct Pager<'a>(pub &'a Engine);

pub(super) fn is_on_disk(residence: Residence, capacity: u64, is_in_memory: bool) -> bool {
    match residence {
        Residence::Auto => capacity >= LEAST_ON_DISK && !is_in_memory,
        Residence::Memory => false,
        Residence::Disk => true,
    }
}

/// Times an access. Asking the kernel whether a page is there would cost each hit a system call.
#[inline]
pub(super) fn is_slow(access: impl FnOnce()) -> bool {
    let start = Instant::now();
    access();
    start.elapsed() > SLOW
}
