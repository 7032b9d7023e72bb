//! Descriptors that the program may close behind the library's back.
//!
//! A daemon closes them all, and its next files get their numbers. So a number is checked before
//! each use, and the file is opened again if it has gone. The check is of the file offset, which
//! nothing else here uses: each description is given one of its own, far past the end of any file.

use std::fs::{File, Metadata};
use std::hash::{BuildHasher, RandomState};
use std::io::{self, Seek, SeekFrom};
use std::mem::ManuallyDrop;
use std::ops::{Deref, Range};
use std::os::fd::IntoRawFd;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use arc_swap::ArcSwap;
use nix::errno::Errno;
use nix::fcntl::OFlag;
use nix::libc;
use nix::sys::stat::Mode;

use super::{host, lock, streams};

const TAGS: Range<u64> = 1 << 39..1 << 40;

/// A device and an inode, which tell a file from all others that are open.
pub(crate) type FileId = (u64, u64);

pub(crate) fn id_of(metadata: &Metadata) -> FileId {
    (metadata.dev(), metadata.ino())
}

/// Whether opening failed for lack of descriptors or memory, which says nothing about the file.
pub(crate) fn is_shortage(error: &io::Error) -> bool {
    matches!(error.raw_os_error(), Some(libc::EMFILE | libc::ENFILE | libc::ENOMEM))
}

/// Opens without waiting, even if `path` turns out to be a FIFO. It allocates nothing for a path
/// of ordinary length, so a fork handler may call it.
pub(crate) fn open(path: &Path, writable: bool) -> io::Result<File> {
    let access = if writable { OFlag::O_RDWR } else { OFlag::O_RDONLY };
    let flags = access | OFlag::O_NONBLOCK | OFlag::O_CLOEXEC | OFlag::O_NOCTTY;
    if path.as_os_str().as_encoded_bytes().contains(&0) {
        return Err(io::Error::new(io::ErrorKind::InvalidInput, "its name has a zero byte"));
    }
    loop {
        match streams::avoiding(|| nix::fcntl::open(path, flags, Mode::empty())) {
            Err(Errno::EINTR) => {}
            opened => return streams::moved_off(opened?.into()),
        }
    }
}

/// One descriptor, which is closed on drop unless its number has gone to another file.
#[derive(Debug)]
pub(crate) struct Opened {
    file: Option<File>,
    id: FileId,
    tag: Option<u64>,
    /// Without a tag, the offset that it came with, which may look like one.
    first_offset: Option<u64>,
}

impl Opened {
    fn new(file: File, may_seek: bool) -> io::Result<Self> {
        let mut file = streams::moved_off(file)?;
        let metadata = file.metadata()?;
        let tag = (may_seek && metadata.is_file()).then(next_tag);
        let tag = tag.filter(|&tag| file.seek(SeekFrom::Start(tag)).is_ok_and(|it| it == tag));
        let first_offset = tag.is_none().then(|| file.stream_position().ok()).flatten();
        Ok(Self { file: Some(file), id: id_of(&metadata), tag, first_offset })
    }

    /// A new description of the file `id`, found through another one or by one of its names.
    pub(super) fn again(
        id: FileId,
        other: Option<&Self>,
        names: &[PathBuf],
        writable: bool,
    ) -> io::Result<Self> {
        let by_path = |path: &Path| {
            // Looking first keeps a stranger's file or device from being opened at all.
            let is_ours = path.metadata().map(|found| id_of(&found) == id)?;
            let opened = is_ours.then(|| Self::new(open(path, writable)?, true)).transpose()?;
            opened.filter(|it| it.id == id).ok_or_else(|| io::Error::from(Errno::ESTALE))
        };
        let first = other.and_then(|other| host::with_path_of(other, by_path));
        let first = first.unwrap_or(Err(Errno::EBADF.into()));
        let next = |error, name| if is_shortage(&error) { Err(error) } else { by_path(name) };
        names.iter().fold(first, |opened, name| opened.or_else(|error| next(error, name)))
    }

    /// Whether the number is still this description's.
    pub(super) fn is_ours(&self) -> bool {
        let offset = (&**self).stream_position().ok();
        match self.tag {
            Some(_) => offset == self.tag,
            None => {
                offset.is_none_or(|offset| {
                    !TAGS.contains(&offset) || Some(offset) == self.first_offset
                }) && self.metadata().is_ok_and(|found| id_of(&found) == self.id)
            }
        }
    }
}

impl Deref for Opened {
    type Target = File;

    fn deref(&self) -> &File {
        self.file.as_ref().expect("it is taken only on drop")
    }
}

impl Drop for Opened {
    fn drop(&mut self) {
        if !self.is_ours()
            && let Some(file) = self.file.take()
        {
            let _ = file.into_raw_fd();
        }
    }
}

/// Tags start at a random number, since a process may have a second copy of this library.
fn next_tag() -> u64 {
    static NEXT: AtomicU64 = AtomicU64::new(0);
    if NEXT.load(Relaxed) == 0 {
        let _ = NEXT.compare_exchange(0, RandomState::new().hash_one(()), Relaxed, Relaxed);
    }
    TAGS.start + NEXT.fetch_add(1, Relaxed) % (TAGS.end - TAGS.start)
}

/// An open file that outlives its number. It is for positioned reads and writes only.
#[derive(Debug)]
pub(crate) struct Descriptor {
    opened: ManuallyDrop<ArcSwap<Opened>>,
    pub(super) id: FileId,
    /// The absolute paths by which it may be found again.
    pub(super) names: Vec<PathBuf>,
    writable: bool,
}

impl Descriptor {
    pub fn open(path: &Path, writable: bool) -> io::Result<Self> {
        Self::new(open(path, writable)?, vec![std::path::absolute(path)?], writable)
    }

    /// Takes a description that nobody else has.
    pub fn new(file: File, names: Vec<PathBuf>, writable: bool) -> io::Result<Self> {
        Ok(Self::of(Opened::new(file, true)?, names, writable))
    }

    /// Takes the caller's description, whose offset the library must not move.
    pub fn of_caller(file: File, writable: bool) -> io::Result<Self> {
        Ok(Self::of(Opened::new(file, false)?, Vec::new(), writable))
    }

    /// Creates a file in `directory` that has no name.
    pub fn unnamed_in(directory: &Path) -> io::Result<Self> {
        Self::new(streams::avoiding(|| tempfile::tempfile_in(directory))?, Vec::new(), true)
    }

    fn of(opened: Opened, names: Vec<PathBuf>, writable: bool) -> Self {
        Self {
            id: opened.id,
            opened: ManuallyDrop::new(ArcSwap::from_pointee(opened)),
            names,
            writable,
        }
    }

    /// A description of the file whose offset the caller may move.
    #[cfg(feature = "disk")]
    pub fn open_for_seeking(&self) -> io::Result<File> {
        Opened::again(self.id, Some(&*self.get()?), &self.names, false)?.try_clone()
    }

    /// The file, for use at once.
    pub fn get(&self) -> io::Result<Arc<Opened>> {
        let opened = self.opened.load_full();
        if opened.is_ours() {
            return Ok(opened);
        }
        let again = Opened::again(self.id, None, &self.names, self.writable).map_err(|error| {
            let cause = format!(
                "the program has closed the file's descriptor, and it cannot be opened again \
                 ({error}); open the cache after closing descriptors"
            );
            io::Error::other(cause)
        })?;
        self.opened.compare_and_swap(&opened, Arc::new(again));
        Ok(self.opened.load_full())
    }

    pub fn metadata(&self) -> io::Result<Metadata> {
        self.get()?.metadata()
    }

    pub fn sync_all(&self) -> io::Result<()> {
        self.get()?.sync_all()
    }

    /// The same file as a new description.
    pub fn reopen(&self) -> io::Result<Self> {
        let again = Opened::again(self.id, Some(&*self.get()?), &self.names, self.writable)?;
        Ok(Self::of(again, self.names.clone(), self.writable))
    }
}

impl Drop for Descriptor {
    fn drop(&mut self) {
        // SAFETY: the field is not used again.
        lock::close(self.id, unsafe { ManuallyDrop::take(&mut self.opened) }.into_inner());
    }
}
