//! The hash index, and reading through it with no lock.

pub(super) mod buckets;
pub(super) mod get;
pub(super) mod read;
pub(super) mod values;
pub(super) mod walk;
