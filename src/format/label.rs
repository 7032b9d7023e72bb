use super::{FileOffset, is_sealed, sealed, words_of};

pub(crate) const LABEL_LEN: usize = 128;
pub(crate) const LABEL_OFFSETS: [FileOffset; 2] = [FileOffset(512), FileOffset((60 << 10) + 512)];

/// What a layer has bound the cache to. The first word names the layer, and the rest are its own.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Label(pub [u64; 15]);

impl Label {
    pub fn encode(&self) -> [u8; LABEL_LEN] {
        sealed(&self.0)
    }

    pub fn decode(block: &[u8; LABEL_LEN]) -> Option<Self> {
        is_sealed(block).then(|| Self(words_of(block)))
    }
}
