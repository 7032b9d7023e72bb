//! Making a layout the file's.
//!
//! Nothing is synced for that. The next sync takes the layout to the disk with its mark. Until then
//! a power cut may bring back an earlier one, under which the log ends where it grew.

use std::io;

use crate::engine::Writer;
use crate::error::{Context, Result};
use crate::format::{Layout, LockByte, VERSION};
use crate::sys::lock;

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
        self.header.layouts().publish(&next.layout);
        self.header.layouts().forget_growth_failure();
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
                    self.header.layouts().publish(&layout);
                }
            }
            self.move_to(self.engine().latest()?);
            Ok(())
        };
        let followed = follow();
        if followed.is_err() && holder_died {
            // The next holder will find the lock free, and must still take over.
            self.header.succession().unsettle();
        }
        followed
    }

    /// Comes before a rebuild. A later layout that the file was too short for must not come back
    /// once the file has grown again, nor a mark of a lost layout once another has its sequence.
    pub(in crate::engine) fn forget_later_layouts(&mut self) -> Result<()> {
        let (layout, _) = self.file_layout()?;
        self.header.layouts().forget_later_than(&layout);
        self.header.marks().forget_later_than(layout.sequence);
        self.header.layouts().publish(&layout);
        self.header.free_space().forget_prepared();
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
        self.header.layouts().set_superblock(&self.superblock.upgraded());
        // One of them may have read the superblock just before.
        let upgraded = self.sync_header().and_then(|()| require_alone());
        if upgraded.is_err() {
            self.header.layouts().set_superblock(&self.superblock);
        }
        upgraded
    }
}
