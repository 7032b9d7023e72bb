//! Telling whether an engine still shows the cache: whether others have left its file, and whether
//! a private view of that file has gone out of date.

use std::os::unix::fs::{FileExt, MetadataExt};
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use super::header::{SharedHeader, Succession, WriterLock};
use super::recovery::survey::Run;
use super::{Access, Engine, Writer};
use crate::error::{Context, Result};
use crate::format::{HEADER_LEN, Position, Table};
use crate::sys::clock;
use crate::sys::host::FileSystem;
use crate::sys::mapping::Words;

/// What a handle knows of whether its engine is still the one to use.
pub(super) struct Freshness {
    /// The settled generation at which the path last led to this file.
    generation: AtomicU64,
    /// The count of leavers at that time.
    leavers: AtomicU64,
    /// The [`second`](clock::second) of the last look at the path.
    looked_at: AtomicU64,
    /// For an engine whose header and index are a private copy.
    original: Option<Original>,
}

/// The file's real header, and what it said when a private copy was made. Any writer changes that.
struct Original {
    header: SharedHeader,
    head: Position,
    layout: u64,
}

impl Freshness {
    /// Its generation is no settled one, so that the first use looks at the path.
    pub fn of(header: &SharedHeader) -> Self {
        let leavers = header.succession().leavers().into();
        Self { generation: u64::MAX.into(), leavers, looked_at: 0.into(), original: None }
    }
}

/// What the header said just before a look at the path.
pub(crate) struct Look {
    generation: u64,
    leavers: u64,
    second: u64,
}

impl Engine {
    /// Whether the engine can be used without a look at the path.
    #[inline(always)]
    pub fn is_fresh(&self) -> bool {
        self.is_current()
            && self.is_mapped()
            && clock::second() == self.local.freshness.looked_at.load(Relaxed)
    }

    /// Whether the file is known to be neither replaced nor, under a private copy, changed.
    #[inline]
    pub fn is_current(&self) -> bool {
        let seen = self.local.freshness.generation.load(Relaxed);
        match &self.local.freshness.original {
            None => self.header.succession().generation() == seen,
            Some(Original { header, head, layout }) => {
                let now = (header.head(), header.layouts().sequence());
                header.succession().generation() == seen && now == (*head, *layout)
            }
        }
    }

    pub fn begin_look(&self) -> Look {
        let succession = self.live_header().succession();
        let generation = succession.generation();
        Look { generation, leavers: succession.leavers(), second: clock::second() }
    }

    /// Says that the path has been seen to lead to this file, whoever had left it before `look`.
    pub fn note_still_at_path(&self, look: &Look) {
        self.local.freshness.leavers.store(look.leavers, Relaxed);
    }

    /// Says that `look` has found no reason to leave this file.
    pub fn end_look(&self, look: &Look) {
        let freshness = &self.local.freshness;
        if !Succession::is_unsettled(look.generation) && !self.is_private() {
            freshness.generation.store(look.generation, Relaxed);
        }
        self.locks().doubt_owner();
        freshness.looked_at.store(look.second, Relaxed);
    }

    /// Whether other handles have gone on to another file, for one that cannot tell by the path.
    pub fn has_been_left(&self) -> bool {
        let succession = self.live_header().succession();
        let has_leavers = succession.leavers() != self.local.freshness.leavers.load(Relaxed);
        // Whoever replaced the file may have died before it could say so.
        has_leavers || (succession.has_replacement_begun() && self.may_be_deleted())
    }

    /// Without a descriptor there is no telling.
    pub fn may_be_deleted(&self) -> bool {
        !self.file.metadata().is_ok_and(|metadata| metadata.nlink() > 0)
    }

    /// Hands over to the engine that takes this one's place in a handle.
    pub fn give_way_to(&self, next: &Self) {
        if next.identity == self.identity {
            let leavers = self.local.freshness.leavers.load(Relaxed);
            return next.local.freshness.leavers.store(leavers, Relaxed);
        }
        // If a stranger replaced the file, its other users have not heard yet.
        if self.is_writable() {
            self.header.succession().leave();
        }
        self.retire();
    }

    /// Whether the header and the index are a copy in this process's own memory.
    #[inline]
    pub fn is_private(&self) -> bool {
        self.local.freshness.original.is_some()
    }

    /// Whether this is a private copy of a file that has changed since. Its tail does not move, so
    /// nothing else tells that a read was overtaken.
    pub fn is_outdated_view(&self) -> bool {
        self.is_private() && !self.is_current()
    }

    /// Whether that change has freed space, so that a walk of the copy may have missed entries.
    pub fn is_overtaken_view(&self) -> bool {
        self.is_outdated_view() && self.live_header().tail() > self.header.tail()
    }

    /// Whether an overlay has moved the file to its upper layer, and left the mappings behind.
    /// A read does follow, and the first writer there has drawn an owner's number.
    pub fn was_copied_up(&self) -> bool {
        if self.file_system != FileSystem::Overlay || self.access != Access::ReadOnly {
            return false;
        }
        let (lock, offset) = (self.live_header().lock(), WriterLock::OWNERS_DRAWN_OFFSET);
        let (before, mut bytes) = (lock.owners_drawn(), [0; 8]);
        self.file.get().and_then(|file| file.read_exact_at(&mut bytes, offset.0)).is_ok()
            && u64::from_le_bytes(bytes) != before
            && lock.owners_drawn() == before
    }

    /// What a writer's recovery would give, without changing the file.
    pub fn recovered_in_private(&self) -> Result<Self> {
        self.reindexed_in_private(|copy| {
            let mark = copy.mark();
            let is_trusted = self.trusted_mark().is_some();
            let run = if is_trusted { Run::current(copy) } else { Run::surviving(copy, &mark) };
            copy.reindex_after_cut(&run, &mark, copy.header.dirty_entries() > 0)
        })
    }

    /// A private copy whose index `reindex` has filled. That gives false if it needs a larger one.
    pub(super) fn reindexed_in_private(
        &self,
        reindex: impl Fn(&Writer<'_>) -> bool,
    ) -> Result<Self> {
        let mut buckets = self.layout.index.buckets;
        loop {
            let mut copy = self.private_copy(buckets)?;
            if reindex(&Writer::of_unshared(&mut copy, None)) {
                return Ok(copy);
            }
            buckets = Table::buckets_for(2 * copy.index.slots());
        }
    }

    /// The header that other processes see.
    #[inline]
    pub(super) fn live_header(&self) -> &SharedHeader {
        self.local.freshness.original.as_ref().map_or(&self.header, |original| &original.header)
    }

    /// A read-only engine over the same ring, with a copy of the header and an empty index of so
    /// many buckets in this process's own memory.
    fn private_copy(&self, buckets: u64) -> Result<Self> {
        let anonymous = |len| Words::anonymous(len).needing(len, "allocate memory for an index");
        let (generation, head) = (self.header.succession().generation(), self.header.head());
        let header = self.header.copy_to(anonymous(HEADER_LEN)?, self.layout.sequence);
        let (file, layout) = (Arc::clone(&self.file), (self.layout.clone(), self.layout.sequence));
        let mut copy =
            Self::map(file, header, self.superblock, layout, Access::ReadOnly, self.residence)?;
        let index_len = Table { buckets, ..self.layout.index }.index_len();
        (copy.index.words, copy.index.buckets) = (anonymous(index_len)?, buckets);
        // The copy's replay would cancel flights in these, which are the file's own.
        copy.flight_tables.clear();
        let original = Original { header: self.header.clone(), head, layout: self.layout_word() };
        // The copy has just been mapped, and so shares nothing.
        if let Some(local) = Arc::get_mut(&mut copy.local) {
            local.freshness = Freshness {
                generation: generation.into(),
                original: Some(original),
                ..Freshness::of(&self.header)
            };
        }
        Ok(copy)
    }
}
