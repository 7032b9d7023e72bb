use std::io;
use std::path::PathBuf;

use super::{Error, ErrorKind};

/// The cause of an [`ErrorKind::Disk`]. The origin's own failures are [`ErrorKind::Store`].
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum DiskError {
    /// Another [`Disk`](crate::disk::Disk) has the origin, or it is a device that is mounted.
    #[error("the origin {} is in use; stop its server, or unmount it", .0.display())]
    OriginInUse(PathBuf),
    /// The cache belongs to another origin.
    #[error(
        "the cache belongs to another origin than {}; use a new cache, or if this is a true \
         copy of that origin, say that it has moved",
        .0.display()
    )]
    OtherOrigin(PathBuf),
    /// The origin is not as long as the one that the cache belongs to.
    #[error(
        "the cache belongs to an origin of {expected} bytes, and {} has {actual}; name the right \
         origin, restore its length, or use a new cache",
        origin.display()
    )]
    #[non_exhaustive]
    OtherSize {
        /// The origin that was offered.
        origin: PathBuf,
        /// Its length.
        actual: u64,
        /// The length that the cache remembers.
        expected: u64,
    },
    /// The cache has blocks of another size.
    #[error(
        "the cache has blocks of {expected} bytes, not {actual}; use that size, or a new cache"
    )]
    #[non_exhaustive]
    OtherBlockSize {
        /// The size that was asked for.
        actual: u32,
        /// The size that the cache remembers.
        expected: u32,
    },
    /// The cache is in use for something else.
    #[error("the cache holds other things than a disk's blocks; use a new one")]
    ForeignCache,
    /// The cache's path has come to lead to a file without this disk's blocks.
    #[error("the cache was deleted or replaced while in use, and its dirty blocks with it")]
    CacheReplaced,
    /// A read or write goes past the end. Nothing was changed.
    #[error("{len} bytes at offset {offset} go past the end of a disk of {size} bytes")]
    #[non_exhaustive]
    BeyondEnd {
        /// Where the request starts.
        offset: u64,
        /// Its length.
        len: u64,
        /// The disk's length.
        size: u64,
    },
    /// The only copy of a block's newest content fails its checksum.
    #[error(
        "the dirty block at offset {offset} is damaged; write all of it again, or run `ringcache \
         check --repair` to fall back to the origin's older copy"
    )]
    #[non_exhaustive]
    BlockDamaged {
        /// Where the block starts on the disk.
        offset: u64,
    },
    /// Another [`Disk`](crate::disk::Disk) has the cache.
    #[error("the cache is in use with another origin; stop its server")]
    CacheInUse,
}

impl DiskError {
    pub(crate) fn io_kind(&self) -> io::ErrorKind {
        match self {
            Self::OriginInUse(_) | Self::CacheInUse => io::ErrorKind::ResourceBusy,
            Self::CacheReplaced | Self::BlockDamaged { .. } => io::ErrorKind::InvalidData,
            Self::OtherOrigin(_)
            | Self::OtherSize { .. }
            | Self::OtherBlockSize { .. }
            | Self::ForeignCache
            | Self::BeyondEnd { .. } => io::ErrorKind::InvalidInput,
        }
    }
}

impl From<DiskError> for Error {
    fn from(error: DiskError) -> Self {
        ErrorKind::Disk(error).into()
    }
}
