//! Formatting a new file, and opening one in whatever state it was left.

use std::fs::File;
use std::hash::{BuildHasher, RandomState};
use std::io;
use std::os::unix::fs::FileExt;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use super::header::SharedHeader;
use super::index::buckets::Index;
use super::locks::word::Lock;
use super::log::ring::Ring;
use super::space::policy::ClockRate;
use super::{Deadline, Engine, Writer, paging};
use crate::error::{Context, ErrorKind, Result};
use crate::format::{
    FileOffset, HEADER_LEN, MARK_OFFSETS, Mark, Position, SUPERBLOCK_LEN, SUPERBLOCK_OFFSETS,
    Superblock, Word,
};
use crate::sys::mapping::Words;
use crate::sys::{clock, file, fork};
use crate::types::{Policy, Residence};

/// Huge pages spare most gets a TLB miss. A larger index may not stay in memory, and each miss
/// would then read megabytes. The ring never asks for them: a sync would write whole ones.
const LARGEST_HUGE_INDEX: u64 = 512 << 20;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Access {
    ReadWrite,
    /// Read-write, in a file that vanishes with its users and so is never synced.
    Volatile,
    ReadOnly,
}

/// What a handle knows of whether its engine is still the one to use.
pub(crate) struct Freshness {
    /// The even `GENERATION` at which the path last led to this file.
    pub generation: AtomicU64,
    /// The [`clock::second`] of the last look at the path.
    pub looked_at: AtomicU64,
    /// For an engine whose header and index are a private copy: the file's real header, and the
    /// head that it had. Any writer makes the copy stale.
    original: Option<(SharedHeader, u64)>,
}

impl Freshness {
    /// Equal to no even generation, so that the first use looks at the path.
    const UNCONFIRMED: u64 = u64::MAX;
}

impl Engine {
    pub fn random_seed() -> u64 {
        // The clock parts forked children, which inherit their parent's `RandomState` keys.
        RandomState::new().hash_one((clock::now_nanos(), std::process::id()))
    }

    /// Turns an empty file into an empty cache whose log starts at `start`. Nothing is synced.
    pub fn format(
        file: File,
        superblock: Superblock,
        policy: Policy,
        start: Position,
        access: Access,
        residence: Residence,
    ) -> Result<Self> {
        let needed =
            if superblock.is_sparse() { superblock.ring_offset().0 } else { superblock.file_len() };
        // A doomed allocation would fill the disk for everyone before it failed.
        let space = file::space(&file).context("examine the file system")?;
        if space.is_some_and(|space| space.free < needed) {
            return Err(io::Error::from_raw_os_error(nix::libc::ENOSPC))
                .context("allocate the file");
        }
        file::set_len(&file, superblock.file_len()).context("size the file")?;
        let mut engine = Self::map(file, superblock, access, residence)?;
        engine.allocate_tables()?;

        let writer = Writer::of_unshared(&mut engine, None);
        writer.reset(start, start);
        writer.allocate_for(0)?;
        let header = &engine.header;
        header.set(Word::POLICY, policy.to_word());
        header.set(Word::EPOCH, 1);
        header.set_position(Word::STATS_START, start);
        let mark = Mark { identity: engine.identity, ..engine.mark() };
        for _ in MARK_OFFSETS {
            header.set_mark(mark, superblock.capacity);
        }
        // Last, so that a file formatted in place is a cache only once it is whole.
        for offset in SUPERBLOCK_OFFSETS {
            header.set_block(offset, &superblock.encode());
        }
        Ok(engine)
    }

    /// Opens a cache. It takes constant time unless the index must be rebuilt.
    pub fn open(
        file: File,
        access: Access,
        residence: Residence,
        deadline: &mut Deadline,
    ) -> Result<Self> {
        let superblock = read_superblock(&file)?;
        if access != Access::ReadOnly {
            superblock.require_writable()?;
        }
        let engine = Self::map(file, superblock, access, residence)?;
        // A writer at work can spoil one look at the mark, but hardly three.
        let mark = (0..3).find_map(|_| engine.trusted_mark());
        match mark {
            Some(mark) if mark.identity == engine.identity || access == Access::ReadOnly => {
                Ok(engine)
            }
            None if access == Access::ReadOnly => engine.recovered_in_private(),
            _ => engine.adopt(deadline).map(|()| engine),
        }
    }

    fn map(
        file: File,
        superblock: Superblock,
        access: Access,
        residence: Residence,
    ) -> Result<Self> {
        let writable = access != Access::ReadOnly;
        let words = |offset, len| Words::map(&file, offset, len, writable).context("map the file");
        let header = words(FileOffset(0), HEADER_LEN)?.without_read_ahead();
        let mut index = words(superblock.index_offset(), superblock.index_len())?;
        let is_in_memory = file::is_in_memory(&file).context("examine the file system")?;
        let is_on_disk = paging::is_on_disk(residence, &superblock, is_in_memory);
        if is_on_disk {
            index = index.without_read_ahead();
        } else if superblock.index_len() <= LARGEST_HUGE_INDEX {
            index.prefer_huge_pages(superblock.index_offset());
        }
        fork::watch().context("install fork handlers")?;
        let identity = file.metadata().and_then(|metadata| file::identity(&metadata));
        Ok(Self {
            identity: identity.context("identify the file and this boot through /proc")?,
            header: SharedHeader::new(header),
            index: Index { words: index, buckets: superblock.buckets, is_on_disk },
            ring: Ring::map(&file, &superblock, writable, is_on_disk).context("map the file")?,
            freshness: Freshness {
                generation: Freshness::UNCONFIRMED.into(),
                looked_at: 0.into(),
                original: None,
            },
            clock_rate: ClockRate::new(&superblock),
            owner: Default::default(),
            hints: Default::default(),
            retirement: Default::default(),
            file,
            superblock,
            access,
            residence,
        })
    }

    /// The mark, if the index and the header's words can be believed.
    pub(super) fn trusted_mark(&self) -> Option<Mark> {
        let mark = self.header.mark(self.superblock.capacity)?;
        let head = self.header.head();
        let current = match mark.clean {
            true => head == mark.synced && self.header.tail() == mark.tail,
            false => head >= mark.synced && mark.identity == self.identity,
        };
        (current && self.is_plausible() && self.header.get(Word::EPOCH) == mark.epoch)
            .then_some(mark)
    }

    /// Makes a file from another boot, or a copy, this boot's own.
    fn adopt(&self, deadline: &mut Deadline) -> Result<()> {
        // A copy may have holes anywhere, and even the lock word is a write.
        self.allocate_tables()?;
        let (lock, holder_died) = Lock::seize(self, 0, deadline)?;
        let mark = self.trusted_mark();
        if mark.is_some_and(|mark| mark.identity == self.identity) {
            return lock.settle(holder_died);
        }
        let mut lock = lock.exclude_readers(deadline)?;
        let writer = lock.rebuilder();
        self.header.set(Word::ALLOCATED, 0);
        if self.mark().identity != self.identity {
            self.header.set(Word::SYNC_ERROR, 0);
        }
        let Some(mark) = mark else { return writer.rebuild() };
        writer.allocate_for(0)?;
        // The mark says that everything is on disk, which of a copy is not yet true. A failure is
        // kept in the file for the next write to report, and opening goes on, so a repair can.
        let _ = self.to_disk(|| self.file.sync_data());
        self.header.set(Word::CLEAN, 1);
        self.header.set(Word::PROTECTED_LIMIT, writer.protected_limit(&mark));
        self.header.set(Word::DURABLE_MARK, 0);
        self.header.set_mark(Mark { identity: self.identity, ..mark }, self.superblock.capacity);
        Ok(())
    }

    fn allocate_tables(&self) -> Result<()> {
        let unit = file::allocation_unit(&self.file).context("examine the file system")?;
        let len = self.superblock.ring_offset().0.next_multiple_of(unit);
        file::allocate(&self.file, FileOffset(0), len.min(self.superblock.file_len()))
            .context("allocate disk space for the index")
    }

    /// A read-only engine over the same ring, with an empty index and a copy of the header in
    /// this process's own memory.
    pub(super) fn private_copy(&self) -> Result<Self> {
        let file = self.file.try_clone().context("duplicate the file descriptor")?;
        let mut copy = Self::map(file, self.superblock, Access::ReadOnly, self.residence)?;
        let anonymous = |len| Words::anonymous(len).context("allocate memory for an index");
        copy.index.words = anonymous(self.superblock.index_len())?;
        let original =
            std::mem::replace(&mut copy.header, SharedHeader::new(anonymous(HEADER_LEN)?));
        copy.freshness.generation.store(original.get(Word::GENERATION), Relaxed);
        let head = original.get(Word::HEAD);
        for word in (0..original.0.get().len()).map(Word) {
            copy.header.set(word, original.get(word));
        }
        copy.freshness.original = Some((original, head));
        Ok(copy)
    }

    /// What a writer's recovery would give, without changing the file.
    pub fn recovered_in_private(&self) -> Result<Self> {
        let mut copy = self.private_copy()?;
        let mark = copy.mark();
        let run = if self.trusted_mark().is_some() {
            copy.current_run()
        } else {
            copy.surviving_run(&mark)
        };
        Writer::of_unshared(&mut copy, None).reindex_after_cut(&run, &mark);
        Ok(copy)
    }

    #[inline]
    pub fn is_private(&self) -> bool {
        self.freshness.original.is_some()
    }

    /// The header that other processes see.
    #[inline]
    pub fn live_header(&self) -> &SharedHeader {
        self.freshness.original.as_ref().map_or(&self.header, |(header, _)| header)
    }

    /// Whether the file is known to be neither replaced nor, under a private copy, changed.
    #[inline]
    pub fn is_current(&self) -> bool {
        let seen = self.freshness.generation.load(Relaxed);
        match &self.freshness.original {
            None => self.header.get(Word::GENERATION) == seen,
            Some((header, head)) => {
                header.get(Word::GENERATION) == seen && header.get(Word::HEAD) == *head
            }
        }
    }
}

fn read_superblock(file: &File) -> Result<Superblock> {
    let metadata = file.metadata().context("examine the file")?;
    if !metadata.is_file() {
        return Err(ErrorKind::NotACache.into());
    }
    let actual = metadata.len();
    let mut copies = [[0; SUPERBLOCK_LEN]; 2];
    for (copy, offset) in copies.iter_mut().zip(SUPERBLOCK_OFFSETS) {
        let present = actual.saturating_sub(offset.0).min(SUPERBLOCK_LEN as u64) as usize;
        file.read_exact_at(&mut copy[..present], offset.0).context("read the header")?;
    }
    match Superblock::decode(&copies) {
        Ok(superblock) if actual >= superblock.file_len() => Ok(superblock),
        Err(error) if actual >= HEADER_LEN || !matches!(error.kind(), ErrorKind::HeaderDamaged) => {
            Err(error)
        }
        _ => Err(ErrorKind::Truncated { actual }.into()),
    }
}
