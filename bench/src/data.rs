//! Keys and values that follow from a number, so that every value read can be checked.

pub type Key = [u8; 16];

/// Keys of consecutive numbers are far apart in any order.
#[inline]
pub fn key(id: u64) -> Key {
    (u128::from(id) << 64 | u128::from(id.wrapping_mul(0x9e37_79b9_7f4a_7c15))).to_le_bytes()
}

/// A value is its key's number followed by fixed noise. Its last two bytes are equal, and vary so
/// that no store can skip an overwrite.
pub struct Values(Vec<u8>);

impl Values {
    pub fn new(len: usize) -> Self {
        let mut bytes = vec![0; len];
        fastrand::Rng::with_seed(0).fill(&mut bytes);
        Self(bytes)
    }

    #[inline]
    pub fn of(&mut self, id: u64) -> &[u8] {
        self.rewritten(id, 0)
    }

    #[inline]
    pub fn rewritten(&mut self, id: u64, version: u8) -> &[u8] {
        self.0[..8].copy_from_slice(&id.to_le_bytes());
        *self.0.last_chunk_mut().unwrap() = [version; 2];
        &self.0
    }

    /// Compares every byte.
    #[inline]
    pub fn check(&self, id: u64, value: &[u8]) {
        let (rest, [version, again]) = value.split_last_chunk().unwrap();
        let noise = &self.0[8..self.0.len() - 2];
        assert!(
            rest[..8] == id.to_le_bytes() && rest[8..] == *noise && version == again,
            "wrong value for {id}"
        );
    }
}
