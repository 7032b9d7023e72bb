//! A copy of the cache as it was at one instant.

use std::path::Path;

use super::publish::link;
use super::rewrite::UnnamedCopy;
use crate::cache::Cache;
use crate::engine::{Copier, Engine};
use crate::error::{Context, Error, ErrorKind, Result};
use crate::sys::file;

/// How often to try for an instant before holding the writers off.
const UNLOCKED_ATTEMPTS: usize = 3;

impl Cache {
    /// Writes a copy of the cache to a new file, while others go on writing.
    ///
    /// The copy is an ordinary cache of the same shape and rights. It holds what this one held at one
    /// instant during the call, is on disk when this returns, and appears whole or not at all. An
    /// existing file is never replaced. To restore it, rename it over the cache. Damaged entries
    /// are left out, and add to the copy's [`damaged_records`](crate::Stats::damaged_records). A
    /// damaged dirty entry makes it fail.
    ///
    /// It takes no lock unless writers keep overtaking it. Then it makes them wait or, on a
    /// read-only handle, fails with [`ErrorKind::Gone`].
    ///
    /// ```
    /// # let directory = tempfile::tempdir()?;
    /// # let cache = ringcache::Cache::options().capacity(1 << 20).create_volatile(&directory)?;
    /// # let path = directory.path().join("copy");
    /// cache.put("key", "value")?;
    /// cache.backup(&path)?;
    /// assert!(ringcache::Cache::open(&path)?.contains("key")?);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn backup(&self, path: impl AsRef<Path>) -> Result<()> {
        let path = path.as_ref();
        let in_copy = |error: Error| error.in_file(Some(path));
        if path.exists() {
            return Err(in_copy(ErrorKind::AlreadyExists.into()));
        }
        let path = &file::end_of_links(path).context("follow the link").map_err(in_copy)?;
        let engine = self.named(|| self.plausible())?.share();

        let mut copy = begin(&engine, path).map_err(in_copy)?;
        for _ in 0..UNLOCKED_ATTEMPTS {
            copy.chase().map_err(in_copy)?;
            if copy.copier.catch_up_exactly().map_err(in_copy)? && !engine.is_outdated_view() {
                return self.keep_backup(copy, path);
            }
        }
        if !engine.is_writable() {
            return self.named(|| Err(ErrorKind::Gone.into()));
        }
        let lock = self.named(|| self.lock_word(&mut self.deadline()))?;
        let current = self.named(|| lock.handle().share().remapped())?;
        if current.identity != engine.identity || !copy.complete().map_err(in_copy)? {
            drop(copy);
            copy = begin(&current, path).map_err(in_copy)?;
            copy.complete_afresh().map_err(in_copy)?;
        }
        drop(lock);
        self.keep_backup(copy, path)
    }

    fn keep_backup(
        &self,
        UnnamedCopy { file, mut copier }: UnnamedCopy<'_>,
        path: &Path,
    ) -> Result<()> {
        self.named(|| copier.require_no_lost_write())?;
        let finished = copier.flush().and_then(|()| copier.finish());
        finished.and_then(|new| link(file, &new, path)).map_err(|error| error.in_file(Some(path)))
    }
}

fn begin<'a>(source: &'a Engine, path: &Path) -> Result<UnnamedCopy<'a>> {
    UnnamedCopy::begin(source, path, Copier::superblock_for_copy(source), None, false)
}
