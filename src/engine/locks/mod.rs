//! Who may do what at the same time.

mod beacon;
pub(super) mod copier;
pub(super) mod flight;
pub(super) mod frozen;
pub(super) mod held;
mod holders;
mod line;
pub(super) mod owner;
#[cfg(feature = "disk")]
pub(super) mod sole;
pub(super) mod store;
pub(super) mod wait;
pub(super) mod word;

use super::Engine;

/// An engine's means of taking locks on its file, and of seeing those that others hold.
#[derive(Clone, Copy)]
pub(crate) struct Locks<'a>(pub(super) &'a Engine);
