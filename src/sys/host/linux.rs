//! Linux's form of each call that every system has its own form of.

use std::fs::File;
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use memmap2::{Advice, MmapOptions};
use nix::errno::Errno;
use nix::fcntl::{FallocateFlags, FcntlArg, OFlag, fallocate, fcntl};
use nix::sys::statfs::fstatfs;
use xattr::FileExt;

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

/// Makes sure that writing to this stretch through a mapping cannot run out of disk. It changes no
/// byte of the file, whoever else is writing there.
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
    let metadata = file.metadata()?;
    if metadata.blocks() * 512 >= metadata.len() {
        return Ok(());
    }
    // A write fault takes the disk space and stores nothing. `posix_fallocate` would not do: glibc's
    // writes zeros, which may land on another process's bytes, and musl's does nothing.
    let map = MmapOptions::new().offset(offset.0).len(len as usize).map_raw(file)?;
    match map.advise(Advice::PopulateWrite).map_err(|error| error.raw_os_error()) {
        // Where a store would have raised `SIGBUS`.
        Err(Some(nix::libc::EFAULT)) => Err(Errno::ENOSPC.into()),
        // A kernel before 5.14 has no such call, and the file keeps its holes.
        _ => Ok(()),
    }
}

/// Lengthens the file by `len` bytes of zeros that have disk space. False if the file system cannot.
pub(crate) fn allocate_at_end(file: &File, end: FileOffset, len: u64) -> io::Result<bool> {
    match restarted(|| fallocate(file, FallocateFlags::empty(), end.0 as i64, len as i64)) {
        Err(Errno::EOPNOTSUPP) => Ok(false),
        allocated => Ok(allocated.map(|()| true)?),
    }
}

/// Whether an access list may let someone write whom the mode does not. The mode bounds any here.
pub(crate) fn is_writable_by_list(_: Option<&File>) -> bool {
    false
}

/// Gives `new` the access list of `old`, or none in place of the one that its directory gave it.
pub(crate) fn copy_access_list(old: &File, new: &File) -> io::Result<()> {
    const NAME: &str = "system.posix_acl_access";
    let list_of = |file: &File| match file.get_xattr(NAME) {
        Err(error) if error.raw_os_error() == Some(nix::libc::EOPNOTSUPP) => Ok(None),
        list => list,
    };
    match (list_of(old)?, list_of(new)?) {
        (Some(list), _) => new.set_xattr(NAME, &list),
        (None, Some(_)) => new.remove_xattr(NAME),
        (None, None) => Ok(()),
    }
}

/// Whether the file system's id lasts across reboots, and differs in each snapshot. That is so for
/// Btrfs and ZFS.
#[cfg(feature = "disk")]
pub(crate) fn numbers_its_volumes(file: &File) -> io::Result<bool> {
    Ok(matches!(magic(file)?, 0x9123_683e | 0x2fc1_2fc1))
}

/// Makes a stretch read as zeros without writing it, and with `frees` gives its space back. False
/// if the file or device cannot.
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
