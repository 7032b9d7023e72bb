//! The one record codec.
//!
//! A record is a header, a key and a value, padded to a whole word. Two sums guard it. The
//! *check* covers the header, the key's hash and the record's position, so neither a record of
//! an earlier lap nor bytes inside a value can pass for one. The value's sum is independent of
//! the position, so it is computed before the lock is taken and survives a move.

use super::{KeyHash, Position, WORD_LEN, sum};

pub(crate) const MAX_KEY_LEN: u64 = 64 << 10;
/// Key and value together.
pub(crate) const MAX_PAYLOAD_LEN: u64 = 2 << 30;
pub(crate) const MAX_HEADER_WORDS: usize = 6;
const FIXED_WORDS: usize = 3;

const KEY_LEN_BITS: u32 = 20;
const ATTEMPT_BITS: u32 = 8;
const ERA_BITS: u32 = 26;

const HAS_EXPIRY: u64 = 1;
const HAS_STAMP: u64 = 1 << 1;
const HAS_ORDINAL: u64 = 1 << 2;
const CONTINUES: u64 = 1 << 3;
const FOLLOWS: u64 = 1 << 4;
const DIRTY: u64 = 1 << 5;
const KNOWN_FLAGS: u64 = (1 << 6) - 1;

/// When a record was written. A position is used twice only if its first record was given up, and
/// then the second is of another era, so that the two can never be taken for one log.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Era(u32);

impl Era {
    /// The epoch counts rebuilds, and the attempt counts transactions that a kill cut short.
    #[inline]
    pub fn new(epoch: u64, attempt: u64) -> Self {
        Self(((epoch << ATTEMPT_BITS | attempt & mask(ATTEMPT_BITS)) & mask(ERA_BITS)) as u32)
    }

    pub fn is_in(self, epoch: u64) -> bool {
        self == Self::new(epoch, self.0.into())
    }
}

/// What replaying a record does. Each is idempotent.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Kind {
    /// Replaces all of the key's values.
    Put = 1,
    /// Replaces the key's value of the same ordinal, or adds one: an append, a move, a renewal.
    PutOne = 2,
    Remove = 3,
    RemoveOne = 4,
    Clear = 5,
    /// The backing store now has the key's value, so it may be evicted.
    Clean = 6,
}

impl Kind {
    fn from_bits(bits: u64) -> Option<Self> {
        Some(match bits {
            1 => Self::Put,
            2 => Self::PutOne,
            3 => Self::Remove,
            4 => Self::RemoveOne,
            5 => Self::Clear,
            6 => Self::Clean,
            _ => return None,
        })
    }

    pub fn has_value(self) -> bool {
        matches!(self, Self::Put | Self::PutOne)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Header {
    pub kind: Kind,
    pub key_len: u32,
    pub value_len: u32,
    pub value_sum: u32,
    /// Nanoseconds since 1970. This and the next two take no room when zero.
    pub expiry: u64,
    pub stamp: u64,
    /// Orders the values of one key. Zero for a put, which is always the oldest.
    pub ordinal: u64,
    /// Not the last record of its transaction.
    pub continues: bool,
    /// Not the first record of its transaction.
    pub follows: bool,
    /// The entry may not be evicted.
    pub dirty: bool,
    /// How far behind this record the tail was. It puts evictions in the log at no cost.
    pub lag: u64,
    pub era: Era,
    pub check: u32,
}

impl Header {
    pub const SMALLEST_RECORD: u64 = (FIXED_WORDS as u64 + 1) * WORD_LEN;
    /// The expiry of a dirty entry that stands for a removal which the backing store has yet to see.
    pub const TOMBSTONE: u64 = 1;
    pub const MAX_LEN: u64 = MAX_HEADER_WORDS as u64 * WORD_LEN;

    pub fn new(kind: Kind, key_len: usize) -> Self {
        Self {
            kind,
            key_len: key_len as u32,
            value_len: 0,
            value_sum: 0,
            expiry: 0,
            stamp: 0,
            ordinal: 0,
            continues: false,
            follows: false,
            dirty: false,
            lag: 0,
            era: Era::default(),
            check: 0,
        }
    }

    /// The header of a record that holds the same value again, by itself.
    pub fn for_copy(self, dirty: bool) -> Self {
        Self { kind: Kind::PutOne, continues: false, follows: false, dirty, ..self }
    }

    #[inline]
    pub fn len(&self) -> u64 {
        let optional = [self.expiry, self.stamp, self.ordinal].map(|field| u64::from(field != 0));
        (FIXED_WORDS as u64 + optional.iter().sum::<u64>()) * WORD_LEN
    }

    #[inline]
    pub fn payload_len(&self) -> u64 {
        u64::from(self.key_len) + u64::from(self.value_len)
    }

    /// The room that the whole record takes in the ring.
    #[inline]
    pub fn record_len(&self) -> u64 {
        self.len() + self.payload_len().next_multiple_of(WORD_LEN)
    }

    /// The header's words, of which the first `self.len()` bytes count.
    #[inline]
    pub fn encode(&self) -> [u64; MAX_HEADER_WORDS] {
        let mut words = [0; MAX_HEADER_WORDS];
        let mut flags = (u64::from(self.continues) * CONTINUES)
            | (u64::from(self.follows) * FOLLOWS)
            | (u64::from(self.dirty) * DIRTY);
        let mut next = FIXED_WORDS;
        for (field, flag) in
            [(self.expiry, HAS_EXPIRY), (self.stamp, HAS_STAMP), (self.ordinal, HAS_ORDINAL)]
        {
            if field != 0 {
                flags |= flag;
                words[next] = field;
                next += 1;
            }
        }
        words[0] = u64::from(self.check) | u64::from(self.value_sum) << 32;
        words[1] = u64::from(self.value_len)
            | u64::from(self.key_len) << 32
            | (self.kind as u64) << 52
            | flags << 56;
        words[2] = u64::from(self.era.0) | (self.lag / WORD_LEN) << ERA_BITS;
        words
    }

    /// Reads a header through `word`, checking its form but not its sum.
    #[inline]
    pub fn decode(word: impl Fn(usize) -> u64) -> Option<Self> {
        let [sums, shape, history] = [word(0), word(1), word(2)];
        let flags = shape >> 56;
        let mut next = FIXED_WORDS;
        let mut optional = |flag: u64| {
            if flags & flag == 0 {
                return Some(0);
            }
            next += 1;
            Some(word(next - 1)).filter(|&field| field != 0)
        };
        let header = Self {
            kind: Kind::from_bits(shape >> 52 & 0xf)?,
            key_len: (shape >> 32 & mask(KEY_LEN_BITS)) as u32,
            value_len: shape as u32,
            value_sum: (sums >> 32) as u32,
            expiry: optional(HAS_EXPIRY)?,
            stamp: optional(HAS_STAMP)?,
            ordinal: optional(HAS_ORDINAL)?,
            continues: flags & CONTINUES != 0,
            follows: flags & FOLLOWS != 0,
            dirty: flags & DIRTY != 0,
            lag: (history >> ERA_BITS) * WORD_LEN,
            era: Era((history & mask(ERA_BITS)) as u32),
            check: sums as u32,
        };
        let well_formed = flags & !KNOWN_FLAGS == 0
            && u64::from(header.key_len) <= MAX_KEY_LEN
            && header.payload_len() <= MAX_PAYLOAD_LEN;
        well_formed.then_some(header)
    }

    /// What [`Self::check`] must be for this header at `position`.
    #[inline]
    pub fn check_at(&self, position: Position, key: KeyHash) -> u32 {
        let mut words = self.encode();
        words[0] &= !u64::from(u32::MAX);
        let mut bytes = [[0; 8]; 1 + MAX_HEADER_WORDS];
        bytes[0] = position.to_word().to_le_bytes();
        for (bytes, word) in bytes[1..].iter_mut().zip(words) {
            *bytes = word.to_le_bytes();
        }
        let covered = &bytes.as_flattened()[..(WORD_LEN + self.len()) as usize];
        sum::hash(covered, key.0) as u32
    }
}

const fn mask(bits: u32) -> u64 {
    (1 << bits) - 1
}

/// A header that passed its check, and where it was found.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Record {
    pub position: Position,
    pub header: Header,
    pub hash: KeyHash,
}

impl Record {
    pub fn len(&self) -> u64 {
        self.header.record_len()
    }

    pub fn end(&self) -> Position {
        self.position + self.len()
    }

    pub fn key_len(&self) -> usize {
        self.header.key_len as usize
    }

    pub fn value_len(&self) -> usize {
        self.header.value_len as usize
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_mix_of_optional_fields_survives_encoding() {
        for present in 0..8 {
            let header = Header {
                expiry: present & 1,
                stamp: present & 2,
                ordinal: present & 4,
                value_len: (MAX_PAYLOAD_LEN - MAX_KEY_LEN) as u32,
                lag: 1 << 40,
                era: Era::new(u64::MAX, u64::MAX),
                ..Header::new(Kind::PutOne, MAX_KEY_LEN as usize)
            };
            let words = header.encode();
            assert_eq!(Header::decode(|i| words[i]), Some(header));
            assert_eq!(header.len(), 24 + 8 * u64::from(present.count_ones()));
        }
    }

    #[test]
    fn the_check_depends_on_position_and_key() {
        let header = Header::new(Kind::Put, 1);
        let check = |position, key| header.check_at(Position::from_word(position), KeyHash(key));
        assert_ne!(check(0, 1), check(1 << 16, 1));
        assert_ne!(check(0, 1), check(0, 2));
    }
}
