//! The parts of `memoize` that a hit runs through, and the steps of a miss.

mod flight;
mod keys;
mod watches;

pub use flight::{NativeFlight, decode, is_stale};
pub use keys::NativeKeys;
pub use watches::Watches;
