//! Looking after the cache as a whole.

use super::Cache;
use super::file::rewrite::Purpose;
use crate::engine::{self, Copier, Engine};
use crate::error::{ErrorKind, Result};
use crate::types::{Inspection, Policy, Report, Stats};

impl Cache {
    /// The cache's figures. It takes constant time and no lock.
    pub fn stats(&self) -> Result<Stats> {
        self.read(|engine| Ok(engine.stats()))
    }

    /// Sets the counts of events to zero, for every process.
    pub fn reset_stats(&self) -> Result<()> {
        self.named(|| {
            self.lock_word(&mut self.deadline())?.bookkeeper()?.reset_stats();
            Ok(())
        })
    }

    /// Changes the policy for every process, durably. Entries stay, but their history of use
    /// starts afresh. A change to [`Policy::None`] is refused if the ring is too full for it.
    ///
    /// The first change to [`Policy::Adaptive`] moves the cache to a new file, as
    /// [`shrink`](Self::shrink) does, to give it room for that policy's history.
    pub fn set_policy(&self, policy: Policy) -> Result<()> {
        let lacks_history = |engine: &Engine| engine.layout.index.cells == 0;
        if policy == Policy::Adaptive && self.read(|engine| Ok(lacks_history(engine)))? {
            let shape = |engine: &Engine| {
                Ok(lacks_history(engine)
                    .then(|| Copier::superblock_for_copy(engine).with_history(true)))
            };
            self.named(|| self.rewrite(Purpose::Resize, &shape))?;
        }
        self.write(0, |writer| writer.set_policy(policy))
    }

    /// Checks every checksum and every index slot. It holds no lock and changes nothing.
    ///
    /// Opening for writing already recovers what it can, so to see a file as it lies on disk,
    /// check it through a [read-only](Self::open_read_only) handle.
    pub fn check(&self) -> Result<Report> {
        self.named(|| match self.settled() {
            Err(error) if matches!(error.kind(), ErrorKind::Timeout { .. }) => {
                engine::check(&*self.engine()?)
            }
            settled => engine::check(&*settled?),
        })
    }

    /// Measures the file's inner state, with the ring divided into at most `spans` parts. It reads
    /// every record's header, holds no lock and changes nothing.
    pub fn inspect(&self, spans: usize) -> Result<Inspection> {
        let path = self.shared.location.absolute();
        self.named(|| engine::inspect(&*self.engine()?, spans.clamp(1, 1 << 16), path))
    }

    /// Moves every entry that can be trusted to a new file of the same size. Writers wait meanwhile.
    pub fn repair(&self) -> Result<()> {
        self.named(|| {
            self.rewrite(Purpose::Repair, &|engine| Ok(Some(Copier::superblock_for_copy(engine))))
        })
    }
}
