//! The origin, as a store of blocks.

use std::cell::LazyCell;
use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::{Arc, PoisonError, RwLock};

use super::geometry::{BlockNumber, Extent, Geometry};
use crate::backing::{Change, Store};
use crate::sys::descriptor::Descriptor;
use crate::sys::{file, host};

/// What zeroing does with the origin's space.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Zeroing {
    /// Keeps the space, so that a later write cannot run out of disk.
    KeepSpace,
    /// Gives the space back if the origin can, and zeroes the bytes either way.
    Free,
    /// Gives the space back, or else does nothing at all.
    FreeOrSkip,
}

pub(super) struct Origin {
    file: Arc<Descriptor>,
    path: PathBuf,
    geometry: Geometry,
    /// Read-locked for the length of a batch. The write-back thread can outlive the disk by one
    /// batch, which must not land once the origin has another user.
    closed: RwLock<bool>,
}

impl Origin {
    pub fn new(file: Arc<Descriptor>, path: &Path, geometry: Geometry) -> Self {
        Self { file, path: path.to_owned(), geometry, closed: RwLock::new(false) }
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    pub fn extent(&self, block: BlockNumber) -> Extent {
        self.geometry.extent(block)
    }

    pub fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<()> {
        let read = self.file.get().and_then(|file| file.read_exact_at(buffer, offset));
        read.map_err(naming(&self.path, "read"))
    }

    /// Zeroes a stretch durably, since a flush of the disk syncs only the cache.
    pub fn zero(&self, Extent { offset, len }: Extent, zeroing: Zeroing) -> io::Result<()> {
        let zero = || {
            let file = self.file.get()?;
            let in_place = |frees| host::zero_range(&file, offset, len as u64, frees);
            let is_done = match zeroing {
                Zeroing::KeepSpace => in_place(false)?,
                Zeroing::Free => in_place(true)? || in_place(false)?,
                Zeroing::FreeOrSkip => in_place(true).map(|_| true)?,
            };
            if !is_done {
                writer_of(&file)?(&vec![0; len], offset)?;
            }
            file.sync_data()
        };
        zero().map_err(naming(&self.path, "zero"))
    }

    /// Waits for the batch being written, and refuses any later one.
    pub fn close(&self) {
        *self.closed.write().unwrap_or_else(PoisonError::into_inner) = true;
    }

    fn write_runs(&self, changes: &[Change<'_>]) -> io::Result<()> {
        let closed = self.closed.read().unwrap_or_else(PoisonError::into_inner);
        if *closed {
            return Err(io::Error::other("the disk is closed"));
        }
        let file = self.file.get()?;
        let write = writer_of(&file)?;
        let seekable = LazyCell::new(|| self.file.open_for_seeking().ok());
        let (mut run, mut start) = (Vec::new(), 0);
        for change in changes {
            let (offset, block) = self.locate(change).ok_or_else(|| {
                io::Error::new(io::ErrorKind::InvalidData, "a dirty entry is not one of its blocks")
            })?;
            let is_needless = block.iter().all(|&byte| byte == 0)
                && seekable
                    .as_ref()
                    .is_some_and(|it| file::is_hole(it, offset..offset + block.len() as u64));
            // Leaving such zeros out keeps a sparse origin sparse.
            if is_needless {
                continue;
            }
            if offset != start + run.len() as u64 {
                write(&run, start)?;
                run.clear();
                start = offset;
            }
            run.extend_from_slice(block);
        }
        write(&run, start)
    }

    /// The cache file is not trusted to keep a write inside its block, or inside the origin.
    fn locate<'a>(&self, change: &Change<'a>) -> Option<(u64, &'a [u8])> {
        let extent = self.extent(self.geometry.block_of(change.key())?);
        change.value().filter(|block| block.len() == extent.len).map(|block| (extent.offset, block))
    }
}

impl Store for Origin {
    fn fetch(&self, key: &[u8]) -> io::Result<Option<Vec<u8>>> {
        let Some(block) = self.geometry.block_of(key) else { return Ok(None) };
        let Extent { offset, len } = self.extent(block);
        let mut content = vec![0; len];
        self.read_at(&mut content, offset).map(|()| Some(content))
    }

    fn store(&self, key: &[u8], value: &[u8]) -> io::Result<()> {
        self.write_batch(&[Change::new(key, Some(value))])
    }

    fn delete(&self, key: &[u8]) -> io::Result<()> {
        self.write_batch(&[Change::new(key, None)])
    }

    fn sync(&self) -> io::Result<()> {
        self.file.get().and_then(|file| file.sync_data()).map_err(naming(&self.path, "sync"))
    }

    fn write_batch(&self, changes: &[Change<'_>]) -> io::Result<()> {
        self.write_runs(changes).map_err(naming(&self.path, "write"))
    }
}

/// A limit on file sizes does not hold for devices.
fn writer_of(file: &File) -> io::Result<impl Fn(&[u8], u64) -> io::Result<()>> {
    let is_device = !file.metadata()?.is_file();
    Ok(move |bytes: &[u8], offset| {
        if is_device {
            file.write_all_at(bytes, offset)
        } else {
            file::write_at(file, offset, bytes)
        }
    })
}

pub(super) fn naming(path: &Path, verb: &str) -> impl Fn(io::Error) -> io::Error {
    move |error| {
        let message = format!("cannot {verb} the origin {}: {error}", path.display());
        io::Error::new(error.kind(), message)
    }
}
