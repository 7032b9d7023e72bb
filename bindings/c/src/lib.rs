//! The C interface. Doc comments on exported items become those of `include/ringcache.h`.
//!
//! Every function runs inside `status::boundary`, which turns errors and panics into a status.
//! Pointers to one object are taken as `Option<&T>`, which has the layout of a nullable pointer,
//! so that only byte ranges and ownership need `unsafe`. What callers promise is stated once, at
//! the top of the header, which `cbindgen.toml` holds.

#![expect(clippy::enum_variant_names, reason = "C enumerators share one namespace")]

mod entry;
mod guard;
mod hook;
mod open;
mod pointer;
mod read;
mod stats;
mod status;
mod transaction;
mod upkeep;
mod write;
