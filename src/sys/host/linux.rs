//! Linux's form of each call that every system has its own form of.

use std::fs::File;
use std::io;
use std::path::Path;

use nix::errno::Errno;
use nix::fcntl::{FallocateFlags, FcntlArg, OFlag, fallocate, fcntl, posix_fallocate};
use nix::sys::statfs::fstatfs;

use super::FileSystem;
pub(crate) use super::network::network_file_system;
use crate::format::FileOffset;
use crate::sys::descriptor::Descriptor;
use crate::sys::file;

/// Differs after each reboot. A container may hide it, or have its own.
pub(crate) fn boot_id() -> io::Result<Option<u128>> {
    file::read_if_shown(Path::new("/proc/sys/kernel/random/boot_id"))
        .map(|text| super::parse_uuid(&text))
}

pub(super) fn magic(file: &File) -> io::Result<u32> {
    Ok(fstatfs(file)?.filesystem_type().0 as u32)
}

pub(crate) fn file_system(file: &File) -> io::Result<FileSystem> {
    Ok(match magic(file)? {
        0x0102_1994 => FileSystem::Memory,
        0x5846_5342 => FileSystem::Xfs,
        0x794c_7630 => FileSystem::Overlay,
        0xef53 | 0x9123_683e | 0xf2f5_2010 => FileSystem::Disk,
        _ => FileSystem::Other,
    })
}

/// Makes sure that writing to this stretch through a mapping cannot run out of disk.
pub(crate) fn allocate(file: &File, offset: FileOffset, len: u64) -> io::Result<()> {
    let with = |flags| restarted(|| fallocate(file, flags, offset.0 as i64, len as i64));
    // Blocks that a copy shares would need space at their first write.
    if let Err(full @ (Errno::ENOSPC | Errno::EDQUOT)) =
        with(FallocateFlags::FALLOC_FL_UNSHARE_RANGE)
    {
        return Err(full.into());
    }
    match with(FallocateFlags::empty()) {
        Err(Errno::EOPNOTSUPP) => {}
        allocated => return Ok(allocated?),
    }
    // The C library then writes to each block.
    file::require_within_limit(offset.0 + len)?;
    Ok(restarted(|| posix_fallocate(file, offset.0 as i64, len as i64))?)
}

/// Whether the file system's id lasts across reboots, and differs in each snapshot. That is so for
/// Btrfs and ZFS.
#[cfg(feature = "disk")]
pub(crate) fn numbers_its_volumes(file: &File) -> io::Result<bool> {
    Ok(matches!(magic(file)?, 0x9123_683e | 0x2fc1_2fc1))
}

/// Makes a stretch read as zeros without writing it, and with `frees` gives its space back. False
/// if the file or device cannot.
#[cfg(feature = "disk")]
pub(crate) fn zero_range(file: &File, offset: u64, len: u64, frees: bool) -> io::Result<bool> {
    use FallocateFlags as Flags;
    let mode = if frees { Flags::FALLOC_FL_PUNCH_HOLE } else { Flags::FALLOC_FL_ZERO_RANGE };
    let flags = mode | Flags::FALLOC_FL_KEEP_SIZE;
    match restarted(|| fallocate(file, flags, offset as i64, len as i64)) {
        // A device takes only whole sectors.
        Err(Errno::EOPNOTSUPP | Errno::EINVAL) => Ok(false),
        zeroed => Ok(zeroed.map(|()| true)?),
    }
}

fn restarted(call: impl Fn() -> nix::Result<()>) -> nix::Result<()> {
    std::iter::repeat_with(call).find(|result| *result != Err(Errno::EINTR)).unwrap_or(Ok(()))
}

/// Follows `msync`, which here has already emptied the drive's cache.
pub(crate) fn flush_drive(_: &Descriptor) -> io::Result<()> {
    Ok(())
}

pub(crate) fn bypass_page_cache(file: &File) -> io::Result<()> {
    fcntl(file, FcntlArg::F_SETFL(OFlag::O_DIRECT)).map(drop).map_err(|errno| match errno {
        Errno::EINVAL => {
            io::Error::new(io::ErrorKind::Unsupported, "the file system has no direct I/O")
        }
        errno => errno.into(),
    })
}
