//! Formatting a new file, and opening one in whatever state it was left.

use std::fs::File;
use std::hash::{BuildHasher, RandomState};
use std::io;
use std::os::unix::fs::FileExt;
use std::sync::Arc;

use super::freshness::Freshness;
use super::header::SharedHeader;
use super::index::buckets::Index;
use super::log::ring::Ring;
use super::space::policy::ClockRate;
use super::{Deadline, Engine, Writer, paging};
use crate::error::{Context, ErrorKind, Result};
use crate::format::{
    FileOffset, HEADER_LEN, MARK_OFFSETS, Position, SUPERBLOCK_LEN, SUPERBLOCK_OFFSETS, Superblock,
    Word,
};
use crate::sys::descriptor::Descriptor;
use crate::sys::host::{self, FileSystem};
use crate::sys::lock::LockFile;
use crate::sys::mapping::Words;
use crate::sys::{clock, file, fork};
use crate::types::{Policy, Residence};

/// Huge pages spare most gets a TLB miss. A larger index may not stay in memory, and each miss
/// would then read megabytes. The ring asks for them only if told: a sync writes whole ones.
const LARGEST_HUGE_INDEX: u64 = 512 << 20;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Access {
    ReadWrite,
    /// Read-write, in a file that vanishes with its users and so is never synced.
    Volatile,
    ReadOnly,
    /// Empty and read-only, since the file has gone and no other can be had.
    Abandoned,
}

impl Engine {
    pub fn random_seed() -> u64 {
        // The clock parts forked children, which inherit their parent's `RandomState` keys.
        RandomState::new().hash_one((clock::now_nanos(), std::process::id()))
    }

    /// Turns an empty file into an empty cache whose log starts at `start`. Nothing is synced.
    pub fn format(
        file: Arc<Descriptor>,
        superblock: Superblock,
        policy: Policy,
        start: Position,
        access: Access,
        residence: Residence,
    ) -> Result<Self> {
        let needed =
            if superblock.is_sparse() { superblock.ring_offset().0 } else { superblock.file_len() };
        // A doomed allocation would fill the disk for everyone before it failed.
        let opened = file.get().context("use the file")?;
        let space = file::space(&opened).context("examine the file system")?;
        if space.is_some_and(|space| space.free < needed) {
            return Err(io::Error::from_raw_os_error(nix::libc::ENOSPC))
                .needing(needed, "allocate the file");
        }
        let len = superblock.file_len();
        file::set_len(&opened, len).needing(len, "size the file")?;
        let mut engine = Self::map(file, superblock, access, residence)?;
        engine.allocate_tables()?;

        let writer = Writer::of_unshared(&mut engine, None);
        writer.reset(start, start);
        writer.allocate_for(0)?;
        let header = &engine.header;
        header.set(Word::POLICY, policy.to_word());
        header.set(Word::EPOCH, 1);
        header.set_position(Word::STATS_START, start);
        let mark = engine.signed(engine.mark());
        for _ in MARK_OFFSETS {
            header.set_mark(mark, superblock.capacity);
        }
        engine.vouch();
        // Last, so that a file formatted in place is a cache only once it is whole.
        for offset in SUPERBLOCK_OFFSETS {
            header.set_block(offset, &superblock.encode());
        }
        Ok(engine)
    }

    /// Opens a cache. It takes constant time unless the index must be rebuilt.
    pub fn open(
        file: Arc<Descriptor>,
        access: Access,
        residence: Residence,
        deadline: &mut Deadline,
    ) -> Result<Self> {
        let superblock = read_superblock(&*file.get().context("use the file")?)?;
        if access != Access::ReadOnly {
            superblock.require_writable()?;
        }
        let engine = Self::map(file, superblock, access, residence)?;
        // A writer at work can spoil one look at the mark, but hardly three.
        let mark = (0..3).find_map(|_| engine.trusted_mark());
        match mark {
            Some(_) if access == Access::ReadOnly => Ok(engine),
            None if access == Access::ReadOnly => engine.recovered_in_private(),
            Some(mark) if engine.is_own(&mark) => engine.join().map(|()| engine),
            _ => engine.adopt(deadline).map(|()| engine),
        }
    }

    pub(super) fn map(
        file: Arc<Descriptor>,
        superblock: Superblock,
        access: Access,
        residence: Residence,
    ) -> Result<Self> {
        let writable = access != Access::ReadOnly;
        let opened = file.get().context("use the file")?;
        let needed = superblock.file_len() + superblock.longest_record();
        let words = |offset, len| {
            Words::map(&opened, offset, len, writable).needing(needed, "map the file")
        };
        let header = words(FileOffset(0), HEADER_LEN)?.without_read_ahead();
        let mut index = words(superblock.index_offset(), superblock.index_len())?;
        let file_system = host::file_system(&opened).context("examine the file system")?;
        let is_on_disk =
            paging::is_on_disk(residence, &superblock, file_system == FileSystem::Memory);
        let ring = Ring::map(&opened, &superblock, writable, is_on_disk);
        let ring = ring.needing(needed, "map the file")?;
        if is_on_disk {
            index = index.without_read_ahead();
        } else if residence == Residence::Memory {
            // Reading ahead from an end of the index would give the ring small pages.
            index.prefer_huge_pages_throughout();
            ring.prefer_huge_pages();
        } else if superblock.index_len() <= LARGEST_HUGE_INDEX {
            index.prefer_huge_pages(superblock.index_offset());
        }
        let history = (writable && superblock.has_history)
            .then(|| words(superblock.history_offset(), superblock.history_len()))
            .transpose()?
            .map(|words| if is_on_disk { words.without_read_ahead() } else { words });
        fork::watch().context("install fork handlers")?;
        let locks = writable.then(|| LockFile::of(&file, true)).transpose();
        let (metadata, header) =
            (opened.metadata().context("examine the file")?, SharedHeader::new(header));
        Ok(Self {
            identity: file::identity(&metadata),
            first_metadata: metadata,
            boot: host::boot_id().context("read the boot ID")?,
            is_adopted: false.into(),
            locks: locks.context("open the file again to lock it")?,
            index: Index { words: index, buckets: superblock.buckets, is_on_disk },
            history,
            ring,
            freshness: Freshness::of(&header),
            header,
            clock_rate: ClockRate::new(&superblock),
            owner: Default::default(),
            hints: Default::default(),
            touched: Default::default(),
            retirement: Default::default(),
            file,
            file_system,
            superblock,
            access,
            residence,
        })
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
