//! macOS's form of each call that every system has its own form of. See its `fcntl(2)`.

use std::ffi::{c_int, c_void};
use std::fs::File;
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::fs::MetadataExt;
use std::{mem, ptr};

use nix::errno::Errno;
use nix::fcntl::{FcntlArg, fcntl};
use nix::libc;

use super::FileSystem;
use crate::format::FileOffset;
use crate::sys::descriptor::Descriptor;

/// Differs after each reboot. A sandbox may hide it.
pub(crate) fn boot_id() -> io::Result<Option<u128>> {
    let (name, mut text) = (c"kern.bootsessionuuid", [0u8; 64]);
    let (into, mut len) = (text.as_mut_ptr().cast(), text.len());
    // SAFETY: the name ends with a NUL, and the kernel writes at most `len` bytes.
    let status = unsafe { libc::sysctlbyname(name.as_ptr(), into, &mut len, ptr::null_mut(), 0) };
    Ok(text.get(..len).filter(|_| status == 0).and_then(super::parse_uuid))
}

pub(crate) fn file_system(_: &File) -> io::Result<FileSystem> {
    Ok(FileSystem::Other)
}

/// The name of the file's file system, if other machines may have it mounted too.
pub(crate) fn network_file_system(file: &File) -> io::Result<Option<String>> {
    // SAFETY: all zeros are a valid `statfs`, which the call then fills.
    let stats = unsafe {
        let mut stats: libc::statfs = mem::zeroed();
        Errno::result(libc::fstatfs(file.as_raw_fd(), &mut stats)).map(|_| stats)
    }?;
    let name = stats.f_fstypename.iter().take_while(|&&it| it != 0).map(|&it| it as u8 as char);
    Ok((stats.f_flags & libc::MNT_LOCAL as u32 == 0).then(|| name.collect()))
}

/// Gives the file blocks up to the end of this stretch. They can only be added at its end.
pub(crate) fn allocate(file: &File, offset: FileOffset, len: u64) -> io::Result<()> {
    let missing = (offset.0 + len).saturating_sub(file.metadata()?.blocks() * 512);
    let mut request = libc::fstore_t {
        fst_flags: libc::F_ALLOCATEALL,
        fst_posmode: libc::F_PEOFPOSMODE,
        fst_offset: 0,
        fst_length: missing as i64,
        fst_bytesalloc: 0,
    };
    match (missing > 0).then(|| fcntl(file, FcntlArg::F_PREALLOCATE(&mut request))) {
        None | Some(Ok(_) | Err(Errno::ENOTSUP)) => Ok(()),
        Some(Err(errno)) => Err(errno.into()),
    }
}

/// Lengthens the file by `len` bytes of zeros that have disk space. The space comes first, since it
/// is counted from the end of the file.
pub(crate) fn allocate_at_end(file: &File, end: FileOffset, len: u64) -> io::Result<bool> {
    allocate(file, end, len)?;
    file.set_len(end.0 + len).map(|()| true)
}

// From `<sys/acl.h>`. All but the first give zero on success.
unsafe extern "C" {
    fn acl_get_fd_np(file: c_int, kind: c_int) -> *mut c_void;
    fn acl_get_entry(list: *mut c_void, which: c_int, entry: *mut *mut c_void) -> c_int;
    fn acl_get_tag_type(entry: *mut c_void, tag: *mut c_int) -> c_int;
    fn acl_get_permset_mask_np(entry: *mut c_void, rights: *mut u64) -> c_int;
    fn acl_free(list: *mut c_void) -> c_int;
}

const ACL_TYPE_EXTENDED: c_int = 0x100;
const ACL_FIRST_ENTRY: c_int = 0;
const ACL_NEXT_ENTRY: c_int = -1;
const ACL_EXTENDED_DENY: c_int = 2;
/// To write, to append, to change the list or the owner, and the generic rights that include those.
const RIGHTS_TO_WRITE: u64 = 1 << 2 | 1 << 5 | 1 << 12 | 1 << 13 | 1 << 21 | 1 << 23;

/// Whether an access list may let someone write whom the mode does not. A list counts before the
/// mode here. If the file or its list cannot be had, it may.
pub(crate) fn is_writable_by_list(file: Option<&File>) -> bool {
    let Some(file) = file else { return true };
    // SAFETY: the descriptor is open.
    let list = unsafe { acl_get_fd_np(file.as_raw_fd(), ACL_TYPE_EXTENDED) };
    if list.is_null() {
        return !matches!(Errno::last(), Errno::ENOENT | Errno::ENOTSUP);
    }
    let (mut which, mut entry, mut grants) = (ACL_FIRST_ENTRY, ptr::null_mut(), false);
    // SAFETY: the list and its entries are valid until it is freed, which comes last.
    unsafe {
        while acl_get_entry(list, which, &mut entry) == 0 {
            // A call that fails leaves these, which count as a grant.
            let (mut tag, mut rights) = (0, u64::MAX);
            acl_get_tag_type(entry, &mut tag);
            acl_get_permset_mask_np(entry, &mut rights);
            grants |= tag != ACL_EXTENDED_DENY && rights & RIGHTS_TO_WRITE != 0;
            which = ACL_NEXT_ENTRY;
        }
        acl_free(list);
    }
    grants
}

/// Gives `new` the access list of `old`.
pub(crate) fn copy_access_list(old: &File, new: &File) -> io::Result<()> {
    let (old, new) = (old.as_raw_fd(), new.as_raw_fd());
    // SAFETY: both descriptors are open, and the call needs no state of its own.
    let status = unsafe { libc::fcopyfile(old, new, ptr::null_mut(), libc::COPYFILE_ACL) };
    match Errno::result(status) {
        Ok(_) | Err(Errno::ENOTSUP) => Ok(()),
        Err(errno) => Err(errno.into()),
    }
}

/// A snapshot is read-only here, and a clone has an inode of its own.
#[cfg(feature = "disk")]
pub(crate) fn numbers_its_volumes(_: &File) -> io::Result<bool> {
    Ok(false)
}

/// Always false, so that the caller writes the zeros.
pub(crate) fn zero_range(_: &File, _offset: u64, _len: u64, _frees: bool) -> io::Result<bool> {
    Ok(false)
}

/// Follows `msync`, which here leaves the data in the drive's cache.
pub(crate) fn flush_drive(file: &Descriptor) -> io::Result<()> {
    match fcntl(&**file.get()?, FcntlArg::F_FULLFSYNC) {
        // Some file systems have no way to ask the drive.
        Ok(_) | Err(Errno::ENOTSUP | Errno::ENOTTY | Errno::EINVAL) => Ok(()),
        Err(errno) => Err(errno.into()),
    }
}

pub(crate) fn bypass_page_cache(file: &File) -> io::Result<()> {
    // SAFETY: this command takes an integer.
    Ok(Errno::result(unsafe { libc::fcntl(file.as_raw_fd(), libc::F_NOCACHE, 1) }).map(drop)?)
}
