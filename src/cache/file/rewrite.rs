//! Copying the entries to a new file and renaming it into place, while others go on writing.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Instant;

use super::publish::{build_beside, rename, require_replaceable, sync_name};
use crate::cache::Cache;
use crate::engine::{
    Copier, CopierLock, Deadline, Engine, EvictionHook, Hold, HoldNote, StoreAccess, Writer,
};
use crate::error::{Context, Error, Result};
use crate::format::Superblock;
use crate::sys::unpublished::{Unpublished, remove_leftovers};

/// So much log is quick to copy and sync while writers wait.
const LAST_STRETCH: u64 = 4 << 20;
/// The copier gives up on catching writers after this many rounds in which it has not gained.
const VAIN_ROUNDS: usize = 3;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(in crate::cache) enum Purpose {
    /// It is refused if a write has been lost, and leaves a checkpoint if nobody is writing.
    Resize,
    /// A resize that is given up if the copy turns out no smaller.
    Shrink,
    /// It accepts a loss, and works from the ring with writers kept out.
    Repair,
}

/// The geometry for a cache's next file, or `None` if it needs none.
pub(super) type Shape<'a> = &'a dyn Fn(&Engine) -> Result<Option<Superblock>>;

/// A copy that has no name yet.
pub(super) struct UnnamedCopy<'a> {
    pub file: Unpublished,
    pub copier: Copier<'a>,
}

impl<'a> UnnamedCopy<'a> {
    pub fn begin(
        source: &'a Engine,
        path: &Path,
        superblock: Superblock,
        hook: Option<&'a EvictionHook>,
        is_replacement: bool,
    ) -> Result<Self> {
        if is_replacement {
            require_replaceable(path)?;
        }
        remove_leftovers(path);
        let old = source.file.get().context("use the file")?;
        let (policy, start) = (source.policy(), Copier::start_after(source));
        let (file, target) =
            build_beside(path, superblock, policy, 0o600, start, source.residence)?;
        match file.take_owner_from(&old) {
            Err(_) if !is_replacement => file.take_rights_from(&old),
            owned => owned,
        }
        .context("keep the file's owner and rights")?;
        // While that is quick. From here on the file opens, whatever else reaches the disk.
        target.file.sync_all().context("sync the new file")?;
        Ok(Self { file, copier: Copier::new(source, target, hook)? })
    }

    /// Copies until little is left, or writers prove too fast.
    pub fn chase(&mut self) -> Result<()> {
        let (mut least, mut vain_rounds) = (u64::MAX, 0);
        while least > LAST_STRETCH && vain_rounds < VAIN_ROUNDS && !self.copier.is_void() {
            self.copier.catch_up(true)?;
            let backlog = self.copier.backlog();
            vain_rounds += usize::from(backlog > least / 8 * 7);
            least = least.min(backlog);
        }
        Ok(())
    }

    /// Completes it while writers are kept out. False if it must be made afresh.
    pub fn complete(&mut self) -> Result<bool> {
        if self.copier.is_void() {
            return Ok(false);
        }
        self.copier.catch_up(false)?;
        self.copier.catch_up_exactly()
    }

    /// Completes a copy that was begun while writers were kept out, which only damage can make void.
    pub fn complete_afresh(&mut self) -> Result<()> {
        let cause = "its entries are not what the header counts";
        self.complete()?.then_some(()).ok_or_else(|| Error::damaged(cause))
    }
}

impl Cache {
    /// Replaces the file with one of the geometry that `shape` gives.
    pub(in crate::cache) fn rewrite(&self, purpose: Purpose, shape: Shape<'_>) -> Result<()> {
        self.real_path()?;
        let deadline = &mut self.deadline();
        loop {
            let engine = self.engine()?.share();
            let Some(_lock) = CopierLock::try_acquire(&engine)? else {
                deadline.pause("a resize of the cache")?;
                continue;
            };
            if self.try_rewrite(&engine, purpose, shape)? {
                return Ok(());
            }
            deadline.allow_retry()?;
        }
    }

    /// False if `engine` is no longer the cache's file.
    fn try_rewrite(&self, engine: &Engine, purpose: Purpose, shape: Shape<'_>) -> Result<bool> {
        self.follow(self.last_engine())?;
        // Taking the lock also mends words that the copier could not go by.
        let lock = self.lock_word(&mut self.deadline())?;
        if lock.engine().identity != engine.identity {
            return Ok(false);
        }
        drop(lock);
        let Some(superblock) = shape(engine.latest()?)? else { return Ok(true) };
        let start = Instant::now();
        let ahead = self.copy_ahead(engine, superblock, purpose)?;
        // It is better to wait as long again than to throw the copy away.
        let deadline =
            &mut Deadline::after(self.timeouts.for_locks.map(|it| it.max(start.elapsed())));

        // Calls to a backing store are ordered by locks on this file, so none may outlast it.
        let store = self.lock_store(StoreAccess::Exclusive, deadline)?;
        let mut lock = self.lock_entries(self.engine()?, deadline)?;
        if lock.engine().identity != engine.identity {
            return Ok(false);
        }
        let holding = HoldNote::new(engine, Hold::Exclusive);
        // The new file stays in use until this handle has opened it, and so needs no adopting.
        let replaced = self.replace_under_lock(&lock.last_writer(None)?, ahead, purpose, shape);
        drop((holding, lock, store));
        let old = engine;
        let engine = self.engine()?;
        match replaced {
            Err(_) if engine.identity != old.identity => return Ok(false),
            replaced => drop(replaced?),
        }
        sync_name(&engine, &self.real_path()?).map(|()| true)
    }

    /// Does what can be done with no lock.
    fn copy_ahead<'a>(
        &self,
        source: &'a Engine,
        superblock: Superblock,
        purpose: Purpose,
    ) -> Result<Option<UnnamedCopy<'a>>> {
        // The hook is promised the lock.
        let may_evict = !source.latest()?.layout.is_within(&superblock.first_layout().limits);
        if purpose == Purpose::Repair || (may_evict && self.eviction_hook().is_some()) {
            return Ok(None);
        }
        let mut copy = UnnamedCopy::begin(source, &self.real_path()?, superblock, None, true)?;
        copy.chase()?;
        if copy.copier.backlog() == 0 {
            copy.copier.flush()?;
            copy.chase()?;
        }
        Ok(Some(copy))
    }

    /// Finishes `ahead`, or makes a copy afresh, and gives it the file's name. Returns the new file.
    fn replace_under_lock(
        &self,
        old: &Writer<'_>,
        ahead: Option<UnnamedCopy<'_>>,
        purpose: Purpose,
        shape: Shape<'_>,
    ) -> Result<Option<Arc<Engine>>> {
        let path = self.real_path()?;
        if let Some(mut copy) = ahead
            && copy.complete()?
        {
            return self.put_in_place(old, copy, &path, purpose);
        }
        let Some(superblock) = shape(old)? else { return Ok(None) };
        let salvaged = (purpose == Purpose::Repair).then(|| old.salvage()).transpose()?;
        let source = salvaged.as_ref().unwrap_or(old);
        let mut copy = UnnamedCopy::begin(source, &path, superblock, self.eviction_hook(), true)?;
        copy.complete_afresh()?;
        copy.copier.flush()?;
        self.put_in_place(old, copy, &path, purpose)
    }

    fn put_in_place(
        &self,
        old: &Writer<'_>,
        UnnamedCopy { file, copier }: UnnamedCopy<'_>,
        path: &Path,
        purpose: Purpose,
    ) -> Result<Option<Arc<Engine>>> {
        // A copy leaves the damage behind, and with it all word of the loss.
        if copier.require_no_lost_write().is_err() && purpose != Purpose::Repair {
            old.require_no_lost_write(old.head())?;
        }
        let mut new = copier.finish()?;
        // The copy may have had to grow, to keep a reserve beside pinned entries.
        let (from, to) = (&old.layout, &new.last_mapped().layout);
        let frees_disk = to.end() < from.end() || old.superblock.is_sparse;
        if purpose == Purpose::Shrink && (to.capacity > from.capacity || !frees_disk) {
            return Ok(None);
        }
        // A stranger may have moved a file here meanwhile, perhaps to restore a backup.
        if !path.metadata().is_ok_and(|found| old.is_file(&found)) {
            old.announce_change();
            return Err(Error::unsupported("another file has taken the cache's place; try again"));
        }
        if new.last_mapped().layout.end() <= old.layout.end() {
            old.free_in_foreground();
        }
        old.replace_with(|| new.inherit_flights(old).and_then(|()| rename(file, path, None)))?;
        Ok(Some(Arc::new(new)))
    }

    /// The path with its links followed, which is what a replacement is renamed to.
    pub(super) fn real_path(&self) -> Result<PathBuf> {
        let cause = "it has no path that this process can see";
        let path = self.shared.location.path().ok_or_else(|| Error::irreplaceable(cause))?;
        path.canonicalize().context("resolve the path")
    }
}
