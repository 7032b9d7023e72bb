//! Opening, naming and allocating files.

use std::fs::{self, File, Metadata, OpenOptions};
use std::io::{self, IoSlice};
use std::os::fd::AsRawFd;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt, PermissionsExt, fchown};
use std::path::{Path, PathBuf};

use nix::errno::Errno;
use nix::fcntl::{AT_FDCWD, AtFlags, FcntlArg, OFlag, fcntl, posix_fallocate};
use nix::libc;
use nix::sys::resource::{Resource, getrlimit};
use nix::sys::statfs::{
    BTRFS_SUPER_MAGIC, EXT4_SUPER_MAGIC, F2FS_SUPER_MAGIC, FsType, OVERLAYFS_SUPER_MAGIC,
    TMPFS_MAGIC, fstatfs,
};
use nix::sys::statvfs::fstatvfs;
use nix::sys::uio::pwritev;
use nix::unistd::linkat;
use tempfile::TempPath;

use super::clock::unix_nanos;
use crate::format::{FileOffset, Identity, KeyHash};

/// Opens without waiting, even if `path` turns out to be a FIFO.
pub(crate) fn open(path: &Path, writable: bool) -> io::Result<File> {
    OpenOptions::new().read(true).write(writable).custom_flags(libc::O_NONBLOCK).open(path)
}

/// Opens the same file as a new open file description, whether or not it still has a name.
pub(crate) fn reopen(file: &File, writable: bool) -> io::Result<File> {
    open(&proc_path(file), writable)
}

fn proc_path(file: &File) -> PathBuf {
    format!("/proc/self/fd/{}", file.as_raw_fd()).into()
}

pub(crate) fn identity(metadata: &Metadata) -> io::Result<Identity> {
    let text = fs::read_to_string("/proc/sys/kernel/random/boot_id")?;
    let boot = u128::from_str_radix(&text.trim().replace('-', ""), 16).map_err(io::Error::other)?;
    let birth_nanos = metadata.created().map_or(0, unix_nanos);
    Ok(Identity { boot, device: metadata.dev(), inode: metadata.ino(), birth_nanos })
}

/// Past the process's limit on file sizes this fails, where `ftruncate` would raise `SIGXFSZ`.
pub(crate) fn set_len(file: &File, len: u64) -> io::Result<()> {
    let (size_limit, _) = getrlimit(Resource::RLIMIT_FSIZE)?;
    if len > size_limit { Err(Errno::EFBIG.into()) } else { file.set_len(len) }
}

/// Makes sure that writing to this stretch through a mapping cannot run out of disk.
pub(crate) fn allocate(file: &File, offset: FileOffset, len: u64) -> io::Result<()> {
    loop {
        match posix_fallocate(file, offset.0 as i64, len as i64) {
            Err(Errno::EINTR) => {}
            result => return Ok(result?),
        }
    }
}

/// Overwrites bytes of the file.
pub(crate) fn overwrite(file: &File, offset: FileOffset, bytes: &[u8]) -> io::Result<()> {
    require_overwritable(file, offset + bytes.len() as u64)?;
    file.write_all_at(bytes, offset.0)
}

/// The same with up to a few megabytes of zeros, in one call. It may write fewer.
pub(crate) fn overwrite_with_zeros(file: &File, offset: FileOffset, len: u64) -> io::Result<()> {
    static ZEROS: [u8; 16 << 10] = [0; 16 << 10];
    require_overwritable(file, offset + len)?;
    let piece = |start: u64| IoSlice::new(&ZEROS[..ZEROS.len().min((len - start) as usize)]);
    let pieces = Vec::from_iter((0..len).step_by(ZEROS.len()).map(piece));
    Ok(pwritev(file, &pieces, offset.0 as i64).map(drop)?)
}

/// Refuses where `pwrite` would append, or raise `SIGXFSZ`.
fn require_overwritable(file: &File, end: FileOffset) -> io::Result<()> {
    let appends = fcntl(file, FcntlArg::F_GETFL)? & libc::O_APPEND != 0;
    let (size_limit, _) = getrlimit(Resource::RLIMIT_FSIZE)?;
    if appends || end.0 > size_limit { Err(io::ErrorKind::Unsupported.into()) } else { Ok(()) }
}

/// The unit in which to allocate ahead of a mapped write. A write fault wants disk space for the
/// whole folio that it falls in, and a disk file system's folios can be huge pages.
pub(crate) fn allocation_unit(file: &File) -> io::Result<u64> {
    Ok(if is_in_memory(file)? { 256 << 10 } else { super::mapping::HUGE_PAGE })
}

pub(crate) fn is_in_memory(file: &File) -> io::Result<bool> {
    Ok(fstatfs(file)?.filesystem_type() == TMPFS_MAGIC)
}

/// Whether `pwrite` surely goes to the pages that mappings use. Under FUSE it may not.
pub(crate) fn shares_pages_with_mappings(file: &File) -> io::Result<bool> {
    const XFS_SUPER_MAGIC: FsType = FsType(0x5846_5342);
    let known = [
        EXT4_SUPER_MAGIC,
        XFS_SUPER_MAGIC,
        BTRFS_SUPER_MAGIC,
        F2FS_SUPER_MAGIC,
        OVERLAYFS_SUPER_MAGIC,
    ];
    Ok(known.contains(&fstatfs(file)?.filesystem_type()))
}

/// The bytes that a file system has left.
pub(crate) struct Space {
    pub free: u64,
    /// The same without what is kept for root.
    pub available: u64,
}

/// `None` if the file's file system keeps no count.
pub(crate) fn space(file: &File) -> io::Result<Option<Space>> {
    let stats = fstatvfs(file)?;
    let bytes = |blocks: u64| blocks.saturating_mul(stats.fragment_size());
    let (free, available) = (bytes(stats.blocks_free()), bytes(stats.blocks_available()));
    Ok((stats.blocks() > 0).then_some(Space { free, available }))
}

/// The name of the file's file system, if other machines may have it mounted too.
pub(crate) fn network_file_system(file: &File) -> io::Result<Option<&'static str>> {
    Ok(match fstatfs(file)?.filesystem_type().0 as u32 {
        0x6969 => Some("NFS"),
        0x517b | 0xff53_4d42 | 0xfe53_4d42 => Some("SMB"),
        0x00c3_6400 => Some("Ceph"),
        0x0102_1997 => Some("9P"),
        0x5346_414f | 0x6b41_4653 => Some("AFS"),
        0x7375_7245 => Some("Coda"),
        0x0bd0_0bd0 => Some("Lustre"),
        0x0116_1970 => Some("GFS2"),
        0x7461_636f => Some("OCFS2"),
        _ => None,
    })
}

pub(crate) fn bypass_page_cache(file: &File) -> io::Result<()> {
    fcntl(file, FcntlArg::F_SETFL(OFlag::O_DIRECT)).map(drop).map_err(|errno| match errno {
        Errno::EINVAL => {
            io::Error::new(io::ErrorKind::Unsupported, "the file system has no direct I/O")
        }
        errno => errno.into(),
    })
}

pub(crate) fn directory_of(path: &Path) -> &Path {
    path.parent().filter(|parent| !parent.as_os_str().is_empty()).unwrap_or(Path::new("."))
}

pub(crate) fn sync_directory_of(path: &Path) -> io::Result<()> {
    File::open(directory_of(path))?.sync_all()
}

/// A file being built, which nobody else sees until it is given its name.
pub(crate) struct Unpublished {
    file: File,
    /// Only on file systems without `O_TMPFILE`, where a kill leaves this name behind.
    temporary_name: Option<TempPath>,
}

impl Unpublished {
    pub fn beside(path: &Path, mode: u32) -> io::Result<Self> {
        let directory = directory_of(path);
        let mut options = OpenOptions::new();
        options.read(true).write(true).mode(0o600).custom_flags(libc::O_TMPFILE);
        let (file, temporary_name) = match options.open(directory) {
            Ok(file) => (file, None),
            Err(error) if error.raw_os_error() == Some(libc::EOPNOTSUPP) => {
                let (file, name) = temporary_names().tempfile_in(directory)?.into_parts();
                (file, Some(name))
            }
            Err(error) => return Err(error),
        };
        file.set_permissions(fs::Permissions::from_mode(mode))?;
        Ok(Self { file, temporary_name })
    }

    pub fn file(&self) -> &File {
        &self.file
    }

    pub fn take_owner_from(&self, old: &Metadata) -> io::Result<()> {
        let new = self.file.metadata()?;
        if (new.uid(), new.gid()) != (old.uid(), old.gid()) {
            fchown(&self.file, Some(old.uid()), Some(old.gid()))?;
        }
        self.file.set_permissions(old.permissions())
    }

    /// Whether this file can replace the one at `path` under another owner. The directory must allow
    /// that, and the old owner must keep its rights: as anybody, or through the group, which this
    /// then takes over.
    pub fn can_change_hands(&self, path: &Path, old: &Metadata) -> bool {
        let has_rights = |shift: u32| old.mode() >> 6 & !(old.mode() >> shift) & 0o6 == 0;
        let allows = |it: Metadata| {
            it.mode() & 0o1000 == 0 || self.file.metadata().is_ok_and(|new| new.uid() == it.uid())
        };
        directory_of(path).metadata().is_ok_and(allows)
            && has_rights(3)
            && (fchown(&self.file, None, Some(old.gid())).is_ok() || has_rights(0))
    }

    /// Fails with `AlreadyExists` if something has that name.
    pub fn link(self, path: &Path) -> io::Result<()> {
        match self.temporary_name {
            Some(name) => Ok(name.persist_noclobber(path)?),
            None => link(&self.file, path),
        }
    }

    /// A kill can leave the file under the name that it has on the way. A caller who `is_alone` in
    /// replacing `path` uses the same name each time, so that [`remove_leftover`] finds it.
    pub fn rename_over(self, path: &Path, is_alone: bool) -> io::Result<()> {
        let (directory, link) = (directory_of(path), |name: &Path| link(&self.file, name));
        let usual_name = || {
            let name = passing_name(path);
            link(&name).ok().and_then(|()| TempPath::try_from_path(name).ok())
        };
        let name = match self.temporary_name.or_else(|| is_alone.then(usual_name).flatten()) {
            Some(name) => name,
            None => temporary_names().make_in(directory, link)?.into_temp_path(),
        };
        Ok(name.persist(path)?)
    }
}

/// For a caller who is alone in replacing `path`: frees what one who was killed has left.
pub(crate) fn remove_leftover(path: &Path) {
    let _ = fs::remove_file(passing_name(path));
}

fn passing_name(path: &Path) -> PathBuf {
    let hash = KeyHash::of(path.file_name().unwrap_or_default().as_bytes(), 0).0;
    directory_of(path).join(format!(".ringcache-{hash:016x}"))
}

fn link(file: &File, path: &Path) -> io::Result<()> {
    Ok(linkat(AT_FDCWD, &proc_path(file), AT_FDCWD, path, AtFlags::AT_SYMLINK_FOLLOW)?)
}

fn temporary_names() -> tempfile::Builder<'static, 'static> {
    let mut builder = tempfile::Builder::new();
    builder.prefix(".ringcache-");
    builder
}
