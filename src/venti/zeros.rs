//! How plan9port shortens the blocks of a tree, which changes their scores.

use super::{BlockType, Score};

const ROOT_LEN: usize = 300;

/// A block as plan9port's tools write it. A leaf loses its trailing zeros, a block of pointers
/// its trailing [empty scores](Score::EMPTY), and a root whatever follows its 300 bytes.
///
/// ```
/// use ringcache::venti::{BlockType, zero_extend, zero_truncate};
///
/// assert_eq!(zero_truncate(BlockType::DATA, b"heron\0\0\0"), b"heron");
/// assert_eq!(zero_extend(BlockType::DATA, b"heron", 8), b"heron\0\0\0");
/// ```
pub fn zero_truncate(block_type: BlockType, data: &[u8]) -> &[u8] {
    let len = if block_type == BlockType::ROOT {
        data.len().min(ROOT_LEN)
    } else if block_type.depth() == 0 {
        data.iter().rposition(|&byte| byte != 0).map_or(0, |last| last + 1)
    } else {
        let last = data.as_chunks().0.iter().rposition(|score| score != Score::EMPTY.as_bytes());
        last.map_or(0, |last| (last + 1) * Score::LEN)
    };
    &data[..len]
}

/// Undoes [`zero_truncate`], given the length that the block had. A longer block stays whole.
pub fn zero_extend(block_type: BlockType, data: &[u8], len: usize) -> Vec<u8> {
    let mut block = data.to_vec();
    if block_type.depth() > 0 && data.len() < len {
        block.truncate(data.len() - data.len() % Score::LEN);
        block.extend(Score::EMPTY.as_bytes().repeat((len - block.len()) / Score::LEN));
    }
    block.resize(len.max(data.len()), 0);
    block
}
