use std::fmt;
use std::sync::Arc;

use super::table::{Id, Resident, SharedTable};
use super::{BlockType, Score, VentiError};
use crate::error::Result;

/// A counted handle on a block in memory. Clones are handles on the same block.
///
/// A global block leaves memory with its last handle. A local one stays until it is
/// [written](super::BlockCache::write) or [discarded](Self::discard).
pub struct Block {
    pub(super) table: SharedTable,
    pub(super) id: Id,
}

impl Block {
    /// Its local score, or once it is written its global one.
    pub fn score(&self) -> Score {
        self.look(|block| block.score)
    }

    /// Its address, while it is local.
    pub fn address(&self) -> Option<u32> {
        self.score().address()
    }

    /// Its type.
    pub fn block_type(&self) -> BlockType {
        self.look(|block| block.block_type)
    }

    /// Its content as it is now. This copies nothing, and later changes do not show in it.
    pub fn data(&self) -> Arc<[u8]> {
        self.look(|block| Arc::clone(&block.data))
    }

    /// The number of handles on it, this one included.
    pub fn handles(&self) -> usize {
        self.look(|block| block.handles)
    }

    /// Overwrites part of a local block. The bytes must fit within its length.
    pub fn write_at(&self, bytes: &[u8], offset: usize) -> Result<()> {
        let mut table = self.table.lock();
        let (data, end) = (table.local_data(self.id)?, offset.saturating_add(bytes.len()));
        VentiError::check_len(end, data.len())?;
        Arc::make_mut(data)[offset..end].copy_from_slice(bytes);
        Ok(())
    }

    /// Cuts a local block short, or extends it with zeros.
    pub fn resize(&self, len: usize) -> Result<()> {
        Ok(self.table.lock().resize(self.id, len)?)
    }

    /// Gives up a local block unwritten. Its address ends now, and its memory with its last handle.
    pub fn discard(self) {
        self.table.lock().unname(self.id);
    }

    pub(super) fn look<T>(&self, look: impl FnOnce(&Resident) -> T) -> T {
        look(self.table.lock().block(self.id))
    }
}

impl Clone for Block {
    fn clone(&self) -> Self {
        self.table.lock().block(self.id).handles += 1;
        Self { table: self.table.clone(), id: self.id }
    }
}

impl Drop for Block {
    fn drop(&mut self) {
        self.table.lock().release(self.id);
    }
}

impl fmt::Debug for Block {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Block")
            .field("score", &self.score())
            .field("block_type", &self.block_type())
            .finish_non_exhaustive()
    }
}
