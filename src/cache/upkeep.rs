//! Looking after the cache as a whole.

use super::Cache;
use super::rewrite::Purpose;
use crate::engine::{Content, Engine, size_for};
use crate::error::{ErrorKind, Result};
use crate::format::{Growth, Size, default_max_entries};
use crate::types::{Inspection, Policy, Report};

impl Cache {
    /// Changes the policy for every process, durably. Entries stay, but their history of use
    /// starts afresh. A change to [`Policy::None`] is refused if the ring is too full for it.
    ///
    /// The first change to [`Policy::Adaptive`] moves the cache to a new file, as a
    /// [resize](Self::resize) does, to give it room for that policy's history. Release 0.1.0
    /// refuses the file from then on.
    pub fn set_policy(&self, policy: Policy) -> Result<()> {
        if policy == Policy::Adaptive && !self.named(|| self.engine())?.superblock.has_history {
            let shape = |engine: &Engine| {
                Ok((!engine.superblock.has_history).then(|| engine.superblock.with_history(true)))
            };
            self.named(|| self.rewrite(Purpose::Refit, &shape))?;
        }
        self.write(0, |writer| writer.set_policy(policy))?;
        // The file's name may be new too.
        if policy == Policy::Adaptive { self.sync() } else { Ok(()) }
    }

    /// Moves the cache to a file of another size. Every handle in every process follows.
    ///
    /// With `max_entries` as `None`, a default entry limit follows the capacity and a chosen one
    /// stays. If the entries do not fit, the policy picks which stay; if it may not, the resize
    /// fails and changes nothing. The disk must hold both files.
    ///
    /// Gets go on, and writers wait only for the end of the copy, unless they outrun it. If this
    /// handle has an eviction hook and the file shrinks, they wait for all of it.
    ///
    /// For a cache that [grows](crate::Options::max_capacity), `capacity` is the size that it keeps
    /// at least. Its limit is raised to that if need be.
    pub fn resize(&self, capacity: u64, max_entries: Option<u64>) -> Result<()> {
        let shape = |engine: &Engine| {
            let old = &engine.superblock;
            let max_entries = max_entries.or(old.chosen_max_entries());
            if old.growth.is_none() {
                let max_entries = max_entries.unwrap_or(default_max_entries(capacity));
                return old.with(Size { capacity, max_entries }, None).map(Some);
            }
            let limits =
                Growth::new(Some(capacity), old.limit().capacity.max(capacity), max_entries)?;
            old.with(size_for(&limits, engine.content()?, Content::default()), Some(limits))
                .map(Some)
        };
        self.named(|| self.rewrite(Purpose::Resize, &shape))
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

    /// Moves every entry that can be trusted to a new file of the same size. Writers wait meanwhile.
    pub fn repair(&self) -> Result<()> {
        self.named(|| self.rewrite(Purpose::Repair, &|engine| Ok(Some(engine.superblock))))
    }
}
