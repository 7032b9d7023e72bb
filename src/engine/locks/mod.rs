//! Who may do what at the same time.

mod beacon;
pub(super) mod copier;
pub(super) mod flight;
pub(super) mod frozen;
pub(super) mod held;
pub(super) mod owner;
pub(super) mod store;
pub(super) mod wait;
pub(super) mod word;
