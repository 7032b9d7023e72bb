//! A reader written from `format-spec/README.md` alone. It shares no code with the library, and
//! uses another implementation of XXH3.

use std::collections::BTreeMap;

use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

pub const SEALED_BLOCKS: [usize; 6] = [0, 61_440, 512, 61_952, 4096, 24_576];

pub struct File<'a> {
    bytes: &'a [u8],
    pub capacity: u64,
    pub max_entries: u64,
    pub sparse: bool,
    pub growth: Option<Growth>,
    pub is_limit_unchosen: bool,
    pub history: std::ops::Range<usize>,
    buckets: u64,
    seed: u64,
    ring: usize,
    ring_len: u64,
}

/// The range in which a growing cache moves.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Growth {
    pub least_capacity: u64,
    pub capacity: u64,
    pub max_entries: u64,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Record {
    pub position: u64,
    pub end: u64,
    pub kind: u64,
    pub key: Vec<u8>,
    pub value: Vec<u8>,
    pub expiry: u64,
    pub stamp: u64,
    pub ordinal: u64,
    pub dirty: bool,
    /// It is not the last record of its transaction.
    pub continues: bool,
    /// The first word as it is, and as its two sums say that it should be.
    pub sums: [u64; 2],
}

/// An occupied slot of the index.
#[derive(Clone, Copy, Debug)]
pub struct Slot {
    /// Where it lies in the file.
    pub offset: usize,
    pub position: u64,
    pub dirty: bool,
    tag: u64,
    several: bool,
}

pub fn word(bytes: &[u8], offset: usize) -> u64 {
    u64::from_le_bytes(bytes[offset..offset + 8].try_into().unwrap())
}

pub fn seal(block: &[u8]) -> u64 {
    xxh3_64(&block[..120])
}

impl<'a> File<'a> {
    pub fn new(bytes: &'a [u8]) -> Self {
        let block = [0, 61_440]
            .map(|at| &bytes[at..at + 128])
            .into_iter()
            .find(|it| word(it, 120) == seal(it))
            .unwrap();
        assert_eq!(
            (&block[..8], word(block, 8), word(block, 16) >> 1),
            (&b"\x89RINGC\r\n"[..], 1, 0)
        );
        let [capacity, max_entries, buckets, seed] = [5, 6, 7, 8].map(|n| word(block, 8 * n));
        let index_end = 65_536 + (64 * buckets as usize).next_multiple_of(65_536);
        let cells = word(block, 16) * max_entries.min(capacity / 32);
        let ring = index_end + (2 * cells as usize).next_multiple_of(65_536);
        let ring_len = capacity.next_multiple_of(65_536);
        assert_eq!(bytes.len(), ring + ring_len as usize);
        let sparse = word(block, 24) & 1 == 1;
        let growth = (word(block, 24) & 2 == 2).then(|| {
            let [least_capacity, capacity, max_entries] = [9, 10, 11].map(|n| word(block, 8 * n));
            Growth { least_capacity, capacity, max_entries }
        });
        let is_limit_unchosen = word(block, 32) & 1 == 1;
        Self {
            bytes,
            capacity,
            max_entries,
            sparse,
            growth,
            is_limit_unchosen,
            history: if cells == 0 { 0..0 } else { index_end..ring },
            buckets,
            seed,
            ring,
            ring_len,
        }
    }

    pub fn shared_word(&self, offset: usize) -> u64 {
        word(self.bytes, offset)
    }

    /// The label's words, and those of its annex.
    pub fn label(&self) -> Option<([u64; 15], [u64; 14])> {
        let is_sound = |block: &[u8]| word(block, 120) == seal(block);
        let label =
            [512, 61_952].map(|at| &self.bytes[at..]).into_iter().find(|it| is_sound(it))?;
        let annex = &label[128..];
        let counts = is_sound(annex) && word(annex, 0) == word(label, 120);
        let annex = std::array::from_fn(|n| if counts { word(annex, 8 + 8 * n) } else { 0 });
        Some((std::array::from_fn(|n| word(label, 8 * n)), annex))
    }

    /// The words of the newest mark.
    pub fn mark(&self) -> [u64; 15] {
        let sound = [4096, 24_576]
            .map(|at| &self.bytes[at..at + 128])
            .into_iter()
            .filter(|it| word(it, 120) == seal(it));
        let block = sound.max_by_key(|block| word(block, 0)).unwrap();
        std::array::from_fn(|n| word(block, 8 * n))
    }

    pub fn offset(&self, position: u64) -> usize {
        self.ring + (position % self.ring_len) as usize
    }

    fn log(&self, position: u64, len: u64) -> Vec<u8> {
        let to_end = len.min(self.ring_len - position % self.ring_len) as usize;
        let wrapped = &self.bytes[self.ring..][..len as usize - to_end];
        [&self.bytes[self.offset(position)..][..to_end], wrapped].concat()
    }

    /// Whatever lies at `position`, unless it is longer than the capacity.
    pub fn parse(&self, position: u64) -> Option<Record> {
        let shape = word(&self.log(position + 8, 8), 0);
        let (value_len, key_len, kind, flags) =
            (shape & 0xffff_ffff, shape >> 32 & 0xf_ffff, shape >> 52 & 15, shape >> 56);
        let header_len = 24 + 8 * u64::from((flags & 7).count_ones());
        let len = (header_len + key_len + value_len).next_multiple_of(8);
        if len > self.capacity {
            return None;
        }
        let mut header = self.log(position, header_len);
        let (key, value) = (
            self.log(position + header_len, key_len),
            self.log(position + header_len + key_len, value_len),
        );
        let mut optional = (24..).step_by(8);
        let [expiry, stamp, ordinal] = [1, 2, 4].map(|flag| {
            if flags & flag == 0 { 0 } else { word(&header, optional.next().unwrap()) }
        });

        let stored = word(&header, 0);
        let value_sum = if kind <= 2 { xxh3_64(&value) << 32 } else { 0 };
        header[..8].copy_from_slice(&value_sum.to_le_bytes());
        let covered = [&position.to_le_bytes()[..], &header].concat();
        let check = xxh3_64_with_seed(&covered, xxh3_64_with_seed(&key, self.seed)) & 0xffff_ffff;
        let (dirty, continues) = (flags & 32 != 0, flags & 8 != 0);
        let (end, sums) = (position + len, [stored, value_sum | check]);
        Some(Record {
            position,
            end,
            kind,
            key,
            value,
            expiry,
            stamp,
            ordinal,
            dirty,
            continues,
            sums,
        })
    }

    fn record(&self, position: u64) -> Record {
        let record = self.parse(position).unwrap();
        assert_eq!(record.sums[0], record.sums[1], "the record at {position} is not intact");
        record
    }

    /// The content by the log, expired entries included, in order of key and ordinal.
    pub fn content(&self, tail: u64, head: u64) -> Vec<Record> {
        self.replay(tail, head, |_, _| ())
    }

    /// The same, showing `watch` each record and the number of entries once it is applied.
    pub fn replay(&self, tail: u64, head: u64, mut watch: impl FnMut(&Record, u64)) -> Vec<Record> {
        let mut keys = BTreeMap::<Vec<u8>, BTreeMap<u64, Record>>::new();
        let (mut position, mut entries) = (tail, 0);
        while position < head {
            let record = self.record(position);
            position = record.end;
            if record.kind == 5 {
                (keys, entries) = Default::default();
            }
            let values = keys.entry(record.key.clone()).or_default();
            entries -= values.len() as u64;
            match record.kind {
                1 | 3 | 5 => values.clear(),
                2 | 4 => drop(values.remove(&record.ordinal)),
                6 => values.values_mut().for_each(|old| old.dirty = false),
                kind => panic!("unknown kind {kind}"),
            }
            entries += values.len() as u64 + u64::from(record.kind <= 2);
            watch(&record, entries);
            values.extend((record.kind <= 2).then_some((record.ordinal, record)));
        }
        keys.into_values().flat_map(BTreeMap::into_values).collect()
    }

    pub fn slot_count(&self) -> u64 {
        7 * self.buckets
    }

    /// Every occupied slot of the index.
    pub fn slots(&self) -> impl Iterator<Item = Slot> {
        (0..self.buckets).flat_map(|bucket| self.slots_of(bucket))
    }

    fn slots_of(&self, bucket: u64) -> impl Iterator<Item = Slot> {
        let tail = self.shared_word(8192);
        (65_536 + 64 * bucket as usize..).step_by(8).take(7).filter_map(move |offset| {
            let bits = word(self.bytes, offset);
            let position = tail + ((bits >> 26) * 8).wrapping_sub(tail) % (8 << 38);
            let (tag, several, dirty) = (bits & 1023, bits >> 24 & 1 == 1, bits >> 25 & 1 == 1);
            (bits != 0).then_some(Slot { offset, position, dirty, tag, several })
        })
    }

    /// A key's values by the index, oldest first.
    pub fn look_up(&self, key: &[u8]) -> Vec<Record> {
        let (hash, n) = (xxh3_64_with_seed(key, self.seed), self.buckets);
        let scaled =
            |fraction: u64, range: u64| ((u128::from(fraction) * u128::from(range)) >> 64) as u64;
        let (home, stride) = (scaled(hash, n), 1 + scaled(hash.rotate_left(32), n - 1));
        let later =
            (0..n).map(|step| (home + 1 + step * stride) % n).filter(|&bucket| bucket != home);

        let mut found = Vec::new();
        for bucket in std::iter::once(home).chain(later) {
            for slot in self.slots_of(bucket).filter(|slot| slot.tag == (hash & 1023).max(1)) {
                let record = Record { dirty: slot.dirty, ..self.record(slot.position) };
                found.extend((record.key == key).then_some((record, slot.several)));
            }
            let overflow = word(self.bytes, 65_536 + 64 * bucket as usize + 56);
            if overflow >> (16 * ((hash >> 10) % 4)) & 0xffff == 0 {
                break;
            }
        }
        assert!(found.len() < 2 || found.iter().all(|(_, several)| *several));
        found.sort_by_key(|(record, _)| record.ordinal);
        found.into_iter().map(|(record, _)| record).collect()
    }
}
