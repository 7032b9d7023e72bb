//! A write cache for a disk or an image.
//!
//! A [`Disk`] puts a [`Cache`] in front of an *origin*, a file or block device. Writes go to the
//! cache as dirty blocks, and reach the origin later in sorted runs. Reads are not cached.
//!
//! ```
//! use ringcache::{Cache, Policy, disk::Disk};
//!
//! # let directory = tempfile::tempdir()?;
//! # let (path, image) = (directory.path().join("cache"), directory.path().join("image"));
//! # std::fs::write(&image, [0; 10_000])?;
//! let cache = Cache::options().policy(Policy::Fifo).open_or_create(&path)?;
//! let disk = Disk::open(cache, &image)?;
//!
//! disk.write_at(b"anywhere", 4090)?;
//! disk.sync()?; // Durable, in the cache.
//! disk.drain()?; // Durable, in the origin.
//! assert_eq!(&std::fs::read(&image)?[4090..4098], b"anywhere");
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

mod binding;
mod claim;
mod geometry;
mod identity;
mod nbd;
mod options;
mod origin;
mod zeros;

use std::fmt;
use std::path::Path;
use std::sync::{Arc, Mutex, PoisonError};

pub use crate::error::DiskError;
pub use options::DiskOptions;

use crate::backing::{Backed, Status};
use crate::cache::Cache;
use crate::engine::SoleUse;
use crate::error::{ErrorKind, Result};
use binding::Binding;
use claim::OriginClaim;
use geometry::{BlockNumber, Piece};
use origin::Origin;

const WRITE_STRIPES: usize = 64;

/// An origin as seen through its write cache.
///
/// It is `Send + Sync`. An origin has one `Disk` at a time among all processes, and so has its
/// cache. Unlike a [`Cache`], it therefore does not work in a forked child. Each block of a write
/// is atomic, but a write of several blocks is not.
pub struct Disk {
    // Dropped in this order, so that write-back is told to stop before the origin is closed.
    backed: Backed,
    claim: OriginClaim,
    sole_use: SoleUse,
    origin: Arc<Origin>,
    binding: Binding,
    /// A write to part of a block reads the rest, so writes to one block must take turns.
    stripes: [Mutex<()>; WRITE_STRIPES],
}

impl Disk {
    /// The default options, from which to [open](DiskOptions::open) a disk.
    pub fn options() -> DiskOptions {
        DiskOptions::default()
    }

    /// [Opens](DiskOptions::open) a disk with the default options.
    pub fn open(cache: Cache, origin: impl AsRef<Path>) -> Result<Self> {
        Self::options().open(cache, origin)
    }

    /// The origin's length in bytes, which no write changes.
    pub fn size(&self) -> u64 {
        self.binding.geometry.size
    }

    /// The bytes in a block. A write of whole blocks has nothing to read first.
    pub fn block_size(&self) -> u32 {
        self.binding.geometry.block_size
    }

    /// Fills `buffer` from `offset` on: from the cache where it has the block, else the origin.
    pub fn read_at(&self, buffer: &mut [u8], offset: u64) -> Result<()> {
        self.checked(|| {
            // Misses are put off, so that each run of them takes one system call.
            let (mut block, mut filled) = (Vec::new(), 0);
            for piece in self.binding.geometry.pieces(offset, buffer.len())? {
                if self.read_cached(piece.block, &mut block)? {
                    let missed = &mut buffer[filled..piece.in_request.start];
                    self.read_origin(missed, offset + filled as u64)?;
                    filled = piece.in_request.end;
                    buffer[piece.in_request].copy_from_slice(&block[piece.in_block]);
                }
            }
            self.read_origin(&mut buffer[filled..], offset + filled as u64)
        })
    }

    /// Writes all of `data` at `offset`. It then survives a kill, and after a
    /// [`sync`](Self::sync) a power cut too. If the cache is full, it waits for write-back.
    pub fn write_at(&self, data: &[u8], offset: u64) -> Result<()> {
        self.checked(|| {
            let mut pieces = self.binding.geometry.pieces(offset, data.len())?;
            pieces.try_for_each(|piece| self.write_piece(piece, data))
        })
    }

    /// Makes every earlier write durable in the cache. It does not touch the origin.
    pub fn sync(&self) -> Result<()> {
        self.checked(|| self.cache().sync())
    }

    /// Makes every earlier write durable in the origin. Others may go on writing meanwhile.
    pub fn write_back(&self) -> Result<()> {
        self.checked(|| self.backed.write_back())
    }

    /// Writes back until nothing is dirty, and empties the cache. The origin then stands alone.
    /// Stop the other writers first.
    pub fn drain(&self) -> Result<()> {
        self.checked(|| {
            self.backed.drain()?;
            binding::drop_clean_blocks(self.cache())?;
            self.cache().sync()
        })
    }

    /// How much is dirty, and how write-back is going. Each entry is one block.
    pub fn status(&self) -> Result<Status> {
        self.backed.status()
    }

    fn cache(&self) -> &Cache {
        self.backed.cache()
    }

    /// A handle follows its path to a new file. If that is not a resized or repaired copy, the
    /// dirty blocks are gone: nothing may be put in it, nor any result from it believed.
    fn checked(&self, action: impl FnOnce() -> Result<()>) -> Result<()> {
        self.cache().named(|| {
            self.claim.check()?;
            self.binding.check(self.cache())?;
            if !self.sole_use.follow(&*self.cache().engine()?)? {
                return Err(DiskError::CacheInUse.into());
            }
            action()?;
            self.binding.check(self.cache())
        })
    }

    fn write_piece(&self, piece: Piece, request: &[u8]) -> Result<()> {
        let (data, extent) = (&request[piece.in_request], self.origin.extent(piece.block));
        let stripe = &self.stripes[(piece.block.0 % WRITE_STRIPES as u64) as usize];
        let _turn = stripe.lock().unwrap_or_else(PoisonError::into_inner);
        if data.len() == extent.len {
            return self.backed.put(piece.block.to_key(), data);
        }
        let mut block = Vec::new();
        if !self.read_cached(piece.block, &mut block)? {
            block.resize(extent.len, 0);
            self.read_origin(&mut block, extent.offset)?;
        }
        block[piece.in_block].copy_from_slice(data);
        self.backed.put(piece.block.to_key(), block)
    }

    /// False if the origin has the block's newest content, and the cache does not.
    ///
    /// A plain get would call a damaged block a miss, and the origin's stale copy would be served.
    fn read_cached(&self, number: BlockNumber, block: &mut Vec<u8>) -> Result<bool> {
        let (key, extent) = (&number.to_key(), self.origin.extent(number));
        self.cache().read(|engine| {
            let hash = engine.hash(key);
            match engine.get(key, hash, |record| Some(engine.read_value(record, block))) {
                Some(true) if block.len() == extent.len => Ok(true),
                Some(_) if engine.values(key, hash).iter().any(|found| found.is_dirty()) => {
                    Err(DiskError::BlockDamaged { offset: extent.offset }.into())
                }
                _ => engine.require_store_has_newest(hash).map(|()| false),
            }
        })
    }

    fn read_origin(&self, buffer: &mut [u8], offset: u64) -> Result<()> {
        Ok(self.origin.read_at(buffer, offset).map_err(ErrorKind::Store)?)
    }
}

impl fmt::Debug for Disk {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Disk")
            .field("cache", self.cache())
            .field("origin", &self.origin.path())
            .field("geometry", &self.binding.geometry)
            .finish_non_exhaustive()
    }
}
