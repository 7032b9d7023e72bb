//! Files that earlier releases wrote, opened by the present code.

#[path = "../common/mod.rs"]
mod common;
mod growing;
mod unfinished;
