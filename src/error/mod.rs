//! The one error type, with the causes of every layer.

#[cfg(feature = "disk")]
mod disk;
mod limit;
#[cfg(feature = "venti")]
mod venti;

use std::path::{Path, PathBuf};
use std::time::Duration;
use std::{fmt, io};

#[cfg(feature = "disk")]
pub use disk::DiskError;
pub use limit::Limit;
pub(crate) use limit::MAX_PAYLOAD_LEN;
#[cfg(feature = "venti")]
pub use venti::{HeldBlock, VentiError};

/// The result of a call in this crate.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// What went wrong, and with which file.
///
/// It prints as one line that names the file, the cause and, where there is one, the way out.
/// Match on [`kind`](Self::kind) to handle a cause, or convert it to an [`io::Error`].
pub struct Error(Box<(Option<PathBuf>, ErrorKind)>);

/// The cause of an [`Error`]. Any text in it is for people, and its wording may change.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum ErrorKind {
    /// The operating system, or a reader or writer of the caller's, failed.
    #[error("cannot {action}: {source}{}", shortfall(source, *needed))]
    #[non_exhaustive]
    Io {
        /// What was being done.
        action: &'static str,
        /// The failure.
        source: io::Error,
        /// The bytes of disk, address space or file size that it needed, if those were lacking.
        needed: Option<u64>,
    },
    /// Creating would replace a file.
    #[error("the file already exists; open it, or ask for it to be replaced")]
    AlreadyExists,
    /// The file does not start like a cache.
    #[error("not a ringcache file")]
    NotACache,
    /// The file belongs to the original dcache.
    #[error("a file of the original dcache; convert it with `ringcache import`")]
    DcacheFile,
    /// The file is shorter than its header says.
    #[error("the file is cut short, to {actual} bytes; restore it, or create it again")]
    #[non_exhaustive]
    Truncated {
        /// The file's length.
        actual: u64,
    },
    /// A later release wrote the file.
    #[error("format version {version} is newer than this release reads; upgrade ringcache")]
    #[non_exhaustive]
    NewerVersion {
        /// The file's format version.
        version: u64,
    },
    /// The file uses features of a later release.
    #[error("the file needs features {bits:#x}, which this release lacks; upgrade ringcache")]
    #[non_exhaustive]
    UnknownFeatures {
        /// The feature bits that are not understood.
        bits: u64,
    },
    /// Neither copy of the geometry is intact, so nothing in the file can be found.
    #[error("both copies of the header are damaged; restore the file, or create it again")]
    HeaderDamaged,
    /// The file contradicts itself.
    #[error("the cache is damaged: {0}; run `ringcache check --repair`")]
    Damaged(String),
    /// The file is on a network file system.
    #[error(
        "a cache on {0} is not safe to share between machines; use a local disk or, if only one \
         machine uses the file, set `allow_network_file_system` (`--allow-network` in the tool)"
    )]
    NetworkFileSystem(String),
    /// A size or count is outside its limits. Nothing was changed.
    #[error("{}", limit.describe(*actual, *bound))]
    #[non_exhaustive]
    OutOfRange {
        /// Which limit.
        limit: Limit,
        /// What was asked for.
        actual: u64,
        /// The nearest value that is allowed.
        bound: u64,
    },
    /// The cache has no room, and its policy forbids eviction.
    #[error(
        "the cache is full and its policy is `none`; remove entries, or allow it more bytes or entries"
    )]
    Full,
    /// The cache has no room but what dirty entries take.
    #[error("the cache is full of dirty entries; write them back to their store first")]
    FullOfDirty,
    /// The write would drop a dirty entry.
    #[error("that would drop a dirty entry; write it back to its store first")]
    Dirty,
    /// The backing store failed.
    #[error("the backing store failed: {0}")]
    Store(io::Error),
    /// The disk layer refused.
    #[cfg(feature = "disk")]
    #[error("{0}")]
    Disk(DiskError),
    /// The Venti layer refused.
    #[cfg(feature = "venti")]
    #[error("{0}")]
    Venti(VentiError),
    /// The eviction hook refused to let an entry go.
    #[error("the eviction hook vetoed an eviction that was needed")]
    Vetoed,
    /// The handle is read-only.
    #[error("the cache was opened read-only")]
    ReadOnly,
    /// A live process held a lock, or kept changing the file, for the whole timeout.
    #[error("gave up after {waited:?} waiting for {holder}{}", state_of(holder))]
    #[non_exhaustive]
    Timeout {
        /// The timeout that ran out.
        waited: Duration,
        /// Who was in the way.
        holder: &'static str,
    },
    /// The calling thread holds what it would have to wait for.
    #[error("this thread would wait for itself: it is inside a guard, hook or loader")]
    Deadlock,
    /// A guard was used in a forked child.
    #[error("a guard does not cross a fork; take a new one in the child")]
    InheritedGuard,
    /// An earlier sync failed, so the disk may lack writes that the kernel has let go of.
    #[error("a sync failed ({0}), so writes may not be on disk; run `ringcache check --repair`")]
    SyncFailed(io::Error),
    /// Writers reused the space of what was being streamed or iterated over.
    #[error("what was being read has been overwritten meanwhile; read it again")]
    Gone,
    /// The value to increment is not a decimal integer.
    #[error("the value is not a decimal integer of 64 bits")]
    NotANumber,
    /// An increment went past the range of `i64`.
    #[error("the counter would overflow 64 bits")]
    Overflow,
    /// An argument is not one that the call takes.
    #[error("{0}")]
    InvalidInput(String),
    /// The call makes no sense for this file or handle.
    #[error("{0}")]
    Unsupported(String),
    /// Others have gone on to another file, and this handle cannot follow them. It tries again on
    /// each call.
    #[error("the file was replaced or deleted, and this handle cannot follow: {0}")]
    Replaced(String),
    /// The call must put a new file in this one's place, and nothing can be renamed there.
    #[error("the file cannot be replaced: {0}")]
    Irreplaceable(String),
    /// The call needs a larger ring.
    #[error("{0}; resize the cache first")]
    TooSmall(String),
    /// A program that does not follow the protocol has locked the file.
    #[error("another program holds an fcntl lock on the whole file")]
    ForeignLock,
    /// A key or value does not decode as the type of a typed view.
    #[error("what is stored is not a `{expected}`: {cause}")]
    #[non_exhaustive]
    WrongType {
        /// The name of the type that was asked for.
        expected: &'static str,
        /// What the decoder said.
        cause: String,
    },
}

/// The `holder` of a timeout that no lock caused.
pub(crate) const CHANGES: &str = "other processes to stop changing or replacing the file";

fn state_of(holder: &str) -> &'static str {
    if holder == CHANGES { "" } else { ", which is alive but slow or stopped" }
}

/// What the error says that there was too little of.
fn lack(error: &io::Error) -> Option<&'static str> {
    match error.kind() {
        io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded => Some("of disk"),
        io::ErrorKind::OutOfMemory => Some("more of address space (see `ulimit -v`)"),
        io::ErrorKind::FileTooLarge => Some("in one file (see `ulimit -f`)"),
        _ => None,
    }
}

fn shortfall(error: &io::Error, needed: Option<u64>) -> String {
    let describe = |(bytes, what)| format!("; it needs {bytes} bytes {what}");
    needed.zip(lack(error)).map(describe).unwrap_or_default()
}

impl Error {
    pub(crate) fn damaged(cause: &str) -> Self {
        ErrorKind::Damaged(cause.into()).into()
    }

    pub(crate) fn invalid(cause: impl Into<String>) -> Self {
        ErrorKind::InvalidInput(cause.into()).into()
    }

    pub(crate) fn replaced(cause: impl fmt::Display) -> Self {
        ErrorKind::Replaced(cause.to_string()).into()
    }

    pub(crate) fn irreplaceable(cause: &str) -> Self {
        ErrorKind::Irreplaceable(cause.into()).into()
    }

    pub(crate) fn too_small(cause: &str) -> Self {
        ErrorKind::TooSmall(cause.into()).into()
    }

    pub(crate) fn unsupported(cause: &str) -> Self {
        ErrorKind::Unsupported(cause.into()).into()
    }

    /// The cause.
    pub fn kind(&self) -> &ErrorKind {
        &self.0.1
    }

    /// The cache file concerned, if it has a name.
    pub fn path(&self) -> Option<&Path> {
        self.0.0.as_deref()
    }

    /// Names the file, unless a deeper call already has.
    #[cold]
    pub(crate) fn in_file(mut self, path: Option<&Path>) -> Self {
        self.0.0 = self.0.0.take().or(path.map(Path::to_owned));
        self
    }

    /// The `errno` behind the error, if there is one.
    pub fn raw_os_error(&self) -> Option<i32> {
        use ErrorKind::{Io, Store, SyncFailed};
        match self.kind() {
            Io { source, .. } | SyncFailed(source) | Store(source) => source.raw_os_error(),
            _ => None,
        }
    }

    /// The nearest [`io::ErrorKind`].
    pub fn io_kind(&self) -> io::ErrorKind {
        use ErrorKind::*;
        match self.kind() {
            Io { source, .. } | SyncFailed(source) | Store(source) => source.kind(),
            AlreadyExists => io::ErrorKind::AlreadyExists,
            NotACache
            | DcacheFile
            | Truncated { .. }
            | HeaderDamaged
            | Damaged(_)
            | NotANumber
            | WrongType { .. } => io::ErrorKind::InvalidData,
            NewerVersion { .. }
            | UnknownFeatures { .. }
            | NetworkFileSystem(_)
            | Replaced(_)
            | Irreplaceable(_)
            | TooSmall(_)
            | ForeignLock
            | Unsupported(_) => io::ErrorKind::Unsupported,
            OutOfRange { .. } | Overflow | InvalidInput(_) | InheritedGuard => {
                io::ErrorKind::InvalidInput
            }
            Full | FullOfDirty | Vetoed => io::ErrorKind::StorageFull,
            Dirty => io::ErrorKind::ResourceBusy,
            ReadOnly => io::ErrorKind::PermissionDenied,
            Timeout { .. } => io::ErrorKind::TimedOut,
            Deadlock => io::ErrorKind::Deadlock,
            Gone => io::ErrorKind::Other,
            #[cfg(feature = "disk")]
            Disk(error) => error.io_kind(),
            #[cfg(feature = "venti")]
            Venti(error) => error.io_kind(),
        }
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if let Some(path) = self.path() {
            write!(f, "{}: ", path.display())?;
        }
        self.kind().fmt(f)
    }
}

// With the message, since this is what `unwrap` and a failing `main` print.
impl fmt::Debug for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let message = self.to_string();
        f.debug_struct("Error").field("message", &message).field("kind", self.kind()).finish()
    }
}

// No `source`: the message already includes it, and reporters would print it twice.
impl std::error::Error for Error {}

impl From<ErrorKind> for Error {
    #[cold]
    fn from(kind: ErrorKind) -> Self {
        Self(Box::new((None, kind)))
    }
}

impl From<Error> for io::Error {
    fn from(error: Error) -> Self {
        Self::new(error.io_kind(), error)
    }
}

/// Says what an I/O call was for.
pub(crate) trait Context<T> {
    fn context(self, action: &'static str) -> Result<T>;

    /// The same for a call that takes so many bytes of disk or address space.
    fn needing(self, bytes: u64, action: &'static str) -> Result<T>;
}

impl<T> Context<T> for io::Result<T> {
    #[inline]
    fn context(self, action: &'static str) -> Result<T> {
        self.map_err(|source| ErrorKind::Io { action, source, needed: None }.into())
    }

    fn needing(self, bytes: u64, action: &'static str) -> Result<T> {
        self.map_err(|source| {
            ErrorKind::Io { action, needed: lack(&source).map(|_| bytes), source }.into()
        })
    }
}
