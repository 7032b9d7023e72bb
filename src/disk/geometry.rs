//! Bytes to blocks and back.

use std::ops::Range;

use super::DiskError;

pub(super) const BLOCK_SIZES: [u32; 4] = [512, 1024, 2048, 4096];
pub(super) const KEY_LEN: usize = 8;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct BlockNumber(pub u64);

impl BlockNumber {
    /// Big-endian, so that a batch sorted by key is sorted by offset.
    pub fn to_key(self) -> [u8; KEY_LEN] {
        self.0.to_be_bytes()
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Geometry {
    pub size: u64,
    pub block_size: u32,
}

/// Where a block lies in the origin. The last one may be short.
#[derive(Clone, Copy)]
pub(super) struct Extent {
    pub offset: u64,
    pub len: usize,
}

/// The bytes that a request and one block have in common.
pub(super) struct Piece {
    pub block: BlockNumber,
    pub in_block: Range<usize>,
    pub in_request: Range<usize>,
}

impl Geometry {
    /// The block that has this key, if any does.
    pub fn block_of(self, key: &[u8]) -> Option<BlockNumber> {
        let number = u64::from_be_bytes(key.try_into().ok()?);
        (number < self.size.div_ceil(self.block_size.into())).then_some(BlockNumber(number))
    }

    pub fn extent(self, block: BlockNumber) -> Extent {
        let offset = block.0 * u64::from(self.block_size);
        Extent { offset, len: (self.size - offset).min(self.block_size.into()) as usize }
    }

    fn require_inside(self, offset: u64, len: u64) -> Result<(), DiskError> {
        match offset.checked_add(len) {
            Some(end) if end <= self.size => Ok(()),
            _ => Err(DiskError::BeyondEnd { offset, len, size: self.size }),
        }
    }

    /// The part of a stretch that covers blocks from end to end. Less than a block is left on
    /// either side.
    pub fn whole_blocks(self, offset: u64, len: u64) -> Result<Range<u64>, DiskError> {
        self.require_inside(offset, len)?;
        let (block_size, end) = (u64::from(self.block_size), offset + len);
        let start = offset.next_multiple_of(block_size).min(end);
        Ok(start..if end == self.size { end } else { (end - end % block_size).max(start) })
    }

    pub fn pieces(self, offset: u64, len: usize) -> Result<impl Iterator<Item = Piece>, DiskError> {
        self.require_inside(offset, len as u64)?;
        let (block_size, mut done) = (u64::from(self.block_size), 0);
        Ok(std::iter::from_fn(move || {
            let (at, start) = (offset + done as u64, done);
            let skip = (at % block_size) as usize;
            let take = (block_size as usize - skip).min(len - done);
            done += take;
            let block = BlockNumber(at / block_size);
            (take > 0).then_some(Piece {
                block,
                in_block: skip..skip + take,
                in_request: start..done,
            })
        }))
    }
}
