//! Keeping a connection to the process that made it.

use std::mem;

/// Something with a descriptor in it, such as a connection, that a forked child neither uses nor
/// drops. In the child, the descriptor's number may have gone to another file.
pub(crate) struct ThisProcess<T>(Option<T>, u32);

impl<T> ThisProcess<T> {
    pub fn new(value: T) -> Self {
        Self(Some(value), std::process::id())
    }

    /// `None` in a child.
    pub fn into_inner(mut self) -> Option<T> {
        self.0.take_if(|_| self.1 == std::process::id())
    }
}

impl<T> Drop for ThisProcess<T> {
    fn drop(&mut self) {
        if self.1 != std::process::id() {
            mem::forget(self.0.take());
        }
    }
}
