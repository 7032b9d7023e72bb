//! Moving the modification time, which stores through a mapping may not.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use super::Engine;
use crate::format::Word;
use crate::sys::{clock, file};

/// When this handle last did, or zeros.
#[derive(Default)]
pub(super) struct Touched {
    second: AtomicU64,
    millis: AtomicU64,
    head: AtomicU64,
}

impl Engine {
    /// Comes before a write.
    pub(super) fn touch_once_a_second(&self) {
        if self.local.touched.second.load(Relaxed) != clock::second() {
            self.touch();
        }
    }

    /// Covers the writes since then, when a sync or a close says that a copy may be due.
    pub fn touch_if_written(&self) {
        let (head, millis) =
            (self.local.touched.head.load(Relaxed), self.local.touched.millis.load(Relaxed));
        // Files are stamped by the coarse clock, so a second touch in its tick would do nothing.
        if millis != 0 && head != self.header.head().to_word() && millis != clock::coarse_millis() {
            self.touch();
        }
    }

    fn touch(&self) {
        self.local.touched.second.store(clock::second(), Relaxed);
        self.local.touched.millis.store(clock::coarse_millis(), Relaxed);
        self.local.touched.head.store(self.header.head().to_word(), Relaxed);
        let _ = self.file.get().and_then(|file| file::touch(&file, Word::SPARE.offset()));
    }
}

impl Drop for Engine {
    fn drop(&mut self) {
        self.touch_if_written();
    }
}
