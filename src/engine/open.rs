//! Formatting a new file, and opening one in whatever state it was left.

use std::fs::File;
use std::hash::{BuildHasher, RandomState};
use std::io;
use std::os::unix::fs::FileExt;
use std::sync::Arc;

use super::freshness::Freshness;
use super::header::SharedHeader;
use super::layout::{Remapping, Sections, read_layout};
use super::space::policy::ClockRate;
use super::{Deadline, Engine, Local, Writer};
use crate::error::{Context, ErrorKind, Result};
use crate::format::{
    FileOffset, HEADER_LEN, Layout, MARK_OFFSETS, Position, SUPERBLOCK_LEN, SUPERBLOCK_OFFSETS,
    Superblock,
};
use crate::sys::descriptor::Descriptor;
use crate::sys::host;
use crate::sys::lock::LockFile;
use crate::sys::mapping::Words;
use crate::sys::{clock, file, fork};
use crate::types::{Policy, Residence};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Access {
    ReadWrite,
    /// Read-write, in a file that vanishes with its users and so is never synced.
    Volatile,
    ReadOnly,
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
        let layout = superblock.first_layout();
        let len = layout.end().0;
        let needed = if superblock.is_sparse { layout.index.extent().end().0 } else { len };
        // A doomed allocation would fill the disk for everyone before it failed.
        let opened = file.get().context("use the file")?;
        let space = file::space(&opened).context("examine the file system")?;
        if space.is_some_and(|space| space.free < needed) {
            return Err(io::Error::from_raw_os_error(nix::libc::ENOSPC))
                .needing(needed, "allocate the file");
        }
        file::require_within_limit(len).needing(len, "size the file")?;
        file::extend(&opened, FileOffset(0), needed).needing(needed, "allocate the file")?;
        opened.set_len(len).needing(len, "size the file")?;
        let header = map_header(&opened, access)?;
        let mut engine = Self::map(file, header, superblock, (layout, 0), access, residence)?;
        engine.allocate_tables()?;

        let writer = Writer::of_unshared(&mut engine, None);
        writer.reset(start, start);
        writer.allocate_for(0)?;
        let header = &engine.header;
        header.free_space().note_wiped();
        header.ranking().set_policy(policy);
        header.log().begin_epoch(1);
        header.counters().reset();
        let mark = engine.signed(engine.mark());
        for _ in MARK_OFFSETS {
            header.marks().set(mark, &engine.layout);
        }
        engine.announce_adopted();
        // Last, so that a file formatted in place is a cache only once it is whole.
        header.layouts().set_superblock(&superblock);
        Ok(engine)
    }

    /// Opens a cache. It takes constant time unless the index must be rebuilt.
    pub fn open(
        file: Arc<Descriptor>,
        access: Access,
        residence: Residence,
        deadline: &mut Deadline,
    ) -> Result<Self> {
        let opened = file.get().context("use the file")?;
        let superblock = read_superblock(&opened)?;
        if access != Access::ReadOnly {
            superblock.require_writable()?;
        }
        let header = map_header(&opened, access)?;
        let layout = read_layout(&opened, &header, &superblock)?;
        let engine = Self::map(file, header, superblock, layout, access, residence)?;
        // A writer at work can spoil one look at the mark, but hardly three.
        let mut mark = None;
        for _ in 0..3 {
            if mark.is_none() {
                mark = engine.latest()?.trusted_mark();
            }
        }
        match mark {
            Some(_) if access == Access::ReadOnly => Ok(engine),
            None if access == Access::ReadOnly => engine.latest()?.recovered_in_private(),
            Some(mark) if engine.is_own(&mark) => engine.last_mapped().join().map(|()| engine),
            _ => engine.last_mapped().adopt(deadline).map(|()| engine),
        }
    }

    /// `layout` is the file's while the header's sequence is `word`.
    pub(super) fn map(
        file: Arc<Descriptor>,
        header: SharedHeader,
        superblock: Superblock,
        (layout, word): (Layout, u64),
        access: Access,
        residence: Residence,
    ) -> Result<Self> {
        let writable = access != Access::ReadOnly;
        let opened = file.get().context("use the file")?;
        let file_system = host::file_system(&opened).context("examine the file system")?;
        let paging = (residence, file_system);
        let Sections { ring, index, next_index, history, flight_tables } =
            Sections::map(&opened, &layout, superblock.seed, writable, paging, None)?;
        fork::watch().context("install fork handlers")?;
        let locks = writable.then(|| LockFile::of(&file, true)).transpose();
        let metadata = opened.metadata().context("examine the file")?;
        Ok(Self {
            identity: file::identity(&metadata),
            boot: host::boot_id().context("read the boot ID")?,
            local: Arc::new(Local {
                freshness: Freshness::of(&header),
                first_metadata: metadata,
                is_adopted: false.into(),
                lock_file: locks.context("open the file again to lock it")?,
                owner: Default::default(),
                hints: Default::default(),
                touched: Default::default(),
            }),
            clock_rate: ClockRate::new(&layout),
            remapping: Remapping::at(word),
            retirement: Default::default(),
            file,
            superblock,
            layout,
            header,
            ring,
            index,
            next_index,
            history,
            flight_tables,
            access,
            file_system,
            residence,
        })
    }
}

fn map_header(file: &File, access: Access) -> Result<SharedHeader> {
    let words = Words::map(file, FileOffset(0), HEADER_LEN, access != Access::ReadOnly);
    Ok(SharedHeader::new(words.needing(HEADER_LEN, "map the file")?.without_read_ahead()))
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
        Ok(superblock) if actual >= HEADER_LEN => Ok(superblock),
        Err(error) if actual >= HEADER_LEN || !matches!(error.kind(), ErrorKind::HeaderDamaged) => {
            Err(error)
        }
        _ => Err(ErrorKind::Truncated { actual }.into()),
    }
}
