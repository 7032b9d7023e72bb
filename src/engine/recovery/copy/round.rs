//! One run of the copier through the source's log.

use std::sync::atomic::Ordering::Relaxed;

use super::{CopyState, origins_for};
use crate::engine::index::buckets::{Occupied, SlotNumber};
use crate::engine::layout::UNLIMITED;
use crate::engine::log::replay::{GROUP, Live};
use crate::engine::paging::ReadAhead;
use crate::engine::space::tail::{Action, TailGoal};
use crate::engine::{Draft, EvictionHook, Occupancy, Writer, has_expired};
use crate::error::Result;
use crate::format::{BUCKET_WORDS, Header, Kind, Position, Record};
use crate::sys::cpu::prefetch;
use crate::sys::mapping::Words;
use crate::types::{Eviction, EvictionReason, Verdict};

/// More at once fills the disk's queue, and a writer that needs one page then waits for seconds.
const LONGEST_FLUSH: u64 = 16 << 20;

pub(super) struct Round<'r, 'w, 'a> {
    pub writer: &'r mut Writer<'w>,
    pub progress: &'r mut CopyState<'a>,
    /// The tail of the state to reach. With one, every record is repeated, live or not.
    pub exact_tail: Option<Position>,
    pub flushes: bool,
}

/// The target's entries whose originals the source's tail has passed.
struct Departed<'a> {
    origins: &'a Words,
    source_tail: Position,
}

impl Departed<'_> {
    fn has(&self, slot: SlotNumber) -> bool {
        self.origins.get()[slot.0].load(Relaxed) < self.source_tail.to_word()
    }
}

impl TailGoal for Departed<'_> {
    fn meet(&mut self, _: &Writer<'_>, oldest: &Live) -> Result<Action> {
        Ok(if self.has(oldest.at.number) { Action::Evict(None) } else { Action::Stop })
    }
}

impl Round<'_, '_, '_> {
    pub fn run(&mut self, end: Position) -> Result<()> {
        self.progress.position = self.progress.position.max(self.tail());
        let capacity = self.progress.source.latest()?.layout.capacity;
        let end = end.min(self.progress.position + capacity);
        let mut read_ahead = ReadAhead::new(self.progress.source, self.progress.position, end);
        while self.progress.position < end {
            if !self.progress.source.is_mapped() {
                self.progress.source = self.progress.source.latest()?;
            }
            let (source, start) = (self.progress.source, self.progress.position);
            let group = self.read_group(end);
            for record in group.iter().flatten() {
                read_ahead.reach(source, record.position);
                self.repeat(record)?;
                if self.is_overtaken(record.position) {
                    break;
                }
                self.progress.position = record.end();
            }
            if self.flushes && self.writer.header.head() - self.progress.flushed >= LONGEST_FLUSH {
                self.progress.flush(self.writer)?;
            }
            if group[0].is_none() && !self.is_overtaken(start) {
                self.skip_gap(end);
            }
            if self.progress.position < end && source.has_passed(self.progress.position) {
                if self.exact_tail.is_some() {
                    return Ok(());
                }
                self.progress.position = source.header.tail();
            }
        }
        self.follow_tail()?;
        self.drop_shuffled()
    }

    /// Whether what has been read of the source at `position` means nothing.
    #[inline]
    fn is_overtaken(&self, position: Position) -> bool {
        self.progress.source.has_passed(position) || !self.progress.source.is_mapped()
    }

    fn tail(&self) -> Position {
        self.exact_tail.unwrap_or_else(|| self.progress.source.header.tail())
    }

    /// The next few records, with their buckets on the way in both files.
    fn read_group(&self, end: Position) -> [Option<Record>; GROUP] {
        let CopyState { source, mut position, .. } = *self.progress;
        let group = std::array::from_fn(|_| {
            let record = (position < end).then(|| source.ring.record(position))??;
            position = record.end();
            (position <= end).then_some(record)
        });
        for record in group.iter().flatten() {
            source.index.prefetch(record.hash);
            self.writer.index.prefetch(record.hash);
            let home = record.hash.home(self.writer.index.buckets) as usize;
            prefetch(&self.progress.origins.get()[home * BUCKET_WORDS]);
        }
        group
    }

    #[cold]
    fn skip_gap(&mut self, end: Position) {
        let gap_end = self.progress.source.ring.step(self.progress.position, end).end();
        if !self.is_overtaken(self.progress.position) {
            let progress = &mut *self.progress;
            progress.is_void |= gap_end > progress.news;
            progress.has_lost_a_write |= progress.source.header.dirty_entries() > 0;
            progress.position = gap_end;
            // A private rebuild has counted it.
            if !progress.source.is_private() {
                self.writer.count_damage();
            }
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
            if self.is_overtaken(record.position) {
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
        let writer = &*self.writer;
        writer.ring.copy_body(&copy, &source.ring, record);
        let is_intact = writer.frozen().borrow(&copy).is_some();
        if self.is_overtaken(record.position) {
            return Ok(false);
        }
        if !is_intact {
            self.progress.has_lost_a_write |= header.is_dirty();
            writer.count_damage();
            return Ok(false);
        }
        writer.ring.write_header(&copy);
        writer.advance_head_and_index(&copy, key);
        if let Some(at) = writer.index.locate(&copy) {
            self.progress.origins.get()[at.number.0].store(record.position.to_word(), Relaxed);
            if let Some(old) = slot {
                writer.index.set(at.number, at.slot.with_usage(old.slot.usage()));
            }
        }
        Ok(true)
    }

    /// Whether the target takes an entry of this size. One that it does not counts as evicted.
    #[inline]
    fn takes(&self, record: &Record, header: &Header) -> Result<bool> {
        let (source, writer) = (self.progress.source, &*self.writer);
        if writer.layout.limits.most.capacity >= source.layout.limits.most.capacity
            || writer.layout.capacity >= source.layout.capacity
        {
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
        writer.header.counters().count_eviction(EvictionReason::Space);
        Ok(false)
    }

    /// Writes a record with no value, for the key of `original`.
    fn append(&mut self, draft: &Draft<'_>, original: &Record) -> Result<()> {
        let record = self.admit(draft.header, original)?;
        self.writer.ring.write(&record, draft);
        self.writer.advance_head_and_index(&record, draft.key);
        Ok(())
    }

    /// Makes room for a record with the key of `original`, and places it.
    #[inline]
    fn admit(&mut self, header: Header, original: &Record) -> Result<Record> {
        if self.writer.header.entries() >= self.writer.layout.index.crowded_at() {
            self.grow_index()?;
        }
        if !self.has_plain_room(&header) {
            self.follow_tail()?;
            // What one file held, another of its size holds. Making room would only apply today's
            // limits to entries that were stored under another policy.
            let (old, new) = (&self.progress.source.layout, &self.writer.layout);
            let fits = new.capacity >= old.capacity
                && new.limits.most.max_entries >= old.max_entries()
                && header.record_len() <= self.writer.free_bytes();
            if !fits && !self.has_plain_room(&header) {
                let head = self.writer.header.head();
                self.writer.admit_copy(&header)?;
                self.progress.is_shuffled |= self.writer.header.head() != head;
            }
        }
        self.writer.prepare_to_write(header.record_len())?;
        Ok(self.writer.place(header, original.hash, self.writer.header.head()))
    }

    /// Gives the target a larger index at once, since the origins go by its slots.
    #[inline(never)]
    fn grow_index(&mut self) -> Result<()> {
        let (old, occupancy) = (self.writer.engine(), Occupancy::of(self.writer));
        self.writer
            .grow_index_for(Occupancy { entries: occupancy.entries + 1, ..occupancy }, u64::MAX)?;
        // A rebuild can leave the source with more entries than its limit, and a copy keeps them.
        if self.writer.header.entries() > self.writer.layout.index.most_entries() {
            let entries = 2 * self.writer.layout.index.slots();
            self.writer.begin_index(entries, UNLIMITED)?;
            self.writer.backfill(UNLIMITED)?;
        }
        let new = self.writer.engine();
        if new.layout.index == old.layout.index {
            return Ok(());
        }
        let origins = origins_for(new, self.progress.source)?;
        for step in new.scan_ahead(new.header.tail(), new.header.head()) {
            if let (Some(before), Some(after)) = (old.live_at(step), new.live_at(step)) {
                let origin = self.progress.origins.get()[before.at.number.0].load(Relaxed);
                origins.get()[after.at.number.0].store(origin, Relaxed);
            }
        }
        self.progress.origins = origins;
        Ok(())
    }

    /// Whether a record fits with no plan. A target as large as the source has that one's reserve,
    /// and a smaller one needs none while it has nothing pinned and no garbage to win back.
    #[inline]
    fn has_plain_room(&self, header: &Header) -> bool {
        let (source, target) = (self.progress.source, &*self.writer);
        let has_pinned = || source.holds_pinned() || target.holds_pinned() || header.is_dirty();
        let needs_no_reserve = || {
            !target.layout.ring_can_grow()
                && target.dead_bytes() == 0
                && !has_pinned()
                && source.header.live_bytes() <= target.layout.capacity
        };
        (target.layout.capacity >= source.layout.capacity || needs_no_reserve())
            && header.record_len() <= target.free_bytes()
            && target.header.entries() < target.layout.max_entries()
    }

    fn departed(&self) -> Departed<'_> {
        Departed { origins: &self.progress.origins, source_tail: self.tail() }
    }

    /// Takes the target's tail past what the source's has passed.
    fn follow_tail(&mut self) -> Result<()> {
        let target = self.writer.engine();
        let mut departed = Departed { origins: &self.progress.origins, source_tail: self.tail() };
        let steps = target.scan_ahead(target.header.tail(), target.header.head());
        self.writer.move_tail(steps, &mut departed)
    }

    /// Removes the rest of those entries, which the target has moved away from its tail.
    fn drop_shuffled(&mut self) -> Result<()> {
        let (target, tail) = (self.writer.engine(), self.tail());
        if !self.progress.is_shuffled
            || std::mem::replace(&mut self.progress.searched, tail) == tail
        {
            return Ok(());
        }
        // All are found first, since a removal may give the target another index or layout.
        let slots = target.index.occupied_from(0);
        let gone = slots.filter(|at| self.departed().has(at.number));
        let records = gone.filter_map(|at| target.pointed_at(at, target.header.tail()).ok()?);
        for (key, record) in Vec::from_iter(records.map(|it| (target.ring.key(&it), it))) {
            self.append(&Draft::remove(&key)?.only(record.header.ordinal()), &record)?;
        }
        Ok(())
    }
}
