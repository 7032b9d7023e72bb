//! Finding the file's layout, and following it when it changes.
//!
//! Each engine keeps the one that came after it. So whoever borrows an engine can borrow the latest
//! for as long, and a writer can move on in the middle of a commit.

use std::fs::File;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Acquire, Relaxed};
use std::sync::atomic::{AtomicU64, fence};

use once_cell::race::OnceBox;

use super::Sections;
use crate::engine::Engine;
use crate::engine::header::SharedHeader;
use crate::engine::space::policy::ClockRate;
use crate::error::{Context, ErrorKind, Result};
use crate::format::{Layout, LockByte, Superblock, VERSION};

pub(in crate::engine) struct Remapping {
    /// `LAYOUT` as it was when this engine's layout was last found to be the file's.
    seen: AtomicU64,
    /// It takes no lock, so a fork cannot catch it held.
    next: OnceBox<Arc<Engine>>,
}

impl Remapping {
    pub fn at(seen: u64) -> Self {
        Self { seen: seen.into(), next: OnceBox::new() }
    }
}

/// The newest layout that the file has room for, and `LAYOUT` at that time. A power cut may have
/// kept a later layout and lost the end of the file, which nothing synced can have needed.
pub(in crate::engine) fn read_layout(
    file: &File,
    header: &SharedHeader,
    superblock: &Superblock,
) -> Result<(Layout, u64)> {
    loop {
        let word = header.layouts().sequence();
        let mut layouts = vec![superblock.first_layout()];
        layouts.extend(header.layouts().sound_copies());
        let marks = header.marks().sealed();
        // After the layouts, since the file is lengthened before one is published.
        let actual = file.metadata().context("examine the file")?.len();
        if header.layouts().sequence() != word {
            continue;
        }
        let needed = marks.into_iter().flatten().map(|mark| mark.layout).min().unwrap_or(0);
        let mut recent = layouts.into_iter().filter(|it| it.sequence >= needed).peekable();
        recent.peek().ok_or(ErrorKind::HeaderDamaged)?;
        let newest = recent.filter(|it| it.end().0 <= actual).max_by_key(|it| it.sequence);
        return Ok((newest.ok_or(ErrorKind::Truncated { actual })?, word));
    }
}

impl Engine {
    /// Whether the file has had this engine's layout throughout the reads made so far. If not, what
    /// they found means nothing, and is no sign of damage.
    #[inline(always)]
    pub fn is_mapped(&self) -> bool {
        // Pairs with the store in `Layouts::publish`, which comes before any write that
        // depends on the new layout.
        fence(Acquire);
        self.header.layouts().sequence() == self.remapping.seen.load(Relaxed)
    }

    /// `LAYOUT` as it was when this engine's layout was the file's.
    pub(in crate::engine) fn layout_word(&self) -> u64 {
        self.remapping.seen.load(Relaxed)
    }

    /// The last engine that this process has made for the file, which may be this one.
    #[inline(always)]
    pub fn last_mapped(&self) -> &Self {
        let mut engine = self;
        while let Some(next) = engine.remapping.next.get() {
            engine = next;
        }
        engine
    }

    /// The engine for the layout that the file has now. It needs no lock and no path.
    #[cold]
    pub fn latest(&self) -> Result<&Self> {
        let mut engine = self.last_mapped();
        while !engine.is_mapped() {
            let (layout, word) = engine.file_layout()?;
            if layout == engine.layout {
                engine.remapping.seen.store(word, Relaxed);
            } else {
                engine = engine.followed_by(engine.mapped_as(layout, word)?);
            }
        }
        Ok(engine)
    }

    /// The same for a caller that lets go of this engine.
    #[cold]
    pub fn remapped(self: &Arc<Self>) -> Result<Arc<Self>> {
        self.latest()?;
        let mut engine = self;
        while let Some(next) = engine.remapping.next.get() {
            if engine.layout.ring != next.layout.ring {
                engine.retire();
            }
            engine = next;
        }
        Ok(Arc::clone(engine))
    }

    /// The same mappings, for one who may lie idle. This engine would keep every later one alive.
    pub fn apart(&self) -> Arc<Self> {
        Arc::new(Self {
            file: Arc::clone(&self.file),
            header: self.header.clone(),
            local: Arc::clone(&self.local),
            clock_rate: ClockRate::new(&self.layout),
            remapping: Remapping::at(self.layout_word()),
            retirement: Arc::clone(&self.retirement),
            layout: self.layout.clone(),
            ring: self.ring.with_capacity(self.layout.capacity),
            index: self.index.clone(),
            next_index: self.next_index.clone(),
            history: self.history.clone(),
            flight_tables: self.flight_tables.clone(),
            ..*self
        })
    }

    /// Whether a writer has the file open that would go on under the first layout.
    pub fn is_shared_with_version_1(&self) -> bool {
        self.version() < VERSION && self.locks().is_read_locked(LockByte::BUILDING)
    }

    /// The file's version now.
    pub(in crate::engine) fn version(&self) -> u64 {
        self.live_header().layouts().superblock().unwrap_or(self.superblock).version
    }

    pub(super) fn file_layout(&self) -> Result<(Layout, u64)> {
        read_layout(&*self.opened()?, &self.header, &self.superblock)
    }

    /// Another thread may have been first with its own.
    pub(super) fn followed_by(&self, next: Self) -> &Self {
        self.remapping.next.get_or_init(|| Box::new(Arc::new(next))).last_mapped()
    }

    /// The same handle's engine for another layout, which is the file's while `LAYOUT` is `word`.
    pub(super) fn mapped_as(&self, layout: Layout, word: u64) -> Result<Self> {
        let (seed, paging) = (self.superblock.seed, (self.residence, self.file_system));
        let Sections { ring, index, next_index, history, flight_tables } =
            Sections::map(&*self.opened()?, &layout, seed, self.is_writable(), paging, Some(self))?;
        Ok(Self {
            file: Arc::clone(&self.file),
            header: self.header.clone(),
            local: Arc::clone(&self.local),
            clock_rate: ClockRate::new(&layout),
            remapping: Remapping::at(word),
            retirement: Default::default(),
            layout,
            ring,
            index,
            next_index,
            history,
            flight_tables,
            ..*self
        })
    }
}
