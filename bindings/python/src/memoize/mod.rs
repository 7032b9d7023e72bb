//! The parts of `memoize` that a hit runs through, and the steps of a miss.

mod keys;
mod results;
mod watches;

pub use keys::NativeKeys;
pub use results::{Miss, Results};
pub use watches::Watches;
