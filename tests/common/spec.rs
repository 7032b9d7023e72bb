//! A reader written from `format-spec/README.md` alone. It shares no code with the library, and
//! uses another implementation of XXH3.

use std::collections::BTreeMap;
use std::ops::Range;

use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

pub const SEALED_BLOCKS: [usize; 6] = [0, 61_440, 512, 61_952, 4096, 24_576];
/// The two copies of the latest layout, and then that of each mark.
pub const LAYOUTS: [usize; 4] = [32_768, 53_248, 28_672, 49_152];
pub const SECTION: usize = 65_536;

pub struct File<'a> {
    bytes: &'a [u8],
    pub version: u64,
    pub layout: Layout,
    pub capacity: u64,
    /// The most entries that the cache may come to have.
    pub max_entries: u64,
    pub sparse: bool,
    pub growth: Option<Growth>,
    pub is_limit_unchosen: bool,
    pub history: Range<usize>,
    seed: u64,
    ring_len: u64,
}

/// Where the parts of a file lie, in bytes.
#[derive(Clone, Debug, PartialEq)]
pub struct Layout {
    pub sequence: u64,
    /// The least capacity is zero if the cache is fixed.
    limits: Growth,
    is_limit_unchosen: bool,
    capacity: u64,
    pub rotation: u64,
    pub index: Index,
    pub next_index: Option<Index>,
    pub ring: Vec<Range<usize>>,
    pub unused: Vec<Range<usize>>,
    pub flight_tables: Vec<Range<usize>>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Index {
    pub offset: usize,
    pub buckets: u64,
    pub cells: u64,
}

impl Index {
    pub fn history(self) -> Range<usize> {
        let start = self.offset + (64 * self.buckets as usize).next_multiple_of(SECTION);
        start..start + (2 * self.cells as usize).next_multiple_of(SECTION)
    }

    /// The buckets and the history together.
    pub fn extent(self) -> Range<usize> {
        self.offset..self.history().end
    }
}

impl Layout {
    fn first(superblock: &[u8]) -> Self {
        let field = |n: usize| word(superblock, 8 * n);
        let (capacity, max_entries) = (field(5), field(6));
        let cells = if field(2) & 1 == 1 { max_entries.min(capacity / 32) } else { 0 };
        let index = Index { offset: SECTION, buckets: field(7), cells };
        let start = index.extent().end;
        let ring = start..start + (capacity as usize).next_multiple_of(SECTION);
        let limits = if field(3) & 2 == 2 {
            Growth { least_capacity: field(9), capacity: field(10), max_entries: field(11) }
        } else {
            Growth { least_capacity: 0, capacity, max_entries }
        };
        Self {
            sequence: 0,
            limits,
            is_limit_unchosen: field(4) & 1 == 1,
            capacity,
            rotation: 0,
            index,
            next_index: None,
            ring: vec![ring],
            unused: Vec::new(),
            flight_tables: Vec::new(),
        }
    }

    /// The copy at the start of `copy`, if it is sound.
    pub fn parse(copy: &[u8]) -> Option<Self> {
        let field = |n: usize| word(copy, 8 * n);
        if layout_seal(copy)? != field(0) {
            return None;
        }
        let index = |n| Index { offset: field(n) as _, buckets: field(n + 1), cells: field(n + 2) };
        let extent = |n: u64| {
            let bits = field(24 + n as usize) as usize;
            let start = (bits & 0xffff_ffff) * SECTION;
            start..start + (bits >> 32) * SECTION
        };
        Some(Self {
            sequence: field(1),
            limits: Growth { least_capacity: field(4), capacity: field(5), max_entries: field(6) },
            is_limit_unchosen: field(7) & 1 == 1,
            capacity: field(8),
            rotation: field(9),
            index: index(10),
            next_index: (field(13) != 0).then(|| index(13)),
            ring: (0..field(2)).map(extent).collect(),
            unused: (field(2)..field(2) + field(3)).map(extent).collect(),
            flight_tables: (0..field(16)).map(|n| extent(field(2) + field(3) + n)).collect(),
        })
    }

    /// The indexes and all the extents.
    pub fn parts(&self) -> Vec<Range<usize>> {
        let indexes = [Some(self.index), self.next_index].into_iter().flatten().map(Index::extent);
        indexes
            .chain(self.ring.iter().chain(&self.unused).chain(&self.flight_tables).cloned())
            .collect()
    }

    /// The least length of a file that has this layout.
    pub fn end(&self) -> usize {
        self.parts().iter().map(|part| part.end).max().unwrap()
    }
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
    /// The whole slot.
    pub bits: u64,
    tag: u64,
    several: bool,
}

pub fn word(bytes: &[u8], offset: usize) -> u64 {
    u64::from_le_bytes(bytes[offset..offset + 8].try_into().unwrap())
}

pub fn seal(block: &[u8]) -> u64 {
    xxh3_64(&block[..120])
}

/// What word 0 of a copy of the layout should be, unless the copy claims too many extents.
pub fn layout_seal(copy: &[u8]) -> Option<u64> {
    let words =
        [2, 3, 16].into_iter().try_fold(24u64, |sum, n| sum.checked_add(word(copy, 8 * n)))?;
    (words <= 512).then(|| xxh3_64(&copy[8..8 * words as usize]))
}

/// The sound ones among the sealed blocks at `offsets`.
fn sound_blocks(bytes: &[u8], offsets: [usize; 2]) -> impl Iterator<Item = &[u8]> {
    offsets.into_iter().map(|at| &bytes[at..at + 128]).filter(|it| word(it, 120) == seal(it))
}

impl<'a> File<'a> {
    pub fn new(bytes: &'a [u8]) -> Self {
        let block = sound_blocks(bytes, [0, 61_440]).next().unwrap();
        let version = word(block, 8);
        assert_eq!((&block[..8], word(block, 16) >> 1), (&b"\x89RINGC\r\n"[..], 0));
        assert!(matches!(version, 1 | 2), "version {version}");

        let copies = LAYOUTS.into_iter().filter_map(|at| Layout::parse(&bytes[at..]));
        let whole = copies.chain([Layout::first(block)]).filter(|it| it.end() <= bytes.len());
        let layout = whole.max_by_key(|it| it.sequence).expect("the file is cut short");
        assert!(version == 2 || layout.sequence == 0, "version 1 has only its first layout");
        let marked = sound_blocks(bytes, [4096, 24_576]).map(|mark| word(mark, 88)).min();
        assert!(marked.is_none_or(|it| it <= layout.sequence), "the marks name a later layout");
        let ring_len = layout.capacity.next_multiple_of(SECTION as u64);
        assert_eq!(layout.ring.iter().map(|it| it.len() as u64).sum::<u64>(), ring_len);
        assert!(layout.rotation < ring_len && layout.rotation % SECTION as u64 == 0);
        Self {
            bytes,
            version,
            capacity: layout.capacity,
            max_entries: layout.limits.max_entries,
            sparse: word(block, 24) & 1 == 1,
            growth: (layout.limits.least_capacity != 0).then_some(layout.limits),
            is_limit_unchosen: layout.is_limit_unchosen,
            history: if layout.index.cells == 0 { 0..0 } else { layout.index.history() },
            seed: word(block, 64),
            ring_len,
            layout,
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
        let sound = sound_blocks(self.bytes, [4096, 24_576])
            .filter(|mark| word(mark, 88) <= self.layout.sequence);
        let block = sound.max_by_key(|block| word(block, 0)).unwrap();
        std::array::from_fn(|n| word(block, 8 * n))
    }

    pub fn offset(&self, position: u64) -> usize {
        self.rest_of_extent(position).start
    }

    /// The part of the file from `position` to the end of its extent.
    fn rest_of_extent(&self, position: u64) -> Range<usize> {
        let mut within = ((position + self.layout.rotation) % self.ring_len) as usize;
        for extent in &self.layout.ring {
            if within < extent.len() {
                return extent.start + within..extent.end;
            }
            within -= extent.len();
        }
        unreachable!("the extents add up to the ring")
    }

    /// The `len` bytes of the ring from `position` on.
    pub fn log(&self, position: u64, len: u64) -> Vec<u8> {
        let mut bytes = Vec::with_capacity(len as usize);
        while bytes.len() < len as usize {
            let rest = &self.bytes[self.rest_of_extent(position + bytes.len() as u64)];
            bytes.extend_from_slice(&rest[..rest.len().min(len as usize - bytes.len())]);
        }
        bytes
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
        7 * self.layout.index.buckets
    }

    /// Every occupied slot of the index.
    pub fn slots(&self) -> impl Iterator<Item = Slot> {
        self.slots_in(self.layout.index)
    }

    pub fn slots_in(&self, index: Index) -> impl Iterator<Item = Slot> {
        (0..index.buckets).flat_map(move |bucket| self.slots_of(index, bucket))
    }

    fn slots_of(&self, index: Index, bucket: u64) -> impl Iterator<Item = Slot> {
        let tail = self.shared_word(8192);
        (index.offset + 64 * bucket as usize..).step_by(8).take(7).filter_map(move |offset| {
            let bits = word(self.bytes, offset);
            let position = tail + ((bits >> 26) * 8).wrapping_sub(tail) % (8 << 38);
            let (tag, several, dirty) = (bits & 1023, bits >> 24 & 1 == 1, bits >> 25 & 1 == 1);
            (bits != 0).then_some(Slot { offset, position, dirty, bits, tag, several })
        })
    }

    /// A key's values by the index, oldest first.
    pub fn look_up(&self, key: &[u8]) -> Vec<Record> {
        self.look_up_in(self.layout.index, key)
    }

    pub fn look_up_in(&self, index: Index, key: &[u8]) -> Vec<Record> {
        let (hash, n) = (xxh3_64_with_seed(key, self.seed), index.buckets);
        let scaled =
            |fraction: u64, range: u64| ((u128::from(fraction) * u128::from(range)) >> 64) as u64;
        let (home, stride) = (scaled(hash, n), 1 + scaled(hash.rotate_left(32), n - 1));
        let later =
            (0..n).map(|step| (home + 1 + step * stride) % n).filter(|&bucket| bucket != home);

        let mut found = Vec::new();
        for bucket in std::iter::once(home).chain(later) {
            for slot in self.slots_of(index, bucket).filter(|slot| slot.tag == (hash & 1023).max(1))
            {
                let record = Record { dirty: slot.dirty, ..self.record(slot.position) };
                found.extend((record.key == key).then_some((record, slot.several)));
            }
            let overflow = word(self.bytes, index.offset + 64 * bucket as usize + 56);
            if overflow >> (16 * ((hash >> 10) % 4)) & 0xffff == 0 {
                break;
            }
        }
        assert!(found.len() < 2 || found.iter().all(|(_, several)| *several));
        found.sort_by_key(|(record, _)| record.ordinal);
        found.into_iter().map(|(record, _)| record).collect()
    }
}
