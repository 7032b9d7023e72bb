//! Appending to the log. Everything that can fail comes before the first byte is written.

use crate::engine::space::room::DirtyVictim;
use crate::engine::{Engine, Writer};
use crate::error::{Limit, MAX_PAYLOAD_LEN, Result};
use crate::format::{
    Era, Header, KeyHash, Kind, MAX_KEY_LEN, Position, Record, WORD_LEN, Word, value_sum,
    value_sum_of_pieces,
};
use crate::types::Policy;

/// In a draft's ordinal: give it one above all that the key has.
const NEXT_ORDINAL: u64 = u64::MAX;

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

/// A record that has no position yet. Making one needs no lock.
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

/// The most bytes of key and value in one entry.
#[inline]
pub(crate) fn entry_limit(capacity: u64, policy: Policy, dirty: bool) -> u64 {
    let limit = match policy {
        Policy::Fifo if !dirty => capacity / WORD_LEN * WORD_LEN - Header::MAX_LEN,
        // The ring must hold the entry, its replacement, and room to move either.
        _ => capacity.div_ceil(4),
    };
    limit.min(MAX_PAYLOAD_LEN)
}

impl Engine {
    #[inline]
    pub fn check_size(&self, header: &Header) -> Result<()> {
        let limit = entry_limit(self.superblock.capacity, self.header.policy(), header.is_dirty());
        if header.kind().has_value() {
            Limit::Entry.check(header.payload_len(), limit)
        } else {
            Ok(())
        }
    }

    /// Whether a transaction was committed to the log and has not been replayed.
    pub fn needs_replay(&self) -> bool {
        let logged = self.header.position(Word::LOGGED);
        logged > self.header.indexed()
    }
}

impl Writer<'_> {
    /// Commits one record and replays it.
    #[inline]
    pub fn commit_one(self, draft: &Draft<'_>, hash: KeyHash) -> Result<()> {
        self.store(draft, hash)?;
        self.count(&draft.header);
        Ok(())
    }

    /// The same, unknown to the statistics and the policy's clock.
    #[inline]
    pub(in crate::engine) fn store(self, draft: &Draft<'_>, hash: KeyHash) -> Result<Record> {
        self.admit_one(draft, hash, DirtyVictim::IsKept)?;
        Ok(self.store_admitted(draft, hash))
    }

    #[inline]
    pub(in crate::engine) fn store_admitted(self, draft: &Draft<'_>, hash: KeyHash) -> Record {
        let record = self.place(draft.header, hash, self.header.head());
        self.write_alone(&record, draft);
        self.header.set_position(Word::HEAD, record.end());
        self.apply(&record, draft.key);
        self.finish_replay(record.end());
        record
    }

    /// Commits a transaction to the log. Nobody sees it until [`Self::replay`].
    pub fn commit_to_log<'d>(self, drafts: impl Iterator<Item = Draft<'d>> + Clone) -> Result<()> {
        self.admit_all(drafts.clone())?;
        let mut drafts = drafts.peekable();
        let start = self.header.head();
        let mut end = start;
        while let Some(draft) = drafts.next() {
            let header = draft.header.in_transaction(end > start, drafts.peek().is_some());
            let record = self.place(header, self.hash(draft.key), end);
            self.ring.write(&record, &draft);
            self.count(&header);
            end = record.end();
        }
        self.header.set_position(Word::HEAD, end);
        self.header.set_position(Word::LOGGED, end);
        Ok(())
    }

    /// Completes a header for its place in the log.
    #[inline(always)]
    pub(in crate::engine) fn place(
        self,
        mut header: Header,
        hash: KeyHash,
        position: Position,
    ) -> Record {
        if header.ordinal() == NEXT_ORDINAL {
            header = header.with_ordinal(position.to_word() + 1);
        }
        let era = Era::new(self.header.get(Word::EPOCH), self.header.get(Word::ATTEMPT));
        header.placed(position, self.header.tail(), era, hash)
    }

    #[inline]
    pub(in crate::engine) fn count(self, header: &Header) {
        if header.kind().has_value() {
            self.header.add(Word::PUTS, 1);
            self.advance_clock(header.record_len());
        } else if matches!(header.kind(), Kind::Remove | Kind::RemoveOne) {
            self.header.add(Word::REMOVALS, 1);
        }
    }
}
