//! Everything that is particular to Linux, and all of the library's `unsafe` but one borrow.

pub(crate) mod clock;
pub(crate) mod cpu;
pub(crate) mod file;
pub(crate) mod fork;
pub(crate) mod lock;
pub(crate) mod mapping;

#[cfg(not(all(target_os = "linux", target_pointer_width = "64", target_endian = "little")))]
compile_error!("ringcache supports 64-bit little-endian Linux");
