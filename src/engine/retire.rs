//! Letting go of a ring's mapping, without holding up whoever is the last to leave it.
//!
//! Unmapping takes 8 ms for each GiB that was touched. If the file has been replaced, the kernel
//! also frees its pages and blocks in that call, which takes over a second for 4 GiB.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::thread;

use arc_swap::ArcSwapOption;

use super::Engine;
use crate::sys::mapping::Mapping;

/// A shorter ring is let go within tens of milliseconds.
const LEAST_LEN: u64 = 64 << 20;

/// It must be dropped after all else that keeps the file open.
#[derive(Default)]
pub(super) struct Retirement {
    last_mapping: ArcSwapOption<Mapping>,
    is_awaited: AtomicBool,
}

impl Engine {
    /// Says that a larger ring, or another file, has taken this one's place.
    pub(super) fn retire(&self) {
        if self.layout.ring_len() >= LEAST_LEN {
            self.retirement.last_mapping.store(Some(Arc::new(self.ring.mapping())));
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
