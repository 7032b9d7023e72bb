//! The parts of `memoize` that a hit runs through, and the steps of a miss.

mod flight;
mod keys;
mod results;
mod watches;

pub use flight::NativeFlight;
pub use keys::NativeKeys;
pub use results::{Miss, Results};
pub use watches::Watches;
