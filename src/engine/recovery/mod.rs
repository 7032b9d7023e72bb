//! After a kill, a power cut or damage: finding out what is whole, and carrying on from that.

pub(super) mod check;
pub(super) mod copy;
pub(super) mod inspect;
pub(super) mod loss;
mod mend;
mod rebuild;
mod salvage;
pub(super) mod survey;
mod takeover;
