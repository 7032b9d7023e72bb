//! Moving the modification time, which stores through a mapping may not.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use super::Engine;
use super::header::SharedHeader;
use crate::sys::{clock, file};

/// When this handle last moved the time, or zeros.
#[derive(Default)]
pub(super) struct Touched {
    second: AtomicU64,
    millis: AtomicU64,
    head: AtomicU64,
}

impl Touched {
    /// Comes before a write.
    pub fn once_a_second(&self, engine: &Engine) {
        if self.second.load(Relaxed) != clock::second() {
            self.touch(engine);
        }
    }

    /// Covers the writes since the last touch, when a sync or a close says that a copy may be due.
    pub fn if_written(&self, engine: &Engine) {
        let millis = self.millis.load(Relaxed);
        let is_written = millis != 0 && self.head.load(Relaxed) != engine.head().to_word();
        // Files are stamped by the coarse clock, so a second touch in its tick would do nothing.
        if is_written && millis != clock::coarse_millis() {
            self.touch(engine);
        }
    }

    fn touch(&self, engine: &Engine) {
        self.second.store(clock::second(), Relaxed);
        self.millis.store(clock::coarse_millis(), Relaxed);
        self.head.store(engine.head().to_word(), Relaxed);
        let _ = engine.file.get().and_then(|it| file::touch(&it, SharedHeader::spare_offset()));
    }
}

impl Drop for Engine {
    fn drop(&mut self) {
        self.local.touched.if_written(self);
    }
}
