//! Telling whether an engine still shows the cache, and views that stand in for the file.

use std::os::unix::fs::FileExt;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use super::header::SharedHeader;
use super::{Access, Engine, Writer};
use crate::error::{Context, Result};
use crate::format::{HEADER_LEN, Table, Word};
use crate::sys::host::FileSystem;
use crate::sys::mapping::Words;

/// What a handle knows of whether its engine is still the one to use.
pub(crate) struct Freshness {
    /// The even `GENERATION` at which the path last led to this file.
    pub generation: AtomicU64,
    /// The [`second`](crate::sys::clock::second) of the last look at the path.
    pub looked_at: AtomicU64,
    /// For an engine whose header and index are a private copy: the file's real header, and its
    /// `HEAD` and `LAYOUT` at that time. Any writer makes the copy stale.
    original: Option<(SharedHeader, [u64; 2])>,
    /// `LEAVERS` when the path was last seen to lead to this file.
    pub leavers: AtomicU64,
}

impl Freshness {
    /// Its generation is no even one, so that the first use looks at the path.
    pub(super) fn of(header: &SharedHeader) -> Self {
        let leavers = header.get(Word::LEAVERS).into();
        Self { generation: u64::MAX.into(), looked_at: 0.into(), original: None, leavers }
    }
}

impl Engine {
    /// A read-only engine over the same ring, with a copy of the header and an empty index of so
    /// many buckets in this process's own memory.
    fn private_copy(&self, buckets: u64) -> Result<Self> {
        let anonymous = |len| Words::anonymous(len).needing(len, "allocate memory for an index");
        let (original, header) = (&self.header, SharedHeader::new(anonymous(HEADER_LEN)?));
        let (generation, head) = (original.get(Word::GENERATION), original.get(Word::HEAD));
        for word in (0..original.0.get().len()).map(Word) {
            header.set(word, original.get(word));
        }
        header.set(Word::LAYOUT, self.layout.sequence);
        let (file, layout) = (Arc::clone(&self.file), (self.layout.clone(), self.layout.sequence));
        let mut copy =
            Self::map(file, header, self.superblock, layout, Access::ReadOnly, self.residence)?;
        let index_len = Table { buckets, ..self.layout.index }.index_len();
        (copy.index.words, copy.index.buckets) = (anonymous(index_len)?, buckets);
        copy.set_freshness(Freshness {
            generation: generation.into(),
            original: Some((original.clone(), [head, self.layout_word()])),
            ..Freshness::of(original)
        });
        Ok(copy)
    }

    /// For an engine that has just been mapped, and so shares nothing.
    fn set_freshness(&mut self, freshness: Freshness) {
        if let Some(local) = Arc::get_mut(&mut self.local) {
            local.freshness = freshness;
        }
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

    /// What a writer's recovery would give, without changing the file.
    pub fn recovered_in_private(&self) -> Result<Self> {
        self.reindexed_in_private(|copy| {
            let mark = copy.mark();
            let run = if self.trusted_mark().is_some() {
                copy.current_run()
            } else {
                copy.surviving_run(&mark)
            };
            copy.reindex_after_cut(&run, &mark, copy.header.dirty_entries() > 0)
        })
    }

    /// An empty cache that takes no writes, for a handle whose entries may have gone stale.
    pub fn abandoned(&self) -> Result<Self> {
        let mut empty = self.private_copy(self.layout.index.buckets)?;
        empty.access = Access::Abandoned;
        empty.set_freshness(Freshness::of(&empty.header));
        let head = empty.header.head();
        Writer::of_unshared(&mut empty, None).reset(head, head);
        for (word, value) in [(Word::LOCK, 0), (Word::GENERATION, 0), (Word::EPOCH, 1)] {
            empty.header.set(word, value);
        }
        Ok(empty)
    }

    /// Tells the handles that cannot see the path that it now leads to another file.
    pub fn note_leaving(&self) {
        self.header.atomic(Word::LEAVERS).fetch_add(1, Relaxed);
    }

    pub fn is_abandoned(&self) -> bool {
        self.access == Access::Abandoned
    }

    #[inline]
    pub fn is_private(&self) -> bool {
        self.local.freshness.original.is_some()
    }

    /// The header that other processes see.
    #[inline]
    pub fn live_header(&self) -> &SharedHeader {
        self.local.freshness.original.as_ref().map_or(&self.header, |(header, _)| header)
    }

    /// Whether the file is known to be neither replaced nor, under a private copy, changed.
    #[inline]
    pub fn is_current(&self) -> bool {
        let seen = self.local.freshness.generation.load(Relaxed);
        match &self.local.freshness.original {
            None => self.header.get(Word::GENERATION) == seen,
            Some((header, then)) => {
                let now = [Word::HEAD, Word::LAYOUT].map(|word| header.get(word));
                header.get(Word::GENERATION) == seen && now == *then
            }
        }
    }

    /// Whether an overlay has moved the file to its upper layer, and left the mappings behind.
    /// A read does follow, and the first writer there has changed this word.
    pub fn was_copied_up(&self) -> bool {
        if self.file_system != FileSystem::Overlay || self.access != Access::ReadOnly {
            return false;
        }
        let (word, mut bytes) = (Word::NEXT_OWNER, [0; 8]);
        let before = self.live_header().get(word);
        self.file.get().and_then(|file| file.read_exact_at(&mut bytes, word.offset().0)).is_ok()
            && u64::from_le_bytes(bytes) != before
            && self.live_header().get(word) == before
    }
}
