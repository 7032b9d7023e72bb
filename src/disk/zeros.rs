//! Zeroing a stretch of the disk. Its length can be many times the cache's, so blocks that the
//! cache does not hold are zeroed in the origin at once.

use std::sync::PoisonError;

use super::Disk;
use super::geometry::{BLOCK_SIZES, Extent};
use super::origin::Zeroing;
use crate::error::{ErrorKind, Result};

/// The most bytes that are zeroed in one step, during which writers wait.
const STEP: u64 = 64 << 20;
static ZEROS: [u8; BLOCK_SIZES[3] as usize] = [0; BLOCK_SIZES[3] as usize];

impl Disk {
    /// Has the effect of a [write](Self::write_at) of `len` zeros, but leaves a hole in the origin
    /// where that can have one.
    pub fn write_zeros(&self, offset: u64, len: u64) -> Result<()> {
        self.zero(offset, len, Zeroing::Free)
    }

    /// Gives the origin's space back, if it can do that. Until they are written again, the bytes
    /// read as zeros or as they were.
    pub fn trim(&self, offset: u64, len: u64) -> Result<()> {
        self.zero(offset, len, Zeroing::FreeOrSkip)
    }

    pub(super) fn zero(&self, offset: u64, len: u64, zeroing: Zeroing) -> Result<()> {
        self.checked(|| {
            let geometry = self.binding.geometry;
            let whole = geometry.whole_blocks(offset, len)?;
            if zeroing != Zeroing::FreeOrSkip {
                for edge in [offset..whole.start, whole.end..offset + len] {
                    let mut pieces =
                        geometry.pieces(edge.start, (edge.end - edge.start) as usize)?;
                    pieces.try_for_each(|piece| self.write_piece(piece, &ZEROS))?;
                }
            }
            for offset in whole.clone().step_by(STEP as usize) {
                let len = STEP.min(whole.end - offset) as usize;
                self.zero_blocks(Extent { offset, len }, zeroing)?;
            }
            Ok(())
        })
    }

    /// A cached block may be on its way to the origin, so zeros must follow it there.
    fn zero_blocks(&self, blocks: Extent, zeroing: Zeroing) -> Result<()> {
        let _turns =
            self.stripes.each_ref().map(|it| it.lock().unwrap_or_else(PoisonError::into_inner));
        let mut cached = Vec::new();
        for piece in self.binding.geometry.pieces(blocks.offset, blocks.len)? {
            // A block that cannot be read is damaged, and writing it heals it.
            if self.read_cached(piece.block, &mut cached).unwrap_or(true) {
                self.backed.put(piece.block.to_key(), &ZEROS[piece.in_block])?;
            }
        }
        Ok(self.origin.zero(blocks, zeroing).map_err(ErrorKind::Store)?)
    }
}
