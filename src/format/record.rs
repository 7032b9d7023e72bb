//! The one record codec.
//!
//! A record is a header, a key and a value, padded to a whole word. Two sums guard it. The
//! *check* covers the header, the key's hash and the record's position, so neither a record of
//! an earlier lap nor bytes inside a value can pass for one. The value's sum is independent of
//! the position, so it is computed before the lock is taken and survives a move.

use super::{KeyHash, Position, WORD_LEN, sum};
use crate::error::MAX_PAYLOAD_LEN;

pub(crate) const MAX_KEY_LEN: u64 = 64 << 10;
pub(crate) const MAX_HEADER_WORDS: usize = FIXED_WORDS + OPTIONAL_WORDS;
const FIXED_WORDS: usize = 3;
const OPTIONAL_WORDS: usize = 3;

const EXPIRY: usize = 0;
const STAMP: usize = 1;
const ORDINAL: usize = 2;

const CHECK_MASK: u64 = mask(32);
const KEY_LEN_SHIFT: u32 = 32;
const KIND_SHIFT: u32 = 52;
const KIND_MASK: u64 = mask(FLAGS_SHIFT - KIND_SHIFT);
const FLAGS_SHIFT: u32 = 56;
const ATTEMPT_BITS: u32 = 8;
const ERA_BITS: u32 = 26;

const HAS_OPTIONAL: u64 = flag_of(EXPIRY) | flag_of(STAMP) | flag_of(ORDINAL);
const CONTINUES: u64 = 8 << FLAGS_SHIFT;
const FOLLOWS: u64 = 16 << FLAGS_SHIFT;
const DIRTY: u64 = 32 << FLAGS_SHIFT;
const UNKNOWN_FLAGS: u64 = 0xc0 << FLAGS_SHIFT;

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
    #[inline]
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

    #[inline]
    pub fn has_value(self) -> bool {
        matches!(self, Self::Put | Self::PutOne)
    }
}

/// A record's header, kept as it is in the file, since every get and put handles one.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Header {
    /// The check, and the value's sum.
    sums: u64,
    /// The lengths, the kind and the flags.
    shape: u64,
    /// The era and the lag.
    history: u64,
    /// Expiry, stamp and ordinal. One that is zero takes no room in the file.
    optional: [u64; OPTIONAL_WORDS],
}

impl Header {
    pub const SMALLEST_RECORD: u64 = (FIXED_WORDS as u64 + 1) * WORD_LEN;
    pub const MAX_LEN: u64 = MAX_HEADER_WORDS as u64 * WORD_LEN;
    /// The longest header, and a word for padding.
    pub const MAX_OVERHEAD: u64 = Self::MAX_LEN + WORD_LEN;
    /// The expiry of a dirty entry that stands for a removal which the store has yet to see.
    pub const TOMBSTONE: u64 = 1;

    #[inline]
    pub fn new(kind: Kind, key_len: usize) -> Self {
        let shape = (key_len as u64) << KEY_LEN_SHIFT;
        Self { sums: 0, shape, history: 0, optional: [0; OPTIONAL_WORDS] }.with_kind(kind)
    }

    #[inline]
    pub fn kind(&self) -> Kind {
        // `decode` has refused any other bits.
        Kind::from_bits(self.shape >> KIND_SHIFT & KIND_MASK).unwrap_or(Kind::Clean)
    }

    #[inline]
    pub fn with_kind(self, kind: Kind) -> Self {
        Self {
            shape: self.shape & !(KIND_MASK << KIND_SHIFT) | (kind as u64) << KIND_SHIFT,
            ..self
        }
    }

    #[inline]
    pub fn key_len(&self) -> u32 {
        (self.shape >> KEY_LEN_SHIFT & mask(KIND_SHIFT - KEY_LEN_SHIFT)) as u32
    }

    #[inline]
    pub fn value_len(&self) -> u32 {
        self.shape as u32
    }

    #[inline]
    pub fn value_sum(&self) -> u32 {
        (self.sums >> 32) as u32
    }

    /// Turns a new header into that of a put.
    #[inline]
    pub fn with_value(self, len: u32, sum: u32, expiry: u64, stamp: u64) -> Self {
        let header =
            Self { sums: u64::from(sum) << 32, shape: self.shape | u64::from(len), ..self };
        header.with_kind(Kind::Put).with_optional(EXPIRY, expiry).with_optional(STAMP, stamp)
    }

    /// Nanoseconds since 1970, or zero for never.
    #[inline]
    pub fn expiry(&self) -> u64 {
        self.optional[EXPIRY]
    }

    #[inline]
    pub fn has_expired_by(&self, nanos: u64) -> bool {
        (1..=nanos).contains(&self.expiry())
    }

    #[inline]
    pub fn stamp(&self) -> u64 {
        self.optional[STAMP]
    }

    /// Orders the values of one key. Zero for a clean put, which is always the oldest.
    #[inline]
    pub fn ordinal(&self) -> u64 {
        self.optional[ORDINAL]
    }

    #[inline]
    pub fn with_ordinal(self, ordinal: u64) -> Self {
        self.with_optional(ORDINAL, ordinal)
    }

    /// Not the last record of its transaction.
    pub fn continues(&self) -> bool {
        self.shape & CONTINUES != 0
    }

    /// Not the first record of its transaction.
    pub fn follows(&self) -> bool {
        self.shape & FOLLOWS != 0
    }

    #[inline]
    pub fn in_transaction(self, follows: bool, continues: bool) -> Self {
        self.with_flag(FOLLOWS, follows).with_flag(CONTINUES, continues)
    }

    /// The entry may not be evicted.
    #[inline]
    pub fn is_dirty(&self) -> bool {
        self.shape & DIRTY != 0
    }

    #[inline]
    pub fn dirty(self, dirty: bool) -> Self {
        self.with_flag(DIRTY, dirty)
    }

    pub fn era(&self) -> Era {
        Era((self.history & mask(ERA_BITS)) as u32)
    }

    /// How far behind this record the tail was. It puts evictions in the log at no cost.
    pub fn lag(&self) -> u64 {
        (self.history >> ERA_BITS) * WORD_LEN
    }

    /// The header of a record that holds the same value again, by itself.
    #[inline]
    pub fn for_copy(self, dirty: bool) -> Self {
        self.with_kind(Kind::PutOne).in_transaction(false, false).dirty(dirty)
    }

    /// Completes the header for its place in the log.
    #[inline]
    pub fn placed(mut self, position: Position, tail: Position, era: Era, hash: KeyHash) -> Record {
        self.history = u64::from(era.0) | ((position - tail) / WORD_LEN) << ERA_BITS;
        self.sums = self.sums & !CHECK_MASK | self.check_at(position, hash);
        Record { position, header: self, hash, len: self.record_len() }
    }

    /// The record, if this header was placed at `position` with a key of this hash.
    #[inline(always)]
    pub fn verified(self, position: Position, hash: KeyHash) -> Option<Record> {
        (self.sums & CHECK_MASK == self.check_at(position, hash)).then_some(Record {
            position,
            header: self,
            hash,
            len: self.record_len(),
        })
    }

    #[inline]
    pub fn len(&self) -> u64 {
        // Indexed by the flags of the optional fields, each of which adds a word.
        const LENS: [u8; 8] = [24, 32, 32, 40, 32, 40, 40, 48];
        LENS[((self.shape & HAS_OPTIONAL) >> FLAGS_SHIFT) as usize].into()
    }

    #[inline]
    pub fn payload_len(&self) -> u64 {
        u64::from(self.key_len()) + u64::from(self.value_len())
    }

    /// The room that the whole record takes in the ring.
    #[inline]
    pub fn record_len(&self) -> u64 {
        (self.len() + self.payload_len() + WORD_LEN - 1) & !(WORD_LEN - 1)
    }

    /// Gives `word` each of the header's words with its number.
    #[inline(always)]
    pub fn encode(&self, mut word: impl FnMut(usize, u64)) {
        word(0, self.sums);
        word(1, self.shape);
        word(2, self.history);
        if self.shape & HAS_OPTIONAL != 0 {
            let present = self.optional.into_iter().filter(|&field| field != 0);
            (FIXED_WORDS..).zip(present).for_each(|(number, field)| word(number, field));
        }
    }

    /// The header's bytes, followed by zeros.
    pub fn to_bytes(self) -> [u8; Self::MAX_LEN as usize] {
        let mut bytes = [0; Self::MAX_LEN as usize];
        self.encode(|number, word| bytes.as_chunks_mut().0[number] = word.to_le_bytes());
        bytes
    }

    /// Reads a header through `word`, checking its form but not its sums.
    #[inline(always)]
    pub fn decode(word: impl Fn(usize) -> u64) -> Option<Self> {
        let mut header =
            Self { sums: word(0), shape: word(1), history: word(2), optional: [0; OPTIONAL_WORDS] };
        if header.shape & HAS_OPTIONAL != 0 {
            let present = (0..OPTIONAL_WORDS).filter(|&field| header.shape & flag_of(field) != 0);
            let mut optional = header.optional;
            for (field, number) in present.zip(FIXED_WORDS..) {
                optional[field] = Some(word(number)).filter(|&value| value != 0)?;
            }
            header.optional = optional;
        }
        let well_formed = Kind::from_bits(header.shape >> KIND_SHIFT & KIND_MASK).is_some()
            && header.shape & UNKNOWN_FLAGS == 0
            && u64::from(header.key_len()) <= MAX_KEY_LEN
            && header.payload_len() <= MAX_PAYLOAD_LEN;
        well_formed.then_some(header)
    }

    #[inline(always)]
    fn check_at(&self, position: Position, key: KeyHash) -> u64 {
        let mut words = [[0; 8]; 1 + MAX_HEADER_WORDS];
        words[0] = position.to_word().to_le_bytes();
        let unchecked = Self { sums: self.sums & !CHECK_MASK, ..*self };
        unchecked.encode(|number, word| words[1 + number] = word.to_le_bytes());
        sum::hash(&words.as_flattened()[..(WORD_LEN + self.len()) as usize], key.0) & CHECK_MASK
    }

    #[inline]
    fn with_optional(mut self, field: usize, value: u64) -> Self {
        self.optional[field] = value;
        self.with_flag(flag_of(field), value != 0)
    }

    #[inline]
    fn with_flag(self, flag: u64, set: bool) -> Self {
        let shape = if set { self.shape | flag } else { self.shape & !flag };
        Self { shape, ..self }
    }
}

const fn flag_of(optional_field: usize) -> u64 {
    1 << (FLAGS_SHIFT + optional_field as u32)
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
    len: u64,
}

impl Record {
    #[inline]
    pub fn len(&self) -> u64 {
        self.len
    }

    #[inline]
    pub fn end(&self) -> Position {
        self.position + self.len()
    }

    #[inline]
    pub fn key_len(&self) -> usize {
        self.header.key_len() as usize
    }

    #[inline]
    pub fn value_len(&self) -> usize {
        self.header.value_len() as usize
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_mix_of_optional_fields_survives_encoding_at_the_limits() {
        for present in 0..8 {
            let longest = (MAX_PAYLOAD_LEN - MAX_KEY_LEN) as u32;
            let new = Header::new(Kind::Put, MAX_KEY_LEN as usize);
            let draft =
                new.with_value(longest, 7, present & 1, present & 2).with_ordinal(present & 4);
            let (position, era) = (Position::from_word(1 << 40), Era::new(u64::MAX, u64::MAX));
            let header = draft.placed(position, Position::default(), era, KeyHash(1)).header;

            let mut words = Vec::new();
            header.encode(|_, word| words.push(word));
            assert_eq!(Header::decode(|i| words[i]), Some(header));
            assert_eq!(header.len(), 8 * words.len() as u64);
            assert_eq!((header.lag(), header.era(), header.value_len()), (1 << 40, era, longest));
        }
    }

    #[test]
    fn a_header_is_valid_only_at_its_position_and_with_its_key() {
        let [here, a_lap_on] = [0, 1 << 16].map(Position::from_word);
        let header =
            Header::new(Kind::Remove, 1).placed(here, here, Era::default(), KeyHash(1)).header;
        assert!(header.verified(here, KeyHash(1)).is_some());
        assert!(header.verified(a_lap_on, KeyHash(1)).is_none());
        assert!(header.verified(here, KeyHash(2)).is_none());
    }
}
