//! How a file's users hear that they should look at its path again.

use std::sync::atomic::Ordering::{Relaxed, Release};

use super::SharedHeader;
use crate::format::Word;

pub(in crate::engine) struct Succession<'a>(pub(super) &'a SharedHeader);

impl Succession<'_> {
    /// Every call reads this, and looks at the path if it has changed.
    #[inline(always)]
    pub fn generation(&self) -> u64 {
        self.0.get(Word::GENERATION)
    }

    /// Whether a rename may come at any moment, or the lock's last holder has left work undone.
    #[inline(always)]
    pub fn is_unsettled(generation: u64) -> bool {
        generation & 1 == 1
    }

    /// For the lock's holder. Until [`Self::settle`], every call looks at the path, and the next
    /// holder takes over as from a dead one.
    pub fn unsettle(&self) {
        self.0.set(Word::GENERATION, self.generation() | 1);
    }

    /// For the lock's holder. It sends every handle to its path once, and ends any private view.
    pub fn settle(&self) {
        self.0.set(Word::GENERATION, (self.generation() | 1).wrapping_add(1));
    }

    /// Comes before another file is renamed over this one, so that nobody reads this one after
    /// the rename, even if the caller dies.
    pub fn begin_replacement(&self) {
        self.0.set(Word::REPLACED, 1);
        self.unsettle();
    }

    /// Whether a replacement has ever been begun, which may have failed.
    pub fn has_replacement_begun(&self) -> bool {
        self.0.get(Word::REPLACED) != 0
    }

    /// Tells the other handles that the path leads to another file, even those that cannot see the
    /// path. It needs no lock.
    pub fn leave(&self) {
        self.0.atomic(Word::LEAVERS).fetch_add(1, Relaxed);
        self.0.atomic(Word::GENERATION).fetch_add(2, Release);
    }

    /// How often [`Self::leave`] has been called.
    pub fn leavers(&self) -> u64 {
        self.0.get(Word::LEAVERS)
    }
}
