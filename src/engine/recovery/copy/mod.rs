//! The one copier, which fills a new file for a repair, a backup or a smaller cache.
//!
//! It needs no lock. It reads the source's log from the tail, copying what is live, and goes on to
//! repeat whatever writers have appended since. Evictions have no record, so it notes where in the
//! source each entry came from, and drops the entry once the source's tail has passed that place.
//! If writers lap it, that drops everything, and it carries on from the tail.
//!
//! If the source grows meanwhile, the copier follows, and the target grows as any cache does.

mod round;

use round::Round;

use super::loss;
use crate::engine::{Engine, EvictionHook, Occupancy, Writer};
use crate::error::{Context, Result};
use crate::format::{FileOffset, Limits, Position, Size, Superblock, WORD_LEN};
use crate::sys::mapping::Words;
use crate::types::Policy;

/// How often to try to read the head and the tail with no write in between.
const SNAPSHOT_ATTEMPTS: usize = 1000;
const WORDS_PER_PAGE: u64 = 512;

pub(crate) struct Copier<'a> {
    /// A file that nobody else can reach yet.
    target: Engine,
    hook: Option<&'a EvictionHook>,
    progress: CopyState<'a>,
    /// The target's tail and head when its index was last written to disk.
    flushed_whole: Option<(Position, Position)>,
}

struct CopyState<'a> {
    source: &'a Engine,
    /// The source's, when the copy began. A rebuild, or a change of either, makes it void.
    epoch: u64,
    policy: Policy,
    limits: Limits,
    /// The source's log is copied up to `position`. From `news` on it may undo what was copied.
    position: Position,
    news: Position,
    /// For each slot of the target, the position in the source that its entry came from.
    origins: Words,
    /// The target's ring is on disk up to here.
    flushed: Position,
    /// The target has made room by its own policy, so its order is no longer the source's.
    is_shuffled: bool,
    /// The source's tail when the whole target was last searched for entries that it has passed.
    searched: Position,
    /// A removal may have been missed.
    is_void: bool,
    has_lost_a_write: bool,
}

/// A word for each slot of the target's index.
fn origins_for(target: &Engine, source: &Engine) -> Result<Words> {
    let words = target.index.end() as u64;
    let origins = Words::anonymous(words * WORD_LEN).context("allocate memory for a copy")?;
    // Where most of it will be used anyway, that spares each entry a TLB miss.
    if source.header.entries() >= words / WORDS_PER_PAGE {
        origins.prefer_huge_pages(FileOffset(0));
    }
    Ok(origins)
}

impl CopyState<'_> {
    fn flush(&mut self, target: &Engine) -> Result<()> {
        let (from, head) = (self.flushed.max(target.header.tail()), target.header.head());
        target.to_disk(|| target.last_mapped().ring.sync(from, head))?;
        self.flushed = head;
        Ok(())
    }
}

impl<'a> Copier<'a> {
    /// For a new file with these limits, which is to take the entries of `source`. It keeps the seed,
    /// since flights go by hash.
    pub fn superblock_for(source: &Engine, limits: Limits) -> Superblock {
        let fitted = Occupancy::by_new_sample(source).fitted(&limits);
        // The present ring holds the entries, so a shrink must not round its way past that.
        let capacity = fitted.capacity.min(source.layout.capacity).max(limits.first_capacity());
        Self::superblock_of(source, limits, Size { capacity, ..fitted })
    }

    /// For a new file of the same size as `source`.
    pub fn superblock_for_copy(source: &Engine) -> Superblock {
        Self::superblock_of(source, source.layout.limits, source.layout.size())
    }

    fn superblock_of(source: &Engine, limits: Limits, size: Size) -> Superblock {
        let Superblock { is_sparse, seed, .. } = source.superblock;
        Superblock::new(limits, size, is_sparse, seed).with_history(source.layout.index.cells > 0)
    }

    /// Where a copy's log must start. Ordinals are positions, so it must stay ahead of the source.
    pub fn start_after(source: &Engine) -> Position {
        source.header.head() + (4 * source.layout.capacity).max(1 << 32)
    }

    /// If the target is smaller and the entries do not fit, its policy picks which stay, and `hook`
    /// is asked.
    pub fn new(source: &'a Engine, target: Engine, hook: Option<&'a EvictionHook>) -> Result<Self> {
        // A copy that its source overtakes is left beyond the head.
        target.header.free_space().forget_wiped();
        let progress = CopyState {
            source,
            epoch: source.header.log().epoch(),
            policy: target.header.policy(),
            limits: source.layout.limits,
            position: source.header.tail(),
            news: source.header.indexed(),
            origins: origins_for(&target, source)?,
            flushed: target.header.head(),
            is_shuffled: false,
            searched: source.header.tail(),
            is_void: false,
            has_lost_a_write: false,
        };
        Ok(Self { flushed_whole: None, target, hook, progress })
    }

    /// The bytes of the source's log that are yet to be read.
    pub fn backlog(&self) -> u64 {
        let CopyState { source, position, .. } = self.progress;
        source.header.head() - position.max(source.header.tail())
    }

    /// Whether this copy must be thrown away, and made again under the lock.
    pub fn is_void(&self) -> bool {
        let CopyState { source, epoch, policy, limits, is_void, .. } = self.progress;
        is_void
            || !source.latest().is_ok_and(|source| source.layout.limits == limits)
            || source.header.log().epoch() != epoch
            || source.header.policy() != policy
            || source.header.head() > self.target.header.head()
    }

    /// Fails if the copier has seen that damage cost the source a dirty entry.
    pub fn require_no_lost_write(&self) -> Result<()> {
        let CopyState { source, has_lost_a_write, .. } = self.progress;
        loss::require_none(source, has_lost_a_write)
    }

    /// Copies what is live in the log so far. The target may then lack keys that were rewritten
    /// meanwhile. If `flushes`, it writes the target's ring to disk as it goes.
    pub fn catch_up(&mut self, flushes: bool) -> Result<()> {
        let end = self.progress.source.header.indexed();
        self.copy(end, None, flushes)?;
        if flushes { self.progress.flush(&self.target) } else { Ok(()) }
    }

    /// Follows [`Self::catch_up`], and brings the target to the very state that the source has now.
    /// False if writers got in the way.
    pub fn catch_up_exactly(&mut self) -> Result<bool> {
        let (source, header) = (self.progress.source, &self.progress.source.header);
        let snapshots = (0..SNAPSHOT_ATTEMPTS).filter_map(|_| {
            let head = header.head();
            // The tally is the log's only between two writes.
            let dirty =
                (header.indexed() == head && source.is_settled()).then(|| header.dirty_entries());
            let tail = header.tail();
            (header.head() == head).then_some((head, tail, dirty))
        });
        let mut snapshot = None;
        for taken @ (.., dirty) in snapshots {
            snapshot = Some(taken);
            if dirty.is_some() {
                break;
            }
        }
        let Some((head, tail, dirty)) = snapshot else { return Ok(false) };
        self.copy(head, Some(tail), false)?;
        let is_exact = self.progress.position == head && !self.is_void();
        self.progress.has_lost_a_write |=
            is_exact && Some(self.target.header.dirty_entries()) < dirty;
        Ok(is_exact)
    }

    fn copy(&mut self, end: Position, exact_tail: Option<Position>, flushes: bool) -> Result<()> {
        let Self { target, hook, progress, .. } = self;
        target.header.ranking().inherit(&progress.source.header.ranking());
        let mut writer = Writer::of_unshared(target, *hook);
        let copied = Round { writer: &mut writer, progress, exact_tail, flushes }.run(end);
        if progress.is_void { Ok(()) } else { copied }
    }

    /// Writes all of the target to disk, so that it needs no rebuild after a power cut.
    pub fn flush(&mut self) -> Result<()> {
        self.progress.flush(&self.target)?;
        self.target.last_mapped().sync_indexes()?;
        self.flushed_whole = Some(self.extent());
        Ok(())
    }

    /// Gives up the target, synced.
    pub fn finish(mut self) -> Result<Engine> {
        let CopyState { source, flushed, .. } = self.progress;
        let is_flushed = self.flushed_whole == Some(self.extent());
        let writer = Writer::of_unshared(&mut self.target, None);
        writer.header.counters().inherit(&source.header.counters());
        if let Some(label) = source.label() {
            writer.set_label(label)?;
        }
        writer.sync_from(flushed, writer.mark())?;
        if is_flushed {
            writer.checkpoint()?;
        }
        Ok(self.target)
    }

    fn extent(&self) -> (Position, Position) {
        (self.target.header.tail(), self.target.header.head())
    }
}
