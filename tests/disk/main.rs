//! The write cache for disks: as a library, and as a real server with real clients.

#[path = "../common/mod.rs"]
mod common;

mod binding;
mod blocks;
mod client;
mod nbd;
mod qemu;
mod rig;
mod serve;
mod zeros;
