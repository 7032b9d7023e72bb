use super::{Error, ErrorKind, Result};

/// The most bytes of key and value that an entry may have, whatever the capacity.
pub(crate) const MAX_PAYLOAD_LEN: u64 = 2 << 30;

/// A limit that [`ErrorKind::OutOfRange`] names.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Limit {
    /// The bytes of ring in a new cache.
    Capacity,
    /// The entry limit of a new cache.
    MaxEntries,
    /// The bytes of a key.
    Key,
    /// The bytes of a key and its value together.
    Entry,
    /// The number of values under one key.
    ValuesPerKey,
    /// The bytes of ring that a transaction takes.
    TransactionBytes,
    /// The number of entries that a transaction adds.
    TransactionEntries,
}

impl Limit {
    #[inline]
    pub(crate) fn check_range(self, actual: u64, least: u64, most: u64) -> Result<()> {
        if (least..=most).contains(&actual) {
            return Ok(());
        }
        Err(self.missed(actual, if actual < least { least } else { most }))
    }

    #[cold]
    fn missed(self, actual: u64, bound: u64) -> Error {
        ErrorKind::OutOfRange { limit: self, actual, bound }.into()
    }

    #[inline]
    pub(crate) fn check(self, actual: u64, most: u64) -> Result<()> {
        self.check_range(actual, 0, most)
    }

    pub(super) fn describe(self, actual: u64, bound: u64) -> String {
        let (subject, unit, way_out) = match self {
            Self::Capacity => ("a capacity", "bytes", ""),
            Self::MaxEntries => ("an entry limit", "entries", ""),
            Self::Key if actual == 0 => return "the key is empty; the minimum is 1 byte".into(),
            Self::Key => ("a key", "bytes", ""),
            Self::Entry if bound < MAX_PAYLOAD_LEN => (
                "a key and value",
                "bytes",
                "; use a larger capacity, of four times the entry: `resize` the cache, or raise \
                 its `max_capacity`",
            ),
            Self::Entry => ("a key and value", "bytes", "; split the value"),
            Self::ValuesPerKey => ("a list", "values under one key", "; remove some first"),
            Self::TransactionBytes => {
                ("a transaction", "bytes", "; split it, or raise the capacity")
            }
            Self::TransactionEntries => {
                ("a transaction", "entries", "; split it, or raise the entry limit")
            }
        };
        let verdict = if actual < bound { "is below the minimum" } else { "exceeds the limit" };
        // A stream is read only until it is too long.
        let at_least = if self == Self::Entry && actual == bound + 1 { "at least " } else { "" };
        format!("{subject} of {at_least}{actual} {unit} {verdict} of {bound}{way_out}")
    }
}
