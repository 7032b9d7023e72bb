//! Making a layout the file's.
//!
//! Nothing is synced for that. The next sync takes the layout to the disk with its mark. Until then
//! a power cut may bring back an earlier one, under which the log ends where it grew.

use std::io;

use crate::engine::{Engine, Writer};
use crate::error::{Context, Result};
use crate::format::{
    FileOffset, LATEST_LAYOUT_OFFSETS, Layout, LockByte, MARK_LEN, MARK_OFFSETS,
    MARKED_LAYOUT_OFFSETS, VERSION, Word,
};
use crate::sys::lock;

impl Engine {
    /// Whether a writer has the file open that would go on under the first layout.
    pub fn is_shared_with_version_1(&self) -> bool {
        self.version() < VERSION && self.is_read_locked(LockByte::BUILDING)
    }

    /// The file's version now.
    pub(in crate::engine) fn version(&self) -> u64 {
        self.live_header().superblock().unwrap_or(self.superblock).version
    }
}

impl Writer<'_> {
    /// Moves this writer, and every other handle, to `layout`. A failure changes nothing.
    pub(super) fn publish(&mut self, layout: Layout) -> Result<()> {
        if !layout.is_encodable() {
            let action =
                "grow a ring that is in so many pieces; `ringcache check --repair` joins them";
            return Err(io::Error::from_raw_os_error(nix::libc::E2BIG)).context(action);
        }
        let sequence = layout.sequence;
        let next = self.mapped_as(layout, sequence)?;
        self.upgrade()?;
        self.header.publish(&next.layout);
        self.header.set(Word::GROWTH_ERROR, 0);
        self.move_to(self.engine().followed_by(next));
        Ok(())
    }

    /// Moves a new holder of the lock to the file's layout. One that a dead holder had begun to
    /// publish counts, since a process that has opened the file meanwhile may be using it.
    #[cold]
    pub(in crate::engine) fn follow_layout(&mut self, holder_died: bool) -> Result<()> {
        let mut follow = || {
            if holder_died {
                let (layout, word) = self.file_layout()?;
                if layout.sequence >= word.max(1) {
                    self.header.publish(&layout);
                }
            }
            self.move_to(self.engine().latest()?);
            Ok(())
        };
        follow().inspect_err(|_| {
            if holder_died {
                // The next holder will find the lock free, and must still take over.
                self.header.set(Word::GENERATION, self.header.get(Word::GENERATION) | 1);
            }
        })
    }

    /// Comes before a rebuild. A later layout that the file was too short for must not come back
    /// once the file has grown again, nor a mark of a lost layout once another has its sequence.
    pub(in crate::engine) fn forget_later_layouts(&mut self) -> Result<()> {
        let (layout, _) = self.file_layout()?;
        let is_later = |copy: &FileOffset| {
            self.header.layout_at(*copy).is_some_and(|it| it.sequence > layout.sequence)
        };
        let copies = LATEST_LAYOUT_OFFSETS.into_iter().chain(MARKED_LAYOUT_OFFSETS);
        copies.filter(is_later).for_each(|copy| self.header.set_layout_at(copy, &layout));
        for (mark, copy) in self.header.sealed_marks().into_iter().zip(MARK_OFFSETS) {
            if mark.is_some_and(|mark| mark.layout > layout.sequence) {
                self.header.set_block(copy, &[0; MARK_LEN]);
            }
        }
        self.header.publish(&layout);
        self.header.set(Word::PREPARED, 0);
        self.follow_layout(false)
    }

    /// Keeps releases that know only version 1 out of the file, before its layout first changes.
    pub(super) fn upgrade(&self) -> Result<()> {
        if self.version() == VERSION {
            return Ok(());
        }
        let require_alone = || {
            if lock::is_shared(&*self.opened()?, LockByte::BUILDING) {
                let action = "grow the file while an earlier release of ringcache has it open";
                return Err(io::Error::from_raw_os_error(nix::libc::EBUSY)).context(action);
            }
            Ok(())
        };
        require_alone()?;
        self.header.set_superblock(&self.superblock.upgraded());
        // One of them may have read the superblock just before.
        let upgraded = self.sync_header().and_then(|()| require_alone());
        upgraded.inspect_err(|_| self.header.set_superblock(&self.superblock))
    }
}
