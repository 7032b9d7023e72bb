//! The mapped header. Each of its words belongs to one of the small types here, which keeps the
//! rules for that word. No other code can name a word, so a new one goes into one of these files.
//!
//! | Type | Its words say |
//! |---|---|
//! | [`Log`] | Where the log starts and ends, how far it is indexed, and the era of new records |
//! | [`Journal`] | What the index holds in total, and which slot is being changed |
//! | [`Bounds`] | How long a live record can be, and how early it can expire |
//! | [`Marks`] | What is on disk, and which part of the ring recovery may need |
//! | [`Layouts`] | Where the ring and the indexes lie, and how growth is going |
//! | [`FreeSpace`] | Which free bytes have disk space, are zeros, or are in memory |
//! | [`WriterLock`] | Who may write, and who waits |
//! | [`Flights`] | Which keys are being loaded |
//! | [`Succession`] | Whether another file has taken this one's place |
//! | [`Dirty`] | What a backing store has yet to get |
//! | [`Ranking`] | The policy, its clock and its latest sample |
//! | [`Counters`] | The statistics |

mod bounds;
mod counters;
mod dirty;
mod flights;
mod free_space;
mod layouts;
mod lock;
mod log;
mod marks;
mod ranking;
mod succession;
mod totals;

use std::io;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicU64, fence};

pub(super) use bounds::Bounds;
pub(super) use counters::Counters;
pub(super) use dirty::Dirty;
pub(super) use flights::{FlightState, Flights};
pub(super) use free_space::FreeSpace;
pub(super) use layouts::Layouts;
pub(super) use lock::{LockState, Watch, WriterLock};
pub(super) use log::Log;
pub(super) use marks::Marks;
pub(super) use ranking::{Ranking, Sample};
pub(super) use succession::Succession;
pub(crate) use totals::Tally;
pub(super) use totals::{Journal, SlotChange};

use crate::format::{FileOffset, HEADER_LEN, LABEL_LEN, LABEL_OFFSETS, Label};
use crate::format::{Position, WORD_LEN, Word};
use crate::sys::mapping::{FixedWords, Words};

/// An acquiring load that is also allowed on read-only memory.
#[inline]
pub(super) fn load(word: &AtomicU64) -> u64 {
    let value = word.load(Relaxed);
    fence(Acquire);
    value
}

/// Every store releases and every load acquires. So whoever sees a store, be it a reader or the
/// heir of a killed writer, also sees all that the writer did before it.
#[derive(Clone)]
pub(super) struct SharedHeader(FixedWords<{ (HEADER_LEN / WORD_LEN) as usize }>);

macro_rules! parts {
    ($($name:ident: $type:ident,)+) => {$(
        #[inline(always)]
        pub fn $name(&self) -> $type<'_> {
            $type(self)
        }
    )+};
}

impl SharedHeader {
    pub fn new(words: Words) -> Self {
        Self(FixedWords::new(words))
    }

    parts! {
        log: Log,
        journal: Journal,
        bounds: Bounds,
        marks: Marks,
        layouts: Layouts,
        free_space: FreeSpace,
        lock: WriterLock,
        succession: Succession,
        dirty: Dirty,
        ranking: Ranking,
        counters: Counters,
    }

    /// A header in `memory` with this one's words, whose layout is the one of this `sequence`.
    pub fn copy_to(&self, memory: Words, sequence: u64) -> Self {
        let copy = Self::new(memory);
        for word in (0..self.0.get().len()).map(Word) {
            copy.set(word, self.get(word));
        }
        copy.set(Word::LAYOUT, sequence);
        copy
    }

    pub fn sync(&self) -> io::Result<()> {
        self.0.sync()
    }

    /// The few durable bytes in which a layer says what the cache belongs to.
    pub fn label(&self) -> Option<Label> {
        LABEL_OFFSETS.into_iter().find_map(|copy| Label::decode(&self.block::<LABEL_LEN>(copy)))
    }

    /// The second copy is written once `sync` has taken the first to the disk.
    pub fn set_label<E>(&self, label: Label, sync: impl Fn() -> Result<(), E>) -> Result<(), E> {
        for copy in LABEL_OFFSETS {
            self.set_block(copy, &label.encode());
            sync()?;
        }
        Ok(())
    }

    /// A place in the file that is always zero, so that writing zero there changes only its time.
    pub fn spare_offset() -> FileOffset {
        Word::SPARE.offset()
    }

    #[inline]
    fn atomic(&self, word: Word) -> &AtomicU64 {
        &self.0.get()[word.0]
    }

    #[inline]
    fn get(&self, word: Word) -> u64 {
        load(self.atomic(word))
    }

    #[inline]
    fn set(&self, word: Word, value: u64) {
        self.atomic(word).store(value, Release);
    }

    /// Adds to a word that only the lock's holder changes.
    #[inline]
    fn add(&self, word: Word, amount: u64) {
        self.set(word, self.get(word).wrapping_add(amount));
    }

    #[inline]
    fn position(&self, word: Word) -> Position {
        Position::from_word(self.get(word))
    }

    #[inline]
    fn set_position(&self, word: Word, position: Position) {
        self.set(word, position.to_word());
    }

    /// The error whose `errno` a word holds, unless that is zero.
    fn error(&self, word: Word) -> Option<io::Error> {
        let errno = self.get(word);
        (errno != 0).then(|| io::Error::from_raw_os_error(errno as i32))
    }

    fn set_error(&self, word: Word, errno: Option<i32>) {
        self.set(word, u64::from(errno.unwrap_or(nix::libc::EIO) as u32).max(1));
    }

    fn block<const LEN: usize>(&self, offset: FileOffset) -> [u8; LEN] {
        let mut block = [0; LEN];
        for (i, bytes) in block.as_chunks_mut().0.iter_mut().enumerate() {
            *bytes = self.get(Word::containing(offset).plus(i)).to_le_bytes();
        }
        block
    }

    fn set_block(&self, offset: FileOffset, block: &[u8]) {
        for (i, bytes) in block.as_chunks().0.iter().enumerate() {
            self.set(Word::containing(offset).plus(i), u64::from_le_bytes(*bytes));
        }
    }
}
