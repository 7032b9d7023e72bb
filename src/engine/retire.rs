//! Freeing a file that has been replaced, without holding up whoever is the last to leave it.
//!
//! The kernel frees a file's pages and blocks in the call that closes it, which takes over a second
//! for 4 GiB.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::thread;

use arc_swap::ArcSwapOption;

use super::Engine;
use crate::format::{FileOffset, HEADER_LEN};
use crate::sys::mapping::Words;

/// A shorter file is freed within tens of milliseconds.
const LEAST_LEN: u64 = 64 << 20;

/// It must be dropped after all else that keeps the file open.
#[derive(Default)]
pub(super) struct Retirement {
    last_mapping: ArcSwapOption<Words>,
    is_awaited: AtomicBool,
}

impl Engine {
    /// Says that another file has taken this one's place.
    pub fn retire(&self) {
        if self.superblock.file_len() >= LEAST_LEN {
            let mapping =
                self.file.get().and_then(|it| Words::map(&it, FileOffset(0), HEADER_LEN, false));
            self.retirement.last_mapping.store(mapping.ok().map(Arc::new));
        }
    }

    /// For a caller who expects to have the disk back on return.
    pub fn free_in_foreground(&self) {
        self.retirement.is_awaited.store(true, Relaxed);
    }
}

impl Drop for Retirement {
    fn drop(&mut self) {
        if let Some(mapping) = self.last_mapping.swap(None)
            && !*self.is_awaited.get_mut()
        {
            let _ = thread::Builder::new().name("ringcache-free".into()).spawn(|| drop(mapping));
        }
    }
}
