//! Single flight: of all who miss a key, one computes its value.

pub(super) mod load;
mod load_async;

pub(super) mod claim;
