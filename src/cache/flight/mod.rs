//! Single flight: of all who miss a key, one computes its value.
//!
//! `claim` has the steps, none of which waits for a loader. `load` and `load_async` repeat them, with
//! the pauses that a `waiter` gives, and so do the bindings.

pub(super) mod load;
mod load_async;

pub(super) mod claim;
mod timer;
pub(super) mod waiter;
