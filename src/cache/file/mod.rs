//! The file behind a handle: making and opening it, following its path, and replacing it.

mod open;

mod backup;
pub(super) mod follow;
mod locking;
mod resize;

pub(super) mod location;
pub(super) mod publish;
pub(super) mod rewrite;
