//! A record before it has a place in the log. Making one needs no lock.

use crate::error::{Limit, MAX_PAYLOAD_LEN, Result};
use crate::format::{Header, Kind, MAX_KEY_LEN, value_sum, value_sum_of_pieces};

/// In a draft's ordinal: give it one above all that the key has.
pub(super) const NEXT_ORDINAL: u64 = u64::MAX;

/// A value as one slice followed by any number of others.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Parts<'a> {
    pub first: &'a [u8],
    pub rest: &'a [&'a [u8]],
}

impl<'a> Parts<'a> {
    #[inline]
    pub fn of(bytes: &'a [u8]) -> Self {
        Self { first: bytes, rest: &[] }
    }

    #[inline]
    pub fn slices(self) -> impl Iterator<Item = &'a [u8]> + Clone {
        std::iter::once(self.first).chain(self.rest.iter().copied())
    }

    #[inline]
    pub fn len(self) -> u64 {
        let add = |sum: u64, part: &&[u8]| sum.saturating_add(part.len() as u64);
        self.rest.iter().fold(self.first.len() as u64, add)
    }
}

/// A record that has no position yet.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Draft<'a> {
    pub header: Header,
    pub key: &'a [u8],
    pub value: Parts<'a>,
}

impl<'a> Draft<'a> {
    #[inline(always)]
    pub fn put(key: &'a [u8], value: Parts<'a>, expiry: u64, stamp: u64) -> Result<Self> {
        let Self { header, .. } = Self::remove(key)?;
        Limit::Entry.check(value.len().saturating_add(key.len() as u64), MAX_PAYLOAD_LEN)?;
        let value_len = value.len() as u32;
        let value_sum = match value.rest {
            [] => value_sum(value.first),
            _ => value_sum_of_pieces(|add| value.slices().for_each(add)),
        };
        let header = header.with_value(value_len, value_sum, expiry, stamp);
        Ok(Self { header, key, value })
    }

    /// Says whether a put is one that the backing store has yet to see. If so it gets an ordinal,
    /// by which write-back tells it for certain from a later value of the key.
    pub fn dirty(self, dirty: bool) -> Self {
        let ordinal = if dirty { NEXT_ORDINAL } else { 0 };
        Self { header: self.header.dirty(dirty).with_ordinal(ordinal), ..self }
    }

    /// Turns a put into an append.
    pub fn appending(self) -> Self {
        Self { header: self.header.with_kind(Kind::PutOne).with_ordinal(NEXT_ORDINAL), ..self }
    }

    #[inline]
    pub fn remove(key: &'a [u8]) -> Result<Self> {
        Self::check_key(key)?;
        Ok(Self { header: Header::new(Kind::Remove, key.len()), key, value: Parts::default() })
    }

    /// Turns a removal into that of one value.
    pub fn only(self, ordinal: u64) -> Self {
        Self { header: self.header.with_kind(Kind::RemoveOne).with_ordinal(ordinal), ..self }
    }

    pub fn clear() -> Self {
        Self { header: Header::new(Kind::Clear, 0), key: &[], value: Parts::default() }
    }

    #[inline]
    pub fn check_key(key: &[u8]) -> Result<()> {
        Limit::Key.check_range(key.len() as u64, 1, MAX_KEY_LEN)
    }
}
