//! Records in the mapped ring.
//!
//! Any position and any bytes are safe to read. What is read counts only if the tail has not
//! passed it afterwards, which is for the caller to check.

use std::io;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering, fence};

use super::draft::Draft;
use crate::engine::paging::is_slow;
use crate::format::{
    Header, KeyHash, Layout, MAX_HEADER_WORDS, Position, Record, WORD_LEN, value_sum,
    value_sum_of_pieces,
};
use crate::sys::mapping::{Circle, Mapping, Window};

/// Keys and values up to these lengths are handled in one piece, on the stack.
const SHORT_KEY_LEN: usize = 32;
const MEDIUM_KEY_LEN: usize = 1024;
const SHORT_VALUE_LEN: usize = 256;
const CACHE_LINE: usize = 64;
/// How far ahead of a write the lines for later ones are fetched.
const WRITE_AHEAD: usize = 1024;
/// Past a page or so, the processor fetches ahead by itself.
const LONGEST_PREFETCH: usize = 4608;
/// A cold record up to this long is left to faults. A longer one is tried at least this far apart.
const LONGEST_FAULTED: u64 = 12 << 10;
const PROBE_STRIDE: u64 = 32 << 10;

pub(crate) struct Ring {
    circle: Circle,
    rotation: u64,
    capacity: u64,
    seed: u64,
    is_on_disk: bool,
    /// A pass over the whole log has turned read-ahead on for a while.
    reads_ahead: AtomicBool,
}

/// What a scan of the log meets.
#[derive(Clone, Copy, Debug)]
pub(in crate::engine) enum Step {
    Record(Record),
    /// Bytes in which no record starts.
    Gap {
        start: Position,
        end: Position,
    },
}

impl Step {
    pub fn record(self) -> Option<Record> {
        match self {
            Self::Record(record) => Some(record),
            Self::Gap { .. } => None,
        }
    }

    pub fn start(&self) -> Position {
        match self {
            Self::Record(record) => record.position,
            Self::Gap { start, .. } => *start,
        }
    }

    pub fn end(&self) -> Position {
        match self {
            Self::Record(record) => record.end(),
            Self::Gap { end, .. } => *end,
        }
    }
}

impl Ring {
    pub(in crate::engine) fn map(
        file: &std::fs::File,
        layout: &Layout,
        seed: u64,
        writable: bool,
        is_on_disk: bool,
    ) -> io::Result<Self> {
        let circle = Circle::map(file, &layout.ring, layout.longest_record(), writable)?;
        if is_on_disk {
            circle.set_read_ahead(false);
        }
        Ok(Self {
            circle,
            rotation: layout.rotation,
            capacity: layout.capacity,
            seed,
            is_on_disk,
            reads_ahead: false.into(),
        })
    }

    /// The same mapping, for a layout that has the same extents.
    pub(in crate::engine) fn with_capacity(&self, capacity: u64) -> Self {
        Self { circle: self.circle.clone(), capacity, reads_ahead: false.into(), ..*self }
    }

    pub(in crate::engine) fn mapping(&self) -> Mapping {
        self.circle.mapping()
    }

    /// This spares each process a fault for every 4 KiB that it first writes.
    pub(in crate::engine) fn prefer_huge_pages(&self) {
        self.circle.prefer_huge_pages();
    }

    /// Whether pages have to be asked for, since a fault reads only its own.
    #[inline(always)]
    pub(in crate::engine) fn is_on_disk(&self) -> bool {
        self.is_on_disk
    }

    /// Runs a pass over the whole log with the kernel's read-ahead, which is the fastest way. Other
    /// threads' gets read more than they need meanwhile.
    pub(in crate::engine) fn with_read_ahead<T>(&self, pass: impl FnOnce() -> T) -> T {
        if !self.is_on_disk || self.reads_ahead.swap(true, Ordering::Relaxed) {
            return pass();
        }
        self.circle.set_read_ahead(true);
        let result = pass();
        self.circle.set_read_ahead(false);
        self.reads_ahead.store(false, Ordering::Relaxed);
        result
    }

    pub(in crate::engine) fn ask_for(&self, position: Position, len: u64) {
        self.window(position).ask_for(len as usize);
    }

    /// Waits until the page of `position` is in memory.
    #[inline]
    pub(in crate::engine) fn touch(&self, position: Position) {
        std::hint::black_box(self.window(position).words(0, 1)[0].load(Ordering::Relaxed));
    }

    /// The window of a record that is about to be read whole.
    #[inline(always)]
    pub(in crate::engine) fn whole(&self, record: &Record) -> Window<'_> {
        if self.is_on_disk
            && record.len() > LONGEST_FAULTED
            && !self.reads_ahead.load(Ordering::Relaxed)
        {
            self.ask_if_cold(record);
        }
        self.window(record.position)
    }

    /// Tries a page here and there, and asks for all the rest once one is slow.
    #[inline(never)]
    fn ask_if_cold(&self, record: &Record) {
        let stride = (record.len() / 16).max(PROBE_STRIDE) / WORD_LEN * WORD_LEN;
        let mut offsets = (LONGEST_FAULTED / 2..record.len()).step_by(stride as usize);
        if offsets.any(|offset| is_slow(|| self.touch(record.position + offset))) {
            self.ask_for(record.position, record.len());
        }
    }

    #[inline]
    pub(in crate::engine) fn window(&self, position: Position) -> Window<'_> {
        self.circle.window(position.to_word() + self.rotation)
    }

    #[inline]
    pub(in crate::engine) fn prefetch(&self, position: Position) {
        prefetch_small_record(self.window(position));
    }

    pub(in crate::engine) fn prefetch_long(&self, position: Position, len: u64) {
        let (window, len) = (self.window(position), LONGEST_PREFETCH.min(len as usize));
        // The end first, since it may be on another page, whose translation takes longest.
        window.prefetch(len - 1);
        (0..len).step_by(CACHE_LINE).for_each(|offset| window.prefetch(offset));
    }

    #[inline(always)]
    fn header(&self, window: Window<'_>) -> Option<Header> {
        let words = window.words(0, MAX_HEADER_WORDS);
        Header::decode(|number| words[number].load(Ordering::Relaxed))
            .filter(|header| header.record_len() <= self.capacity)
    }

    /// The record at `position`, if its header and key are intact.
    #[inline(always)]
    pub(in crate::engine) fn record(&self, position: Position) -> Option<Record> {
        let window = self.window(position);
        let header = self.header(window)?;
        header.verified(position, self.hash_of_key(window, &header))
    }

    /// The key's hash and the length of what looks like a record. Unchecked, so only a hint.
    #[inline(always)]
    pub(in crate::engine) fn glimpse(&self, position: Position) -> Option<(KeyHash, u64)> {
        let window = self.window(position);
        let header = self.header(window)?;
        Some((self.hash_of_key(window, &header), header.record_len()))
    }

    #[inline(always)]
    fn hash_of_key(&self, window: Window<'_>, header: &Header) -> KeyHash {
        with_key(
            window,
            header,
            #[inline(always)]
            |key| KeyHash::of(key, self.seed),
        )
    }

    /// [`Self::record`], but only if it has this key.
    #[inline(always)]
    pub(in crate::engine) fn record_of(
        &self,
        position: Position,
        key: &[u8],
        hash: KeyHash,
    ) -> Option<Record> {
        let window = self.window(position);
        prefetch_small_record(window);
        let header = self.header(window)?;
        has_key(window, &header, key).then(|| header.verified(position, hash))?
    }

    /// The record or gap at `start`, in a log that ends at `limit`.
    #[inline(always)]
    pub(in crate::engine) fn step(&self, start: Position, limit: Position) -> Step {
        match self.record(start) {
            Some(record) if record.end() <= limit => Step::Record(record),
            _ => Step::Gap { start, end: self.end_of_gap(start, limit) },
        }
    }

    #[cold]
    fn end_of_gap(&self, start: Position, limit: Position) -> Position {
        let mut end = start + WORD_LEN;
        while end < limit && self.record(end).is_none_or(|record| record.end() > limit) {
            end = end + WORD_LEN;
        }
        end
    }

    pub(in crate::engine) fn scan(
        &self,
        mut from: Position,
        to: Position,
    ) -> impl Iterator<Item = Step> {
        let to = to.min(from + self.capacity);
        std::iter::from_fn(move || {
            let step = (from < to).then(|| self.step(from, to))?;
            from = step.end();
            Some(step)
        })
    }

    #[inline]
    pub(in crate::engine) fn has_key(&self, record: &Record, key: &[u8]) -> bool {
        has_key(self.window(record.position), &record.header, key)
    }

    pub fn key(&self, record: &Record) -> Vec<u8> {
        self.with_key(record, <[u8]>::to_vec)
    }

    /// Calls `action` with a copy of the record's key.
    #[inline(always)]
    pub fn with_key<T>(&self, record: &Record, action: impl FnOnce(&[u8]) -> T) -> T {
        with_key(self.window(record.position), &record.header, action)
    }

    /// Replaces the contents of `into` with the value, and says whether its checksum holds.
    #[inline(always)]
    pub fn read_value(&self, record: &Record, into: &mut Vec<u8>) -> bool {
        self.whole(record).read_vec(value_offset(record), record.value_len(), into);
        value_sum(into) == record.header.value_sum()
    }

    /// Copies part of the value, unchecked.
    pub fn read_part(&self, record: &Record, offset: usize, into: &mut [u8]) {
        self.window(record.position).read(value_offset(record) + offset, into);
    }

    /// Shows `visit` the value in pieces with their offsets, and says whether its checksum holds.
    pub fn visit_value(&self, record: &Record, mut visit: impl FnMut(usize, &[u8])) -> bool {
        let (window, start) = (self.whole(record), value_offset(record));
        let sum = if let Some(value) = [0; SHORT_VALUE_LEN].get_mut(..record.value_len()) {
            window.read(start, value);
            visit(0, value);
            value_sum(value)
        } else {
            value_sum_of_pieces(|add| {
                in_pieces(window, start, record.value_len(), |offset, piece| {
                    add(piece);
                    visit(offset, piece);
                });
            })
        };
        sum == record.header.value_sum()
    }

    #[cold]
    pub(super) fn holds(&self, record: &Record) -> bool {
        self.record(record.position) == Some(*record) && self.is_intact(record)
    }

    pub fn is_intact(&self, record: &Record) -> bool {
        !record.header.kind().has_value() || self.visit_value(record, |_, _| {})
    }

    /// Writes a new record into free space.
    #[inline]
    pub(in crate::engine) fn write(&self, record: &Record, draft: &Draft<'_>) {
        let window = self.window_for_writing(record);
        // Zeroing the last word first keeps old data out of the padding.
        window.words_mut((record.len() / WORD_LEN) as usize - 1, 1)[0].store(0, Ordering::Relaxed);
        let mut offset = record.header.len() as usize;
        let mut write = |bytes: &[u8]| {
            window.write(offset, bytes);
            offset += bytes.len();
        };
        write(draft.key);
        write(draft.value.first);
        draft.value.rest.iter().copied().for_each(write);
        write_header(window, &record.header);
    }

    /// Gives a record in free space the key and value of `original`, which lies in `source`.
    #[inline]
    pub(in crate::engine) fn copy_body(&self, record: &Record, source: &Self, original: &Record) {
        let (window, offset) = (self.window_for_writing(record), record.header.len() as usize);
        window.copy_from(source.whole(original), offset, record.len() as usize - offset);
    }

    #[inline]
    pub(in crate::engine) fn write_header(&self, record: &Record) {
        write_header(self.window(record.position), &record.header);
    }

    #[inline]
    fn window_for_writing(&self, record: &Record) -> Window<'_> {
        // Pairs with the fence in `Engine::has_passed`: a reader that sees any byte written after
        // this also sees the tail that freed the space.
        fence(Ordering::Release);
        let window = self.window(record.position);
        (0..3).for_each(|line| window.prefetch(WRITE_AHEAD + line * CACHE_LINE));
        window
    }

    pub(in crate::engine) fn sync(&self, from: Position, to: Position) -> io::Result<()> {
        self.circle.sync(from.to_word() + self.rotation, to - from)
    }
}

/// Starts fetching the lines that a small record spans, so that their misses overlap.
#[inline]
fn prefetch_small_record(window: Window<'_>) {
    (0..3).for_each(|line| window.prefetch(line * CACHE_LINE));
}

#[inline]
pub(in crate::engine) fn value_offset(record: &Record) -> usize {
    record.header.len() as usize + record.key_len()
}

/// Last, so that a record which a kill cuts short has no valid header.
#[inline(always)]
fn write_header(window: Window<'_>, header: &Header) {
    fence(Ordering::Release);
    let words = window.words_mut(0, (header.len() / WORD_LEN) as usize);
    header.encode(|number, word| words[number].store(word, Ordering::Relaxed));
}

#[inline(always)]
fn has_key(window: Window<'_>, header: &Header, key: &[u8]) -> bool {
    if header.key_len() as usize != key.len() {
        return false;
    }
    let stored = window.words((header.len() / WORD_LEN) as usize, key.len().div_ceil(8));
    let bytes = |word: &AtomicU64| word.load(Ordering::Relaxed).to_le_bytes();
    let (words, rest) = key.as_chunks::<8>();
    words.iter().zip(stored).all(|(word, stored)| *word == bytes(stored))
        && stored
            .get(words.len())
            .is_none_or(|last| rest.iter().zip(bytes(last)).all(|(a, b)| *a == b))
}

/// Calls `action` with a copy of the key, which is on the heap only if it is very long.
#[inline(always)]
fn with_key<T>(window: Window<'_>, header: &Header, action: impl FnOnce(&[u8]) -> T) -> T {
    let (offset, len) = (header.len() as usize, header.key_len() as usize);
    if len > SHORT_KEY_LEN {
        return with_long_key(window, offset, len, action);
    }
    // A copy of fixed length is a few instructions. The ring always has that much after a header.
    let mut key = [0; SHORT_KEY_LEN];
    window.read(offset, &mut key);
    action(&key[..len])
}

#[inline(never)]
fn with_long_key<T>(
    window: Window<'_>,
    offset: usize,
    len: usize,
    action: impl FnOnce(&[u8]) -> T,
) -> T {
    let (mut on_stack, mut on_heap);
    let key = if len <= MEDIUM_KEY_LEN {
        on_stack = [0; MEDIUM_KEY_LEN];
        &mut on_stack[..len]
    } else {
        on_heap = vec![0; len];
        &mut on_heap[..]
    };
    window.read(offset, key);
    action(key)
}

/// Copies a stretch through the stack, since shared bytes may not be borrowed.
#[inline]
fn in_pieces(window: Window<'_>, start: usize, len: usize, mut visit: impl FnMut(usize, &[u8])) {
    let mut buffer = [0; 4096];
    for offset in (0..len).step_by(buffer.len()) {
        let piece_len = buffer.len().min(len - offset);
        window.read(start + offset, &mut buffer[..piece_len]);
        visit(offset, &buffer[..piece_len]);
    }
}
