use std::fmt;

/// A block's name. It prints as, and parses from, 40 hex digits.
///
/// A global block's is the SHA-1 of its content. A local block's is 16 zero bytes and then its
/// address, big-endian.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Score([u8; Self::LEN]);

impl Score {
    /// The bytes in a score.
    pub const LEN: usize = 20;

    /// The score of the empty block, which Venti calls the zero score.
    pub const EMPTY: Self =
        Self(*b"\xda\x39\xa3\xee\x5e\x6b\x4b\x0d\x32\x55\xbf\xef\x95\x60\x18\x90\xaf\xd8\x07\x09");

    /// The local score of this address.
    pub fn local(address: u32) -> Self {
        let mut bytes = [0; Self::LEN];
        bytes[Self::LEN - 4..].copy_from_slice(&address.to_be_bytes());
        Self(bytes)
    }

    /// The address in a local score, or `None` for a global one.
    pub fn address(self) -> Option<u32> {
        let [prefix @ .., a, b, c, d] = self.0;
        (prefix == [0; 16]).then_some(u32::from_be_bytes([a, b, c, d]))
    }

    /// The score as a pointer block holds it.
    pub fn as_bytes(&self) -> &[u8; Self::LEN] {
        &self.0
    }
}

impl From<[u8; Self::LEN]> for Score {
    fn from(bytes: [u8; Self::LEN]) -> Self {
        Self(bytes)
    }
}

impl fmt::Display for Score {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.iter().try_for_each(|byte| write!(f, "{byte:02x}"))
    }
}

impl fmt::Debug for Score {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Score({self})")
    }
}
