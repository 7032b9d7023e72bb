use super::{FileOffset, is_sealed, sealed, words_of};

const BLOCK_LEN: usize = 128;
pub(crate) const LABEL_LEN: usize = 2 * BLOCK_LEN;
pub(crate) const LABEL_OFFSETS: [FileOffset; 2] = [FileOffset(512), FileOffset((60 << 10) + 512)];

/// What a layer has bound the cache to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Label {
    /// The first word names the layer, and the layer chooses the rest.
    pub words: [u64; 15],
    /// Further words, which the layer must be able to do without. Release 0.1.0 neither reads nor
    /// keeps the annex, so an annex counts only beside the `words` that it was written with.
    pub annex: [u64; 14],
}

impl Label {
    pub fn encode(&self) -> [u8; LABEL_LEN] {
        let first: [u8; BLOCK_LEN] = sealed(&self.words);
        let second: [u8; BLOCK_LEN] = sealed(&[&[seal(&first)], &self.annex[..]].concat());
        std::array::from_fn(|i| [&first, &second][i / BLOCK_LEN][i % BLOCK_LEN])
    }

    pub fn decode(blocks: &[u8; LABEL_LEN]) -> Option<Self> {
        let (first, second) = blocks.split_at(BLOCK_LEN);
        let [tie, annex @ ..]: [u64; 15] = words_of(second);
        let annex = if is_sealed(second) && tie == seal(first) { annex } else { [0; 14] };
        is_sealed(first).then(|| Self { words: words_of(first), annex })
    }
}

fn seal(block: &[u8]) -> u64 {
    words_of::<16>(block)[15]
}
