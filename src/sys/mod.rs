//! The system calls, and all of the library's `unsafe` but one borrow.

pub(crate) mod clock;
#[cfg(any(feature = "redis", feature = "venti"))]
pub(crate) mod connection;
pub(crate) mod cpu;
pub(crate) mod descriptor;
pub(crate) mod file;
pub(crate) mod fork;
pub(crate) mod holder;
pub(crate) mod host;
pub(crate) mod lock;
pub(crate) mod mapping;
pub(crate) mod streams;
pub(crate) mod unpublished;

#[cfg(not(all(
    any(target_os = "linux", target_os = "macos"),
    target_pointer_width = "64",
    target_endian = "little"
)))]
compile_error!("ringcache supports 64-bit little-endian Linux and macOS");
