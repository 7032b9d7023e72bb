//! The one copier, which fills a new file for a resize, a repair, growth or a backup.
//!
//! It needs no lock. It reads the source's log from the tail, copying what is live, and goes on to
//! repeat whatever writers have appended since. Evictions have no record, so it notes where in the
//! source each entry came from, and drops the entry once the source's tail has passed that place.
//! If writers lap it, that drops everything, and it carries on from the tail.
//!
//! The copies form one transaction, so a power cut never leaves a part of them.

use std::sync::atomic::Ordering::Relaxed;

use super::loss::LOST_WRITE;
use crate::engine::index::buckets::{Occupied, SlotNumber};
use crate::engine::log::replay::GROUP;
use crate::engine::paging::ReadAhead;
use crate::engine::{Draft, Engine, EvictionHook, WhenToGrow, Writer, has_expired};
use crate::error::{Context, Error, Result};
use crate::format::{BUCKET_WORDS, FileOffset, Header, Kind, Position, Record, WORD_LEN, Word};
use crate::sys::cpu::prefetch;
use crate::sys::mapping::Words;
use crate::types::{Eviction, EvictionReason, Policy, Verdict};

/// How often to try to read the head and the tail with no write in between.
const SNAPSHOT_ATTEMPTS: usize = 1000;
const WORDS_PER_PAGE: u64 = 512;

pub(crate) struct Copier<'a> {
    /// A file that nobody else can reach yet.
    target: Engine,
    hook: Option<&'a EvictionHook>,
    progress: Progress<'a>,
    /// The target's ring is on disk up to here, and its index too if it has not changed since.
    flushed: Position,
    flushed_whole: Option<(Position, Position)>,
}

struct Progress<'a> {
    source: &'a Engine,
    /// The source's, when the copy began. A rebuild or a change of policy makes it void.
    epoch: u64,
    policy: Policy,
    /// The source's log is copied up to `position`. From `news` on it may undo what was copied.
    position: Position,
    news: Position,
    /// For each slot of the target, the position in the source that its entry came from.
    origins: Words,
    /// The record that ends the transaction so far.
    last: Option<Record>,
    /// The target has made room by its own policy, so its order is no longer the source's.
    is_shuffled: bool,
    /// A removal may have been missed, or the target is too small after all.
    is_void: bool,
    has_lost_a_write: bool,
}

impl<'a> Copier<'a> {
    /// Where a copy's log must start. Ordinals are positions, so it must stay ahead of the source.
    pub fn start_after(source: &Engine) -> Position {
        source.header.head() + (4 * source.superblock.capacity).max(1 << 32)
    }

    /// If the target is smaller and the entries do not fit, its policy picks which stay, and `hook`
    /// is asked.
    pub fn new(source: &'a Engine, target: Engine, hook: Option<&'a EvictionHook>) -> Result<Self> {
        let origins = Words::anonymous(target.index.end() as u64 * WORD_LEN)
            .context("allocate memory for a copy")?;
        // Where most of it will be used anyway, that spares each entry a TLB miss.
        if source.header.entries() >= target.index.end() as u64 / WORDS_PER_PAGE {
            origins.prefer_huge_pages(FileOffset(0));
        }
        let progress = Progress {
            source,
            epoch: source.header.get(Word::EPOCH),
            policy: target.header.policy(),
            position: source.header.tail(),
            news: source.header.indexed(),
            origins,
            last: None,
            is_shuffled: false,
            is_void: false,
            has_lost_a_write: false,
        };
        Ok(Self { flushed: target.header.head(), flushed_whole: None, target, hook, progress })
    }

    pub fn target(&self) -> &Engine {
        &self.target
    }

    /// The bytes of the source's log that are yet to be read.
    pub fn backlog(&self) -> u64 {
        let Progress { source, position, .. } = self.progress;
        source.header.head() - position.max(source.header.tail())
    }

    /// Whether this copy must be thrown away, and made again under the lock.
    pub fn is_void(&self) -> bool {
        let Progress { source, epoch, policy, is_void, .. } = self.progress;
        is_void
            || source.header.get(Word::EPOCH) != epoch
            || source.header.policy() != policy
            || source.header.head() > self.target.header.head()
    }

    /// Fails if the copier has seen that damage cost the source a dirty entry.
    pub fn require_no_lost_write(&self) -> Result<()> {
        let Progress { source, has_lost_a_write, .. } = self.progress;
        match has_lost_a_write || source.header.get(Word::DIRTY_LOST) != 0 {
            true => Err(Error::damaged(LOST_WRITE)),
            false => Ok(()),
        }
    }

    /// Copies what is live in the log so far. The target may then lack keys that were rewritten
    /// meanwhile.
    pub fn catch_up(&mut self) -> Result<()> {
        let end = self.progress.source.header.indexed();
        self.copy(end, None)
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
        self.copy(head, Some(tail))?;
        let is_exact = self.progress.position == head && !self.is_void();
        self.progress.has_lost_a_write |=
            is_exact && Some(self.target.header.dirty_entries()) < dirty;
        Ok(is_exact)
    }

    fn copy(&mut self, end: Position, exact_tail: Option<Position>) -> Result<()> {
        let Self { target, hook, progress, .. } = self;
        target.header.set(Word::CLOCK, progress.source.header.get(Word::CLOCK));
        let mut writer = Writer::of_unshared(target, *hook).growing(WhenToGrow::Late);
        let copied = Round { writer: &mut writer, progress, exact_tail }.run(end);
        progress.is_void |= writer.outgrown().is_some();
        if progress.is_void { Ok(()) } else { copied }
    }

    /// Writes the target's ring to disk, and with `index_too` all of it, so that little is left.
    pub fn flush(&mut self, index_too: bool) -> Result<()> {
        let (target, (tail, head)) = (&self.target, self.extent());
        target.to_disk(|| target.ring.sync(self.flushed.max(tail), head))?;
        self.flushed = head;
        if index_too {
            target.to_disk(|| target.index.words.sync())?;
            self.flushed_whole = Some((tail, head));
        }
        Ok(())
    }

    /// Gives up the target, synced unless `may_skip_sync` and recovery would find all of it or none.
    pub fn finish(mut self, may_skip_sync: bool) -> Result<Engine> {
        let Progress { source, last, is_shuffled, .. } = self.progress;
        let is_flushed = self.flushed_whole == Some(self.extent());
        let writer = Writer::of_unshared(&mut self.target, None);
        for word in Word::counters() {
            writer.header.add(word, source.header.get(word));
        }
        source.label().map(|label| writer.set_label(label)).transpose()?;

        let (tail, head, mark) = (writer.header.tail(), writer.header.head(), writer.mark());
        let last = last.filter(|last| last.position >= tail);
        if let Some(last) = last {
            let header = last.header.in_transaction(last.header.follows(), false);
            writer.ring.write_header(&writer.place(header, last.hash, last.position));
            self.flushed = self.flushed.min(last.position);
        }
        let is_one_transaction = !is_shuffled
            && head - mark.tail <= writer.superblock.capacity
            && last.map_or(mark.tail, |last| last.end()) == head;
        if !(may_skip_sync && is_one_transaction) {
            writer.sync_from(self.flushed, mark)?;
        }
        if is_flushed {
            writer.checkpoint()?;
        }
        Ok(self.target)
    }

    fn extent(&self) -> (Position, Position) {
        (self.target.header.tail(), self.target.header.head())
    }
}

/// One run through the source's log.
struct Round<'r, 'w, 'a> {
    writer: &'r mut Writer<'w>,
    progress: &'r mut Progress<'a>,
    /// The tail of the state to reach. With one, every record is repeated, live or not.
    exact_tail: Option<Position>,
}

impl Round<'_, '_, '_> {
    fn run(&mut self, end: Position) -> Result<()> {
        let source = self.progress.source;
        self.progress.position = self.progress.position.max(self.tail());
        let end = end.min(self.progress.position + source.superblock.capacity);
        let mut read_ahead = ReadAhead::new(source, self.progress.position, end);
        while self.progress.position < end {
            let start = self.progress.position;
            let group = self.read_group(end);
            for record in group.iter().flatten() {
                read_ahead.reach(source, record.position);
                self.repeat(record)?;
                if source.has_passed(record.position) {
                    break;
                }
                self.progress.position = record.end();
            }
            if group[0].is_none() && !source.has_passed(start) {
                self.skip_gap(end);
            }
            if self.progress.position < end && source.has_passed(self.progress.position) {
                if self.exact_tail.is_some() {
                    return Ok(());
                }
                self.progress.position = source.header.tail();
            }
        }
        self.follow_tail();
        self.drop_shuffled()
    }

    fn tail(&self) -> Position {
        self.exact_tail.unwrap_or_else(|| self.progress.source.header.tail())
    }

    /// The next few records, with their buckets on the way in both files.
    fn read_group(&self, end: Position) -> [Option<Record>; GROUP] {
        let Progress { source, mut position, .. } = *self.progress;
        let group = std::array::from_fn(|_| {
            let record = (position < end).then(|| source.ring.record(position))??;
            position = record.end();
            (position <= end).then_some(record)
        });
        for record in group.iter().flatten() {
            source.index.prefetch(record.hash);
            self.writer.index.prefetch(record.hash);
            let home = record.hash.home(self.writer.superblock.buckets) as usize;
            prefetch(&self.progress.origins.get()[home * BUCKET_WORDS]);
        }
        group
    }

    #[cold]
    fn skip_gap(&mut self, end: Position) {
        let progress = &mut *self.progress;
        let gap_end = progress.source.ring.step(progress.position, end).end();
        if !progress.source.has_passed(progress.position) {
            progress.is_void |= gap_end > progress.news;
            progress.has_lost_a_write |= progress.source.header.dirty_entries() > 0;
            progress.position = gap_end;
        }
    }

    /// Gives one record of the source its effect on the target, unless the tail overtakes it.
    #[inline]
    fn repeat(&mut self, record: &Record) -> Result<()> {
        let (source, is_news) = (self.progress.source, record.position >= self.progress.news);
        let live = source.live(*record);
        let dirty = match self.exact_tail {
            Some(_) => record.header.is_dirty(),
            None => live.is_some_and(|live| live.is_dirty()),
        };
        let stays = record.header.kind().has_value()
            && (live.is_some() || self.exact_tail.is_some())
            && (dirty || !has_expired(&record.header));
        if !stays && !is_news {
            return Ok(());
        }
        source.ring.with_key(record, |key| {
            if source.has_passed(record.position) {
                return Ok(());
            }
            let is_known = is_news && self.writer.indexed(key, record.hash).next().is_some();
            // Otherwise it is written as a move, and leaves the key's other values alone.
            let replaces = is_known && record.header.kind() == Kind::Put;
            let header = record.header.for_copy(dirty);
            let header = if replaces { header.with_kind(Kind::Put) } else { header };
            if stays && self.copy_value(record, header, key, live.map(|live| live.at))? {
                return Ok(());
            }
            let removal = Draft::remove(key).unwrap_or(Draft::clear());
            let header = match record.header.kind() {
                Kind::Clear => removal.header,
                _ if !is_known => return Ok(()),
                Kind::Put | Kind::Remove => removal.header,
                Kind::PutOne | Kind::RemoveOne => removal.only(record.header.ordinal()).header,
                Kind::Clean => removal.header.with_kind(Kind::Clean),
            };
            self.append(&Draft { header, ..removal }, record)
        })
    }

    /// False if the value is damaged or overwritten, or too large for the target.
    #[inline]
    fn copy_value(
        &mut self,
        record: &Record,
        header: Header,
        key: &[u8],
        slot: Option<Occupied>,
    ) -> Result<bool> {
        let source = self.progress.source;
        if !self.takes(record, &header)? {
            return Ok(false);
        }
        let copy = self.admit(header, record)?;
        let writer = &mut *self.writer;
        writer.ring.copy_body(&copy, &source.ring, record);
        let is_intact = writer.frozen().borrow(&copy).is_some();
        if source.has_passed(record.position) {
            return Ok(false);
        }
        if !is_intact {
            self.progress.has_lost_a_write |= header.is_dirty();
            writer.count_damage();
            return Ok(false);
        }
        writer.ring.write_header(&copy);
        writer.index_written(&copy, key);
        self.progress.last = Some(copy);
        if let Some(at) = writer.index.locate(&copy) {
            self.progress.origins.get()[at.number.0].store(record.position.to_word(), Relaxed);
            slot.inspect(|old| writer.index.set(at.number, at.slot.with_usage(old.slot.usage())));
        }
        Ok(true)
    }

    /// Whether the target takes an entry of this size. One that it does not counts as evicted.
    #[inline]
    fn takes(&self, record: &Record, header: &Header) -> Result<bool> {
        let (source, writer) = (self.progress.source, &*self.writer);
        if writer.superblock.capacity >= source.superblock.capacity {
            return Ok(true);
        }
        let Err(too_large) = writer.check_size(header) else { return Ok(true) };
        let is_vetoed = |hook: &EvictionHook| {
            let (key, mut value, metadata) =
                (source.ring.key(record), Vec::new(), source.metadata(record));
            source.ring.read_value(record, &mut value)
                && hook(&Eviction::new(&key, &value, metadata, EvictionReason::Space))
                    == Verdict::Veto
        };
        if writer.is_pinned(header.is_dirty()) || writer.hook.is_some_and(is_vetoed) {
            return Err(too_large);
        }
        writer.count_eviction(EvictionReason::Space);
        Ok(false)
    }

    /// Writes a record with no value, for the key of `original`.
    fn append(&mut self, draft: &Draft<'_>, original: &Record) -> Result<()> {
        let record = self.admit(draft.header, original)?;
        self.writer.ring.write(&record, draft);
        self.writer.index_written(&record, draft.key);
        self.progress.last = Some(record);
        Ok(())
    }

    /// Makes room for a record with the key of `original`, and places it.
    #[inline]
    fn admit(&mut self, header: Header, original: &Record) -> Result<Record> {
        if !self.has_plain_room(&header) {
            self.follow_tail();
            // What one file held, another of its size holds. Making room would only apply today's
            // limits to entries that were stored under another policy.
            let (old, new) = (&self.progress.source.superblock, &self.writer.superblock);
            let fits = new.capacity >= old.capacity
                && new.max_entries >= old.max_entries
                && header.record_len() <= self.writer.free_bytes();
            if !fits && !self.has_plain_room(&header) {
                let head = self.writer.header.head();
                self.writer.admit_copy(&header)?;
                self.progress.is_shuffled |= self.writer.header.head() != head;
            }
        }
        self.writer.prepare_to_write(header.record_len())?;
        let header = header.in_transaction(self.progress.last.is_some(), true);
        Ok(self.writer.place(header, original.hash, self.writer.header.head()))
    }

    /// Whether a record fits with no plan. A target as large as the source has that one's reserve,
    /// and a smaller one needs none while it has nothing pinned and no garbage to win back.
    #[inline]
    fn has_plain_room(&self, header: &Header) -> bool {
        let (source, target) = (self.progress.source, &*self.writer);
        let may_fill = target.superblock.capacity >= source.superblock.capacity
            || target.superblock.growth.is_none()
                && target.dead_bytes() == 0
                && !source.holds_pinned()
                && !target.holds_pinned()
                && !header.is_dirty()
                && source.header.live_bytes() <= target.superblock.capacity;
        may_fill
            && header.record_len() <= target.free_bytes()
            && target.header.entries() < target.superblock.max_entries
    }

    fn has_left_the_source(&self, number: SlotNumber, tail: Position) -> bool {
        self.progress.origins.get()[number.0].load(Relaxed) < tail.to_word()
    }

    /// Takes the target's tail past what the source's has passed.
    fn follow_tail(&mut self) {
        let (target, tail) = (self.writer.engine(), self.tail());
        for step in target.scan_ahead(target.header.tail(), target.header.head()) {
            match target.live_at(step) {
                None => self.writer.pass(step),
                Some(live) if self.has_left_the_source(live.at.number, tail) => {
                    self.writer.evict(&live, None);
                }
                Some(_) => break,
            }
        }
    }

    /// Removes the rest of those entries, which the target has moved away from its tail.
    fn drop_shuffled(&mut self) -> Result<()> {
        let (target, tail) = (self.writer.engine(), self.tail());
        let slots = 0..if self.progress.is_shuffled { target.index.end() } else { 0 };
        for at in target.index.occupied_in(slots) {
            if self.has_left_the_source(at.number, tail)
                && let Ok(Some(record)) = target.pointed_at(at, target.header.tail())
            {
                let key = target.ring.key(&record);
                self.append(&Draft::remove(&key)?.only(record.header.ordinal()), &record)?;
            }
        }
        Ok(())
    }
}
