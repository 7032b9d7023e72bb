//! Changes to the cache as a whole. Resize and repair build a new file and rename it into place.

use std::path::Path;

use super::options::{Options, default_max_entries};
use super::{Cache, Location};
use crate::engine::{Bookkeeper, Engine, Hold, StoreAccess, Writer};
use crate::error::{Context, Error, ErrorKind, Result};
use crate::format::Word;
use crate::sys::file;
use crate::types::{Inspection, Policy, Report};

impl Cache {
    /// Changes the policy for every process, durably. Entries stay, but their history of use
    /// starts afresh. A change to [`Policy::None`] is refused if the ring is too full for it.
    pub fn set_policy(&self, policy: Policy) -> Result<()> {
        self.write(0, |writer| writer.set_policy(policy))
    }

    /// Moves the cache to a file of another size. Every handle in every process follows.
    ///
    /// With `max_entries` as `None`, a default entry limit follows the capacity and a chosen one
    /// stays. If the entries do not fit, the policy picks which stay; if it may not, the resize
    /// fails and changes nothing. Gets go on meanwhile and writers wait. The disk must hold both
    /// files.
    pub fn resize(&self, capacity: u64, max_entries: Option<u64>) -> Result<()> {
        self.rewrite(|writer, options| {
            // The copy would leave the damage behind, and with it all word of the loss.
            writer.require_no_lost_write(writer.header.head())?;
            let old = &writer.superblock;
            let was_default = old.max_entries == default_max_entries(old.capacity);
            let kept = if was_default { default_max_entries(capacity) } else { old.max_entries };
            Ok((options.capacity(capacity).max_entries(max_entries.unwrap_or(kept)), None))
        })
    }

    /// Checks every checksum and every index slot. It holds no lock and changes nothing.
    ///
    /// Opening for writing already recovers what it can, so to see a file as it lies on disk,
    /// check it through a [read-only](Self::open_read_only) handle.
    pub fn check(&self) -> Result<Report> {
        self.named(|| match self.settled() {
            Err(error) if matches!(error.kind(), ErrorKind::Timeout { .. }) => {
                self.engine()?.check()
            }
            engine => engine?.check(),
        })
    }

    /// Measures the file's inner state, with the ring divided into at most `spans` parts. It reads
    /// every record's header, holds no lock and changes nothing.
    pub fn inspect(&self, spans: usize) -> Result<Inspection> {
        self.read(|engine| engine.inspect(spans.clamp(1, 1 << 16)))
    }

    /// Moves every entry that can be trusted to a new file, as [`resize`](Self::resize) does.
    pub fn repair(&self) -> Result<()> {
        self.rewrite(|writer, options| Ok((options, Some(writer.salvage()?))))
    }

    /// `plan` shapes the new file, and may give a better view of the old one to copy from.
    fn rewrite(
        &self,
        plan: impl FnOnce(&Writer<'_>, Options) -> Result<(Options, Option<Engine>)>,
    ) -> Result<()> {
        self.named(|| {
            let Location::Named { absolute, .. } = &self.shared.location else {
                return Err(Error::unsupported("a cache with no path cannot be replaced"));
            };
            self.follow(self.last_engine())?;
            let deadline = &mut self.deadline();
            // Calls to a backing store are ordered by locks on this file, so none may outlast it.
            let (_store, _) = self.lock_store(StoreAccess::Exclusive, deadline)?;
            let mut lock = self.lock_entries(self.engine()?, deadline)?;
            let _holding = lock.engine().holding(Hold::Exclusive);
            let writer = lock.last_writer(self.eviction_hook())?;

            let (options, source) = plan(&writer, self.shared.options.shaped_like(&writer)?)?;
            let path = &absolute.canonicalize().context("resolve the path")?;
            let (new, mut target) = options.build_beside(path, Some(&writer))?;
            let old = writer.file.metadata().context("examine the file")?;
            new.take_owner_from(&old).context("keep the file's owner and mode")?;
            writer.copy_entries(source.as_ref().unwrap_or(&writer), &mut target)?;
            publish(&target, path, Some(&writer), || {
                new.rename_over(path).context("rename the new file")
            })
        })?;
        self.named(|| self.engine().map(drop))
    }
}

/// Gives a finished file its name through `name`, durably, and sends the users of `old` to it.
pub(super) fn publish(
    new: &Engine,
    path: &Path,
    old: Option<&Bookkeeper<'_>>,
    name: impl FnOnce() -> Result<()>,
) -> Result<()> {
    // A power cut can take the name away until the directory is synced. If this process dies
    // before it has done that, the next sync does.
    new.header.set(Word::NAME_UNSYNCED, 1);
    new.file.sync_all().context("sync the new file")?;
    // From here on readers of the old file look at the path on every call, so that none reads it
    // after the rename, even if this process dies.
    if let Some(old) = old {
        old.header.set(Word::REPLACED, 1);
        old.header.set(Word::GENERATION, old.header.get(Word::GENERATION) | 1);
    }
    let named = name();
    old.inspect(|old| old.announce_change());
    named.and_then(|()| sync_name(new, path))
}

/// Makes sure that the file's name is on disk.
pub(super) fn sync_name(engine: &Engine, path: &Path) -> Result<()> {
    if engine.header.get(Word::NAME_UNSYNCED) != 0 {
        let real = path.canonicalize();
        file::sync_directory_of(real.as_deref().unwrap_or(path)).context("sync the directory")?;
        engine.header.set(Word::NAME_UNSYNCED, 0);
    }
    Ok(())
}
