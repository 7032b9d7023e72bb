//! Sizing, writing and syncing files, with an error wherever the kernel would send a signal.

use std::fs::{File, Metadata};
use std::io::{self, IoSlice, Read};
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{Path, PathBuf};

use nix::errno::Errno;
use nix::fcntl::{FcntlArg, fcntl};
use nix::libc;
use nix::sys::resource::{Resource, getrlimit};
use nix::sys::stat::futimens;
use nix::sys::statvfs::fstatvfs;
use nix::sys::time::TimeSpec;
use nix::sys::uio::pwritev;
use nix::unistd::geteuid;

use super::clock::unix_nanos;
use super::descriptor::{self, id_of};
use super::host;
use super::mapping::HUGE_PAGE;
use crate::format::{FileOffset, Identity};

/// As many as Linux follows.
pub(crate) const MOST_LINKS: usize = 40;

pub(crate) fn identity(metadata: &Metadata) -> Identity {
    let (device, inode) = id_of(metadata);
    Identity { device, inode, birth_nanos: metadata.created().map_or(0, unix_nanos) }
}

/// Past the process's limit on file sizes, a write would raise `SIGXFSZ`.
pub(crate) fn require_within_limit(end: u64) -> io::Result<()> {
    let (size_limit, _) = getrlimit(Resource::RLIMIT_FSIZE)?;
    if end > size_limit { Err(Errno::EFBIG.into()) } else { Ok(()) }
}

pub(crate) fn set_len(file: &File, len: u64) -> io::Result<()> {
    require_within_limit(len).and_then(|()| file.set_len(len))
}

pub(crate) fn write_at(file: &File, offset: u64, bytes: &[u8]) -> io::Result<()> {
    require_within_limit(offset + bytes.len() as u64)?;
    file.write_all_at(bytes, offset)
}

/// Overwrites bytes of a file that the library's caller may have opened.
pub(crate) fn overwrite(file: &File, offset: FileOffset, bytes: &[u8]) -> io::Result<()> {
    refuse_to_append(file).and_then(|()| write_at(file, offset.0, bytes))
}

/// Like [`overwrite`], but writes zeros. Each whole huge page goes in one call, so that the kernel
/// keeps the page whole.
pub(crate) fn overwrite_with_zeros(file: &File, offset: FileOffset, len: u64) -> io::Result<()> {
    static ZEROS: [u8; 16 << 10] = [0; 16 << 10];
    let (mut offset, end) = (offset.0, offset.0 + len);
    refuse_to_append(file).and_then(|()| require_within_limit(end))?;
    while offset < end {
        let stop = end.min((offset + 1).next_multiple_of(HUGE_PAGE));
        let piece = |start: u64| IoSlice::new(&ZEROS[..ZEROS.len().min((stop - start) as usize)]);
        let pieces = Vec::from_iter((offset..stop).step_by(ZEROS.len()).map(piece));
        match pwritev(file, &pieces, offset as i64) {
            Ok(0) => return Err(io::ErrorKind::WriteZero.into()),
            Ok(written) => offset += written as u64,
            Err(Errno::EINTR) => {}
            Err(errno) => return Err(errno.into()),
        }
    }
    Ok(())
}

/// Makes a stretch into zeros that have disk space, and lengthens the file as far as that takes.
/// Nobody else may be using the stretch, nor anything after it.
pub(crate) fn extend(file: &File, offset: FileOffset, len: u64) -> io::Result<()> {
    let end = offset.0 + len;
    require_within_limit(end)?;
    let new = FileOffset(file.metadata()?.len().clamp(offset.0, end));
    if new > offset {
        overwrite_with_zeros(file, offset, new.0 - offset.0)?;
    }
    if new.0 < end && !host::allocate_at_end(file, new, end - new.0)? {
        overwrite_with_zeros(file, new, end - new.0)?;
    }
    Ok(())
}

fn refuse_to_append(file: &File) -> io::Result<()> {
    let appends = fcntl(file, FcntlArg::F_GETFL)? & libc::O_APPEND != 0;
    if appends { Err(io::ErrorKind::Unsupported.into()) } else { Ok(()) }
}

/// Whether the file is known to have no data in this stretch. It moves the file's offset, so
/// `file` must not be that of a [`Descriptor`](descriptor::Descriptor).
#[cfg(feature = "disk")]
pub(crate) fn is_hole(file: &File, stretch: std::ops::Range<u64>) -> bool {
    match nix::unistd::lseek(file, stretch.start as i64, nix::unistd::Whence::SeekData) {
        Ok(data) => data as u64 >= stretch.end,
        // The file has no data from here on, or has been cut short.
        Err(Errno::ENXIO) => file.metadata().is_ok_and(|found| found.len() >= stretch.end),
        Err(_) => false,
    }
}

/// Moves the modification time. A process that has lost the right to set it can still write a zero
/// at `spare`.
pub(crate) fn touch(file: &File, spare: FileOffset) -> io::Result<()> {
    futimens(file, &TimeSpec::UTIME_NOW, &TimeSpec::UTIME_NOW)
        .or_else(|_| overwrite(file, spare, &[0]))
}

/// The bytes that a file system has left.
pub(crate) struct Space {
    pub free: u64,
    /// The free bytes, less those that are kept for root.
    pub available: u64,
}

/// `None` if the file's file system keeps no count.
#[allow(clippy::useless_conversion, reason = "macOS counts blocks in 32 bits")]
pub(crate) fn space(file: &File) -> io::Result<Option<Space>> {
    let stats = fstatvfs(file)?;
    let bytes = |blocks| u64::from(blocks).saturating_mul(stats.fragment_size());
    let (free, available) = (bytes(stats.blocks_free()), bytes(stats.blocks_available()));
    Ok((stats.blocks() > 0).then_some(Space { free, available }))
}

/// What the kernel says in a file of `/proc` or `/sys`. Empty if that is missing or hidden.
#[cfg_attr(not(any(target_os = "linux", feature = "disk")), expect(dead_code))]
pub(crate) fn read_if_shown(path: &Path) -> io::Result<Vec<u8>> {
    let mut text = Vec::new();
    match descriptor::open(path, false).and_then(|mut file| file.read_to_end(&mut text)) {
        Err(error) if descriptor::is_shortage(&error) => Err(error),
        _ => Ok(text),
    }
}

pub(crate) fn directory_of(path: &Path) -> &Path {
    path.parent().filter(|parent| !parent.as_os_str().is_empty()).unwrap_or(Path::new("."))
}

pub(crate) fn sync_directory(path: &Path) -> io::Result<()> {
    descriptor::open(path, false)?.sync_all()
}

/// Where a file must be made for `path` to lead to it: there, or at the end of its dangling links.
pub(crate) fn end_of_links(path: &Path) -> io::Result<PathBuf> {
    let mut path = path.to_owned();
    for _ in 0..MOST_LINKS {
        let Some(link) = path.symlink_metadata().ok().filter(Metadata::is_symlink) else {
            return Ok(path);
        };
        // Anyone can plant a link in `/tmp`, to have a file made where they could not make it.
        let directory = directory_of(&path).metadata()?;
        let is_public = directory.mode() & 0o1002 == 0o1002;
        if is_public && ![geteuid().as_raw(), directory.uid()].contains(&link.uid()) {
            let cause = "it is another user's link, in a directory that anyone may write to";
            return Err(io::Error::new(io::ErrorKind::PermissionDenied, cause));
        }
        path = directory_of(&path).join(path.read_link()?);
        if !directory_of(&path).try_exists()? {
            let cause = format!("it leads to {}, whose directory is missing", path.display());
            return Err(io::Error::new(io::ErrorKind::NotFound, cause));
        }
    }
    Err(Errno::ELOOP.into())
}
