//! After a kill, a power cut or damage: finding out what is whole, and carrying on from that.

mod check;
pub(super) mod copy;
mod inspect;
pub(super) mod loss;
mod mend;
mod rebuild;
mod salvage;
mod survey;
mod takeover;
