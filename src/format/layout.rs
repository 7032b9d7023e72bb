//! Where the index and the ring lie in the file. Each growth makes a new layout.
//!
//! The ring is a list of *extents*, which a process maps end to end. It grows by a cut in its free
//! space, where more extents go in. So every record stays where it is, and no slot changes.

use super::limits::{Limits, MAX_ENTRIES, Size};
use super::{
    BUCKET_WORDS, FileOffset, HEADER_LEN, Position, SECTION_ALIGN, SLOTS_PER_BUCKET, WORD_LEN, sum,
};
use crate::error::MAX_PAYLOAD_LEN;

/// Growth writes these two copies, in this order.
pub(crate) const LATEST_LAYOUT_OFFSETS: [FileOffset; 2] =
    [FileOffset(32 << 10), FileOffset(52 << 10)];
/// Each of these is written with its copy of the sync mark, and so reaches the disk with it.
pub(crate) const MARKED_LAYOUT_OFFSETS: [FileOffset; 2] =
    [FileOffset(28 << 10), FileOffset(48 << 10)];

/// The words before the extents. The last few are zero, for settings to come.
const FIXED_WORDS: usize = 24;
/// As many as a copy of 4 KiB has room for.
const MOST_EXTENTS: usize = 512 - FIXED_WORDS;
/// An extent's offset and length are kept as 32-bit counts of [`SECTION_ALIGN`].
const MAX_FILE_LEN: u64 = SECTION_ALIGN << 31;

/// A stretch of the file. Both numbers are multiples of [`SECTION_ALIGN`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Extent {
    pub offset: FileOffset,
    pub len: u64,
}

impl Extent {
    pub fn end(self) -> FileOffset {
        self.offset + self.len
    }

    fn to_word(self) -> u64 {
        (self.offset.0 / SECTION_ALIGN) | (self.len / SECTION_ALIGN) << 32
    }

    fn from_word(word: u64) -> Self {
        let (offset, len) = (word & u64::from(u32::MAX), word >> 32);
        Self { offset: FileOffset(offset * SECTION_ALIGN), len: len * SECTION_ALIGN }
    }
}

/// The parts of the file that hold `len` bytes of a list of extents, from its byte `start` on.
pub(crate) fn parts_of(
    extents: &[Extent],
    start: u64,
    len: u64,
) -> impl Iterator<Item = Extent> + Clone {
    let placed = extents.iter().scan(0, |next, extent| {
        *next += extent.len;
        Some((*next - extent.len, extent))
    });
    placed.filter_map(move |(place, extent)| {
        let (from, to) = (start.max(place), (start + len).min(place + extent.len));
        (from < to).then(|| Extent { offset: extent.offset + (from - place), len: to - from })
    })
}

/// The place of an index, and of the history that follows it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Table {
    pub offset: FileOffset,
    pub buckets: u64,
    /// The history's cells of 16 bits. There are none until the cache first has policy `adaptive`.
    pub cells: u64,
}

impl Table {
    /// The number is a prime, so that a probe of any stride reaches every bucket.
    pub fn buckets_for(entries: u64) -> u64 {
        let mut buckets = (entries * 4).div_ceil(3).div_ceil(SLOTS_PER_BUCKET as u64).max(2);
        while (2..=buckets.isqrt()).any(|divisor| buckets.is_multiple_of(divisor)) {
            buckets += 1;
        }
        buckets
    }

    /// A table like this one for so many entries.
    pub fn resized(&self, entries: u64, offset: FileOffset) -> Self {
        let cells = if self.cells == 0 { 0 } else { entries };
        Self { offset, buckets: Self::buckets_for(entries), cells }
    }

    #[inline]
    pub fn slots(&self) -> u64 {
        self.buckets * SLOTS_PER_BUCKET as u64
    }

    /// The entries for which [`Self::buckets_for`] gives its size.
    pub fn entries(&self) -> u64 {
        self.slots() * 3 / 4
    }

    /// The entries at which a larger index is due.
    #[inline]
    pub fn crowded_at(&self) -> u64 {
        self.slots() * 13 / 16
    }

    /// The most entries that this index takes, which leaves time to fill a larger index.
    #[inline]
    pub fn most_entries(&self) -> u64 {
        self.slots() * 7 / 8
    }

    pub fn index_len(&self) -> u64 {
        (self.buckets * BUCKET_WORDS as u64 * WORD_LEN).next_multiple_of(SECTION_ALIGN)
    }

    pub fn history(&self) -> Extent {
        let len = (self.cells * 2).next_multiple_of(SECTION_ALIGN);
        Extent { offset: self.offset + self.index_len(), len }
    }

    /// The index and the history together.
    pub fn extent(&self) -> Extent {
        Extent { offset: self.offset, len: self.index_len() + self.history().len }
    }

    fn to_words(self) -> [u64; 3] {
        [self.offset.0, self.buckets, self.cells]
    }

    fn from_words([offset, buckets, cells]: [u64; 3]) -> Option<Self> {
        let is_in_range = offset.is_multiple_of(SECTION_ALIGN)
            && offset <= MAX_FILE_LEN
            && (2..=MAX_ENTRIES).contains(&buckets)
            && cells <= 8 * MAX_ENTRIES;
        is_in_range.then_some(Self { offset: FileOffset(offset), buckets, cells })
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Layout {
    /// The sequence rises by one with each change of layout.
    pub sequence: u64,
    pub limits: Limits,
    /// The most that the head may be ahead of the tail.
    pub capacity: u64,
    /// Position `p` lies at byte `(p + rotation) % ring_len` of the ring's extents.
    pub rotation: u64,
    pub ring: Vec<Extent>,
    pub index: Table,
    /// A larger index that is being filled. Readers do not use it.
    pub next_index: Option<Table>,
    /// Where earlier indexes were. The ring takes these before it makes the file longer.
    pub unused: Vec<Extent>,
    /// The tables for the flights that the header's has had no room for.
    pub flight_tables: Vec<Extent>,
}

impl Layout {
    pub(super) fn first(limits: Limits, capacity: u64, index: Table) -> Self {
        let ring = Extent { offset: index.extent().end(), len: ring_len_for(capacity) };
        Self {
            sequence: 0,
            limits,
            capacity,
            rotation: 0,
            ring: vec![ring],
            index,
            next_index: None,
            unused: Vec::new(),
            flight_tables: Vec::new(),
        }
    }

    #[inline]
    pub fn ring_len(&self) -> u64 {
        ring_len_for(self.capacity)
    }

    /// The most bytes that a record, or a lone header, can span.
    pub fn longest_record(&self) -> u64 {
        self.ring_len().min(MAX_PAYLOAD_LEN + SECTION_ALIGN)
    }

    /// The end of the last extent. The file may be longer, with space that growth has yet to use.
    pub fn end(&self) -> FileOffset {
        self.extents().map(Extent::end).max().unwrap_or(FileOffset(HEADER_LEN))
    }

    /// How far into the ring's extents a position lies.
    #[inline]
    pub fn place_of(&self, position: Position) -> u64 {
        (position.to_word() + self.rotation) % self.ring_len()
    }

    pub fn offset_of(&self, position: Position) -> FileOffset {
        self.stretch(position, 1).next().map_or(self.end(), |part| part.offset)
    }

    /// The parts of the file that hold `len` bytes from `position` on, but at most one lap.
    pub fn stretch(&self, position: Position, len: u64) -> impl Iterator<Item = Extent> {
        let (start, len) = (self.place_of(position), len.min(self.ring_len()));
        let wrapped = (start + len).saturating_sub(self.ring_len());
        parts_of(&self.ring, start, len).chain(parts_of(&self.ring, 0, wrapped))
    }

    #[inline]
    pub fn ring_can_grow(&self) -> bool {
        self.capacity < self.limits.most.capacity
    }

    #[inline]
    pub fn index_can_grow(&self) -> bool {
        self.index.most_entries() < self.limits.most.most_entries()
    }

    /// The most entries that the cache takes with its present index.
    #[inline]
    pub fn max_entries(&self) -> u64 {
        if self.index_can_grow() { self.index.most_entries() } else { self.limits.most.max_entries }
    }

    /// Whether these limits allow for all that the present ring and index can hold.
    pub fn is_within(&self, limits: &Limits) -> bool {
        limits.most.holds(Size { capacity: self.capacity, max_entries: self.max_entries() })
    }

    /// The size of a new file like this one.
    pub fn size(&self) -> Size {
        let max_entries = self.index.entries().min(self.limits.most.max_entries);
        Size { capacity: self.capacity, max_entries }
    }

    /// The same layout with the next sequence, to be changed and published.
    pub fn successor(&self) -> Self {
        Self { sequence: self.sequence + 1, ..self.clone() }
    }

    /// The bytes of the unused extents.
    pub fn unused_len(&self) -> u64 {
        self.unused.iter().map(|extent| extent.len).sum()
    }

    /// Raises the capacity by putting more extents into the ring at position `cut`, which must be a
    /// whole number of sections into its extents. The lap that ends there stays where it is.
    ///
    /// The unused extents go in first. What they do not provide starts at `new_offset`.
    pub fn grow_ring(&mut self, capacity: u64, cut: Position, new_offset: FileOffset) {
        let (old_len, added) = (self.ring_len(), ring_len_for(capacity) - self.ring_len());
        let lap = Vec::from_iter(self.stretch(cut, old_len));
        self.capacity = capacity;
        if added == 0 {
            return;
        }
        let new = Extent { offset: new_offset, len: added.saturating_sub(self.unused_len()) };
        self.ring = joined(lap.into_iter().chain(parts_of(&self.unused, 0, added)).chain([new]));
        self.unused = joined(parts_of(&self.unused, added, MAX_FILE_LEN));
        let ring_len = self.ring_len();
        self.rotation = (old_len + ring_len - cut.to_word() % ring_len) % ring_len;
    }

    /// Makes `index` the one that readers use.
    pub fn switch_to(&mut self, index: Table) {
        let old = std::mem::replace(&mut self.index, index);
        let abandoned = self.next_index.take().filter(|next| *next != index);
        self.unused.extend([old].into_iter().chain(abandoned).map(|table| table.extent()));
    }

    /// Whether a copy in the header has room for all of its extents.
    pub fn is_encodable(&self) -> bool {
        self.listed_extents().count() <= MOST_EXTENTS && self.end().0 <= MAX_FILE_LEN
    }

    /// The words of a copy. The first is the hash of the rest.
    pub fn encode(&self) -> Vec<u64> {
        let Limits { least_capacity, most, is_entry_limit_unchosen } = self.limits;
        let mut words = vec![
            0,
            self.sequence,
            self.ring.len() as u64,
            self.unused.len() as u64,
            least_capacity.unwrap_or(0),
            most.capacity,
            most.max_entries,
            is_entry_limit_unchosen.into(),
            self.capacity,
            self.rotation,
        ];
        words.extend(self.index.to_words());
        words.extend(self.next_index.map_or([0; 3], Table::to_words));
        words.push(self.flight_tables.len() as u64);
        words.resize(FIXED_WORDS, 0);
        words.extend(self.listed_extents().map(Extent::to_word));
        words[0] = seal_of(&words);
        words
    }

    /// Reads a copy through `word`. `None` unless it is whole and makes sense.
    pub fn decode(word: impl Fn(usize) -> u64) -> Option<Self> {
        let counts =
            [word(2), word(3), word(16)].map(|count| count.min(MOST_EXTENTS as u64) as usize);
        let len = FIXED_WORDS + counts.iter().sum::<usize>().min(MOST_EXTENTS);
        let words = Vec::from_iter((0..len).map(word));
        if words[0] != seal_of(&words) {
            return None;
        }
        let &[_, sequence, _, _, least, most_capacity, max_entries, flags, capacity, rotation] =
            words.first_chunk()?;
        let table = |first: usize| Table::from_words(*words[first..].first_chunk()?);
        let limits = Limits {
            least_capacity: (least != 0).then_some(least),
            most: Size { capacity: most_capacity, max_entries },
            is_entry_limit_unchosen: flags & 1 != 0,
        };
        let extents = |words: &[u64]| words.iter().copied().map(Extent::from_word).collect();
        let (ring, rest) = words[FIXED_WORDS..].split_at_checked(counts[0])?;
        let (unused, flight_tables) = rest.split_at_checked(counts[1])?;
        let layout = Self {
            sequence,
            limits: limits.checked().ok()?,
            capacity,
            rotation,
            ring: extents(ring),
            index: table(10)?,
            next_index: table(13),
            unused: extents(unused),
            flight_tables: extents(flight_tables),
        };
        layout.makes_sense().then_some(layout)
    }

    fn makes_sense(&self) -> bool {
        let mut extents = Vec::from_iter(self.extents());
        extents.sort_unstable();
        let are_apart = extents.windows(2).all(|pair| pair[0].end() <= pair[1].offset);
        (self.limits.first_capacity()..=self.limits.most.capacity).contains(&self.capacity)
            && self.sequence < 1 << 62
            && self.ring.iter().map(|extent| extent.len).sum::<u64>() == self.ring_len()
            && self.rotation < self.ring_len()
            && self.rotation.is_multiple_of(SECTION_ALIGN)
            && self.next_index.is_none_or(|next| next.buckets > self.index.buckets)
            && extents.iter().all(|extent| extent.len > 0 && extent.offset.0 >= HEADER_LEN)
            && are_apart
            && self.is_encodable()
    }

    fn extents(&self) -> impl Iterator<Item = Extent> {
        let tables = [self.index].into_iter().chain(self.next_index).map(|table| table.extent());
        self.listed_extents().chain(tables)
    }

    /// Those that end a copy, in its order.
    fn listed_extents(&self) -> impl Iterator<Item = Extent> {
        self.ring.iter().chain(&self.unused).chain(&self.flight_tables).copied()
    }
}

#[inline]
pub(crate) fn ring_len_for(capacity: u64) -> u64 {
    capacity.next_multiple_of(SECTION_ALIGN)
}

/// The same stretches, with those that follow each other in the file made one.
fn joined(extents: impl Iterator<Item = Extent>) -> Vec<Extent> {
    let mut list = Vec::<Extent>::new();
    for extent in extents.filter(|extent| extent.len > 0) {
        match list.last_mut() {
            Some(last) if last.end() == extent.offset => last.len += extent.len,
            _ => list.push(extent),
        }
    }
    list
}

fn seal_of(words: &[u64]) -> u64 {
    sum::hash(&Vec::from_iter(words[1..].iter().flat_map(|word| word.to_le_bytes())), 0)
}
