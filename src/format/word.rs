//! The header's words that change while the cache is in use, and the bytes that fcntl locks.
//!
//! The words are never synced as such. After a power cut they are hints at most.

use super::{FileOffset, KeyHash, WORD_LEN};

pub(crate) const FLIGHT_SETS: usize = 64;
pub(crate) const FLIGHT_WAYS: usize = 8;
pub(crate) const STRIPES: usize = 64;

/// The number of a word, counted from the start of the file.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Word(pub usize);

impl Word {
    // What every get reads. These change seldom, so that the line stays in readers' caches.
    pub const TAIL: Self = Self::at(8192);
    /// The end of the latest replay of several steps, plus one while it is under way.
    pub const REPLAY: Self = Self::at(8200);
    /// Changes when handles should look at their path again. Odd during a replacement.
    pub const GENERATION: Self = Self::at(8208);
    pub const POLICY: Self = Self::at(8216);
    /// The time of the policies `lru` and `adaptive`, which writes advance.
    pub const CLOCK: Self = Self::at(8224);
    /// The sequence of the layout. When it changes, handles must map the file again.
    pub const LAYOUT: Self = Self::at(8232);

    // What every put writes.
    pub const LOCK: Self = Self::at(8320);
    pub const HEAD: Self = Self::at(8328);
    /// Records before this position are in the index.
    pub const INDEXED: Self = Self::at(8336);
    /// Four words: entries, live bytes, dirty entries, dirty bytes.
    pub const TALLY: Self = Self::at(8344);
    /// The part of the clock's next tick that has passed.
    pub const CLOCK_FRACTION: Self = Self::at(8376);
    /// One more than the number of the slot being changed, or zero.
    pub const JOURNAL: Self = Self::at(8384);
    pub const JOURNAL_SLOT: Self = Self::at(8392);
    pub const JOURNAL_TAIL: Self = Self::at(8400);
    pub const JOURNAL_TALLY: Self = Self::at(8408);
    pub const PUTS: Self = Self::at(8440);

    // What every put reads.
    /// Nonzero when a waiter wants the lock handed over.
    pub const HUNGRY: Self = Self::at(8448);
    /// Nonzero when a shared guard may exist.
    pub const SHARED: Self = Self::at(8456);
    /// Nonzero when the mark may say that the file is clean.
    pub const CLEAN: Self = Self::at(8464);
    pub const EPOCH: Self = Self::at(8472);
    /// Writing past this position would overwrite the protected stretch. Zero if there is none.
    pub const PROTECTED_LIMIT: Self = Self::at(8480);
    /// The ring has disk space up to this position.
    pub const ALLOCATED: Self = Self::at(8488);
    /// A bit for each set of the first table of flights, if a key of that set may be in flight.
    pub const FLIGHTS: Self = Self::at(8496);
    /// The head as the latest commit without replay left it.
    pub const LOGGED: Self = Self::at(8504);

    // Bounds on the live records, each beside its successor for the next lap.
    pub const LARGEST: Self = Self::at(8512);
    pub const LARGEST_NEXT: Self = Self::at(8520);
    pub const EARLIEST: Self = Self::at(8528);
    pub const EARLIEST_NEXT: Self = Self::at(8536);
    pub const LAP_END: Self = Self::at(8544);
    pub const NEXT_OWNER: Self = Self::at(8552);
    /// The `errno` of a sync that failed, or zero.
    pub const SYNC_ERROR: Self = Self::at(8560);
    /// With `EPOCH`, the era of new records.
    pub const ATTEMPT: Self = Self::at(8568);

    // The eviction policy's latest sample.
    pub const SAMPLE_CURSOR: Self = Self::at(8576);
    pub const SAMPLE_STEPS_LEFT: Self = Self::at(8584);
    pub const SAMPLE_THRESHOLD: Self = Self::at(8592);
    pub const SAMPLE_FLAGS: Self = Self::at(8600);

    /// How little policy `adaptive` now goes by counts of uses.
    pub const DISTRUST: Self = Self::at(8608);
    /// The free pages up to this position are in memory. It is a hint.
    pub const BLANKED: Self = Self::at(8616);
    /// Nonzero while one waiter watches the writer lock for the rest. It is a hint.
    pub const WATCH: Self = Self::at(8624);

    // Statistics.
    pub const REMOVALS: Self = Self::at(8640);
    /// Four words, one for each reason.
    pub const EVICTIONS: Self = Self::at(8648);
    pub const COPIED_BYTES: Self = Self::at(8680);
    pub const RECOVERIES: Self = Self::at(8688);
    pub const DAMAGED: Self = Self::at(8696);
    /// The head when the statistics were last reset.
    pub const STATS_START: Self = Self::at(8704);

    /// Nonzero until the file's name is on disk.
    pub const NAME_UNSYNCED: Self = Self::at(8768);
    /// Nonzero once another file is about to be renamed over this one.
    pub const REPLACED: Self = Self::at(8776);
    /// No dirty record lies before this position.
    pub const DIRTY_FROM: Self = Self::at(8784);
    /// The entries that the holder of [`LockByte::STORE`] is writing back.
    pub const IN_FLIGHT: Self = Self::at(8792);
    /// One more than the number of the mark's copy that is known to be on disk, or zero, and
    /// a flag while a later mark is on its way there.
    pub const DURABLE_MARK: Self = Self::at(8800);
    /// Nonzero once damage has cost a dirty entry its slot.
    pub const DIRTY_LOST: Self = Self::at(8808);
    /// The `errno` of the latest failure to grow, or zero.
    pub const GROWTH_ERROR: Self = Self::at(8816);
    /// Always zero. Writing that to it moves the file's modification time.
    pub const SPARE: Self = Self::at(8824);
    /// Rises when a writer leaves for another file that has taken this one's name.
    pub const LEAVERS: Self = Self::at(8832);
    /// From the end of the layout up to this offset, the file is zeros that have disk space.
    pub const PREPARED: Self = Self::at(8840);
    /// The next index has every entry whose record lies before this position.
    pub const BACKFILLED: Self = Self::at(8848);
    /// So many words of the next index are in memory. It is a hint.
    pub const PAGED_IN: Self = Self::at(8856);
    /// One more than the position at which the rest of the ring was last all zeros, or zero.
    pub const WIPED: Self = Self::at(8864);

    /// The first table of flights: a key word for each cell, and apart from those two more each.
    pub const FLIGHT_KEYS: Self = Self::at(12288);
    pub const FLIGHT_DETAILS: Self = Self::at(36864);

    const STRIPE_TABLE: Self = Self::at(16384);

    /// Two cache lines, because processors fetch lines in pairs.
    const STRIPE_WORDS: usize = 16;

    const fn at(offset: usize) -> Self {
        Self(offset / WORD_LEN as usize)
    }

    pub fn containing(offset: FileOffset) -> Self {
        Self::at(offset.0 as usize)
    }

    pub const fn offset(self) -> FileOffset {
        FileOffset(self.0 as u64 * WORD_LEN)
    }

    /// Every word that a reset of the statistics zeroes.
    pub fn counters() -> impl Iterator<Item = Self> {
        let striped = (0..STRIPES).flat_map(|stripe| [Self::hits(stripe), Self::misses(stripe)]);
        (Self::REMOVALS.0..=Self::DAMAGED.0).map(Self).chain([Self::PUTS]).chain(striped)
    }

    pub const fn plus(self, words: usize) -> Self {
        Self(self.0 + words)
    }

    pub fn hits(stripe: usize) -> Self {
        Self::STRIPE_TABLE.plus(stripe % STRIPES * Self::STRIPE_WORDS)
    }

    pub fn misses(stripe: usize) -> Self {
        Self::hits(stripe).plus(1)
    }
}

/// An offset that fcntl locks. All lie far past the end of any cache file.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct LockByte(pub u64);

impl LockByte {
    /// Shared guards hold a read lock here.
    pub const SHARED: Self = Self(1 << 60);

    /// A write-through holds a read lock here; a write-back or a replacement, a write lock.
    pub const STORE: Self = Self(Self::SHARED.0 - 2);
    /// Held while waiting for a write lock on [`Self::STORE`], to be the next to get it.
    pub const STORE_QUEUE: Self = Self(Self::SHARED.0 - 4);
    /// Held while building the file's replacement.
    pub const COPIER: Self = Self(Self::SHARED.0 - 6);
    /// A read lock here says that the file is being built. On a file of version 1, it says that a
    /// writer who knows no later version has it mapped.
    pub const BUILDING: Self = Self(Self::SHARED.0 - 8);
    /// Held by a layer that must be the cache's only user.
    #[cfg(feature = "disk")]
    pub const SOLE_USE: Self = Self(Self::SHARED.0 - 10);
    /// A read lock here says that the file has been adopted in this boot.
    pub const IN_USE: Self = Self(Self::SHARED.0 - 12);

    /// No byte that is locked lies below this.
    pub const LOWEST: Self = Self::IN_USE;

    /// A writing process holds a write lock here for as long as it lives.
    pub fn owner(id: u32) -> Self {
        Self(Self::SHARED.0 + 1 + u64::from(id))
    }

    pub fn is_owner(self) -> bool {
        (Self::owner(0).0..=Self::owner(u32::MAX).0).contains(&self.0)
    }

    /// A byte of a cache's directory.
    pub fn beacon(hash: KeyHash) -> Self {
        Self(1 << 61 | hash.0 >> 3)
    }
}
