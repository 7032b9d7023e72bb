use std::io::{self, Seek, SeekFrom};
use std::os::unix::fs::FileTypeExt;
use std::path::Path;
use std::sync::{Arc, Mutex};

use super::binding::{Binding, drop_clean_blocks};
use super::claim::OriginClaim;
use super::geometry::{BLOCK_SIZES, Geometry, KEY_LEN};
use super::identity::OriginIdentity;
use super::origin::{Origin, naming};
use super::{Disk, DiskError, WRITE_STRIPES};
use crate::backing::{Backed, BackedOptions, Mode};
use crate::cache::Cache;
use crate::engine::entry_limit;
use crate::error::{Error, ErrorKind, Limit, Result};
use crate::sys::descriptor::{self, Descriptor};
use crate::types::{Autosync, Policy};

const DEFAULT_BLOCK_SIZE: u32 = 4096;

/// How to open a [`Disk`]. Get one from [`Disk::options`].
#[derive(Clone, Debug)]
#[must_use]
pub struct DiskOptions {
    block_size: Option<u32>,
    origin_moved: bool,
    backed: BackedOptions,
}

impl Default for DiskOptions {
    fn default() -> Self {
        Self { block_size: None, origin_moved: false, backed: Backed::options(Mode::WriteBack) }
    }
}

impl DiskOptions {
    /// 512, 1,024, 2,048 or 4,096. The default is what the cache remembers, or else 4,096.
    pub fn block_size(self, bytes: u32) -> Self {
        Self { block_size: Some(bytes), ..self }
    }

    /// Vouches that the origin is a true copy of the cache's own, as after a move to another file
    /// system. The cache then belongs to it. Only its length is checked.
    pub fn origin_moved(self, moved: bool) -> Self {
        Self { origin_moved: moved, ..self }
    }

    /// See [`BackedOptions::watermarks`].
    pub fn watermarks(self, low: u8, high: u8) -> Self {
        Self { backed: self.backed.watermarks(low, high), ..self }
    }

    /// See [`BackedOptions::max_in_flight`]. A larger batch has more runs to merge.
    pub fn max_in_flight(self, blocks: usize) -> Self {
        Self { backed: self.backed.max_in_flight(blocks), ..self }
    }

    /// See [`BackedOptions::sync_each_write`]. With it, no runs are merged.
    pub fn sync_each_write(self, each: bool) -> Self {
        Self { backed: self.backed.sync_each_write(each), ..self }
    }

    /// See [`BackedOptions::autosync`]. Each block counts as a write.
    pub fn autosync(self, autosync: Autosync) -> Self {
        Self { backed: self.backed.autosync(autosync), ..self }
    }

    /// Puts `cache` in front of `origin`, an existing file or block device.
    ///
    /// An empty cache that belongs to nothing is bound to this origin for good. Any other must
    /// belong to it already. [`Policy::Fifo`] suits a disk best, and [`Policy::None`] is refused.
    pub fn open(&self, cache: Cache, origin: impl AsRef<Path>) -> Result<Disk> {
        cache.named(|| self.assemble(&cache, origin.as_ref()))
    }

    fn assemble(&self, cache: &Cache, path: &Path) -> Result<Disk> {
        if self.block_size.is_some_and(|size| !BLOCK_SIZES.contains(&size)) {
            let cause = "the block size must be 512, 1024, 2048 or 4096 bytes";
            return Err(Error::invalid(cause));
        }
        let stats = cache.stats()?;
        if stats.policy() == Policy::None {
            let cause = "policy `none` would never free a block; change it to `fifo`";
            return Err(Error::unsupported(cause));
        }
        let (file, size, identity) =
            examine(cache, path).map_err(|error| ErrorKind::Store(naming(path, "open")(error)))?;
        let mut claim = OriginClaim::take(&file, path)?;
        let sole_use = cache.try_use_alone()?.ok_or(DiskError::CacheInUse)?;
        let binding = Binding::establish(cache, |present| {
            let remembered = present.map(|it| it.geometry.block_size);
            let block_size = self.block_size.or(remembered).unwrap_or(DEFAULT_BLOCK_SIZE);
            let offered = Binding { geometry: Geometry { size, block_size }, identity };
            let chosen = present.map_or(Ok(offered), |it| self.reconcile(it, offered, path))?;
            let limit = entry_limit(stats.max_capacity(), stats.policy(), true);
            Limit::Entry.check(KEY_LEN as u64 + u64::from(block_size), limit)?;
            Ok(chosen)
        })?;
        drop_clean_blocks(cache)?;

        let origin = Arc::new(Origin::new(file, path, binding.geometry));
        claim.cover(&origin);
        let backed = self.backed.attach(cache.clone(), Arc::clone(&origin))?;
        let stripes = [const { Mutex::new(()) }; WRITE_STRIPES];
        Ok(Disk { backed, claim, sole_use, origin, binding, stripes })
    }

    fn reconcile(
        &self,
        present: Binding,
        offered: Binding,
        path: &Path,
    ) -> Result<Binding, DiskError> {
        let identity = if self.origin_moved {
            Some(offered.identity)
        } else {
            present.identity.merged(offered.identity)
        };
        let (expected, actual, origin) = (present.geometry, offered.geometry, path.to_owned());
        if actual.size != expected.size {
            let (actual, expected) = (actual.size, expected.size);
            return Err(DiskError::OtherSize { origin, actual, expected });
        }
        let identity = identity.ok_or(DiskError::OtherOrigin(origin))?;
        if actual.block_size != expected.block_size {
            let (actual, expected) = (actual.block_size, expected.block_size);
            return Err(DiskError::OtherBlockSize { actual, expected });
        }
        Ok(Binding { identity, ..offered })
    }
}

/// Opens the origin, and finds its length and identity.
fn examine(cache: &Cache, path: &Path) -> io::Result<(Arc<Descriptor>, u64, OriginIdentity)> {
    let mut file = descriptor::open(path, true)?;
    let metadata = file.metadata()?;
    let refuse = |cause| Err(io::Error::new(io::ErrorKind::InvalidInput, cause));
    if !metadata.is_file() && !metadata.file_type().is_block_device() {
        return refuse("it is neither a regular file nor a block device");
    }
    if cache.last_engine().is_file(&metadata) {
        return refuse("it is the cache itself");
    }
    // A device's metadata gives no length.
    let size = file.seek(SeekFrom::End(0))?;
    let identity = OriginIdentity::of(&file, &metadata)?;
    let file = Descriptor::new(file, vec![std::path::absolute(path)?], true)?;
    Ok((Arc::new(file), size, identity))
}
