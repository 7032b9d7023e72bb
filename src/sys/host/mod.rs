//! What differs from one operating system to another.
//!
//! | File | Calls |
//! |---|---|
//! | `linux`, `macos` | Those that each system has its own form of |
//! | `extras` | Those that only Linux has |
//! | `portable` | What stands in for them elsewhere, and on Linux under `--cfg portable` |

#[cfg_attr(target_os = "linux", path = "linux.rs")]
#[cfg_attr(target_os = "macos", path = "macos.rs")]
mod own;

#[cfg_attr(any(portable, not(target_os = "linux")), path = "portable.rs")]
mod extras;
#[cfg(target_os = "linux")]
mod network;

pub(crate) use extras::*;
pub(crate) use own::*;

use super::mapping::HUGE_PAGE;

/// The file systems that the library treats in a way of their own.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[cfg_attr(not(target_os = "linux"), expect(dead_code))]
pub(crate) enum FileSystem {
    Memory,
    /// Its copies share blocks with their original.
    Xfs,
    /// A file that is first opened for writing moves to the upper layer, but its mappings stay.
    Overlay,
    /// ext4, btrfs or F2FS.
    Disk,
    Other,
}

impl FileSystem {
    /// The unit in which to allocate ahead of a mapped write. A write fault wants disk space for the
    /// whole folio that it falls in, and a disk file system's folios can be huge pages.
    pub fn allocation_unit(self) -> u64 {
        if self == Self::Memory { 256 << 10 } else { HUGE_PAGE }
    }

    /// Whether `pwrite` surely goes to the pages that mappings use. Under FUSE it may not.
    pub fn writes_to_mapped_pages(self) -> bool {
        matches!(self, Self::Xfs | Self::Overlay | Self::Disk)
    }
}

/// The number in a UUID's text. All zeros name nothing.
fn parse_uuid(text: &[u8]) -> Option<u128> {
    let digits = str::from_utf8(text).ok()?.trim_end_matches(['\n', '\0']).replace('-', "");
    u128::from_str_radix(&digits, 16).ok().filter(|&id| id != 0)
}
