//! Applying records to the index. It cannot fail, and doing any part twice does no harm.

use super::ring::Step;
use crate::engine::header::{SlotChange, Tally};
use crate::engine::index::buckets::Occupied;
use crate::engine::paging::{LONGEST_STREAMED, ReadAhead};
use crate::engine::space::policy;
use crate::engine::{Bookkeeper, Engine, Writer, has_expired};
use crate::format::{KeyHash, Kind, Position, Record, Slot};

/// How many records of a scan have their buckets fetched together.
pub(in crate::engine) const GROUP: usize = 16;

/// A record and the slot that points at it.
#[derive(Clone, Copy, Debug)]
pub(in crate::engine) struct Live {
    pub record: Record,
    pub at: Occupied,
}

impl Live {
    /// A slot only ever takes the bit from its record, so one that has it alone is damaged.
    #[inline]
    pub fn is_dirty(&self) -> bool {
        self.at.slot.is_dirty() && self.record.header.is_dirty()
    }

    /// Whether it has expired, and no store is waiting for it.
    #[inline]
    pub fn is_reclaimable(&self) -> bool {
        has_expired(&self.record.header) && !self.is_dirty()
    }

    #[inline]
    pub fn tally(&self) -> Tally {
        Tally::one(self.record.len(), self.is_dirty())
    }
}

impl Engine {
    /// The record with its slot, if it has one.
    #[inline(always)]
    pub(in crate::engine) fn live(&self, record: Record) -> Option<Live> {
        let at = record.header.kind().has_value().then(|| self.index.locate(&record))??;
        Some(Live { record, at })
    }

    #[inline(always)]
    pub(in crate::engine) fn live_at(&self, step: Step) -> Option<Live> {
        self.live(step.record()?)
    }

    /// Prefetches the buckets of what looks like a group of records. Gives their keys, and its end.
    #[inline(never)]
    pub(in crate::engine) fn scout(
        &self,
        mut position: Position,
        head: Position,
    ) -> ([Option<KeyHash>; GROUP], Position) {
        let keys = std::array::from_fn(|_| {
            let (key, len) = (position < head).then(|| self.ring.glimpse(position))??;
            self.ring.prefetch(position + GROUP as u64 * len);
            position = position + len;
            Some(key)
        });
        keys.iter().flatten().for_each(|&key| self.index.prefetch(key));
        (keys, position)
    }

    /// Scans the log, prefetching the buckets of the records that come next.
    ///
    /// A prefetch holds the processor up until its address is translated. Translations overlap
    /// only if they are asked for close together, so the scan goes in groups.
    pub(in crate::engine) fn scan_ahead(
        &self,
        from: Position,
        to: Position,
    ) -> impl Iterator<Item = Step> {
        let (mut steps, mut group, mut next) = (self.ring.scan(from, to), [None; GROUP], GROUP);
        let mut read_ahead = ReadAhead::new(self, from, to);
        std::iter::from_fn(move || {
            if next == GROUP {
                group.fill_with(|| {
                    let step = steps.next()?;
                    if step.end() - step.start() <= LONGEST_STREAMED {
                        read_ahead.reach(self, step.end());
                    }
                    Some(step)
                });
                for record in group.iter().filter_map(|step| step.and_then(Step::record)) {
                    self.index.prefetch(record.hash);
                }
                next = 0;
            }
            next += 1;
            group[next - 1]
        })
    }
}

impl Bookkeeper<'_> {
    /// The key's indexed values, expired or not, in no order.
    #[inline]
    pub(in crate::engine) fn indexed(
        &self,
        key: &[u8],
        hash: KeyHash,
    ) -> impl Iterator<Item = Live> {
        let mut matches = self.index.matches(hash);
        let mut exhausted = false;
        std::iter::from_fn(
            #[inline(always)]
            move || {
                if exhausted {
                    return None;
                }
                let (record, at) =
                    self.next_indexed(&mut matches, key, hash, self.header.tail()).ok()??;
                exhausted = !at.slot.is_one_of_several();
                Some(Live { record, at })
            },
        )
    }
}

impl Writer<'_> {
    /// Indexes whatever is committed and not yet indexed.
    #[inline]
    pub fn replay(&self) {
        if self.header.indexed() < self.header.head() {
            self.replay_with(|record, key| {
                self.apply(record, key);
                true
            });
        }
    }

    /// Gives `apply` each pending record, with its key. It stops, and gives false, if that does.
    #[inline(never)]
    pub(in crate::engine) fn replay_with(
        &self,
        mut apply: impl FnMut(&Record, &[u8]) -> bool,
    ) -> bool {
        let head = self.header.head();
        self.header.log().begin_replay();
        for step in self.scan_ahead(self.header.indexed(), head) {
            if let Step::Record(record) = step
                && !self.ring.with_key(&record, |key| apply(&record, key))
            {
                return false;
            }
            self.header.log().set_indexed(step.end());
        }
        self.header.log().finish_replay(head);
        true
    }

    #[inline]
    pub(in crate::engine) fn apply(&self, record: &Record, key: &[u8]) {
        let kind = record.header.kind();
        if kind == Kind::Clear {
            return self.apply_clear(record);
        }
        if kind == Kind::Clean {
            return self.apply_clean(key, record.hash);
        }
        self.flights().cancel(record.hash);
        let (mut replaced, mut has_others) = (None, false);
        for old in self.indexed(key, record.hash) {
            let affected = matches!(kind, Kind::Put | Kind::Remove)
                || old.record.header.ordinal() == record.header.ordinal();
            if old.at.slot.is_one_of_several() || !affected {
                self.header.log().begin_replay();
            }
            if !affected {
                has_others = true;
                if !old.at.slot.is_one_of_several() {
                    let slot = old.at.slot.one_of_several(true);
                    self.change_twin(&old.record, slot);
                    self.index.set(old.at.number, slot);
                }
            } else if kind.has_value() && replaced.is_none() {
                replaced = Some(old);
            } else {
                self.unlink(&old, self.header.tail());
            }
        }
        if kind.has_value() {
            self.link(record, replaced, has_others);
        }
    }

    #[cold]
    fn apply_clear(&self, record: &Record) {
        self.header.log().begin_replay();
        self.flights().cancel_all();
        self.restart_backfill();
        self.index.clear();
        self.header.journal().restart_from(Tally::default());
        self.header.bounds().reset();
        self.header.log().set_tail(record.position.max(self.header.tail()));
    }

    #[inline]
    fn link(&self, record: &Record, replaced: Option<Live>, has_others: bool) {
        let (number, usage, freed) = match replaced {
            Some(old) => (Some(old.at.number), Some(old.at.slot.usage()), old.tally()),
            None => (self.index.reserve(record.hash), None, Tally::default()),
        };
        let Some(number) = number.or_else(|| self.last_resort_slot(record)) else { return };
        let slot =
            Slot::new(record.hash, record.position, policy::written(self, record.hash, usage))
                .one_of_several(has_others)
                .dirty(record.header.is_dirty());
        self.header.bounds().widen(record);
        if let Some(old) = &replaced {
            self.change_twin(&old.record, slot);
        }
        let added = Tally::one(record.len(), record.header.is_dirty());
        if added == freed {
            return self.index.set(number, slot);
        }
        let (tally, tail) = (self.header.tally() - freed + added, self.header.tail());
        self.header.journal().change(&self.index, SlotChange { number, slot, tally, tail });
    }

    /// Empties a slot and, in the same step, moves the tail.
    #[inline]
    pub(in crate::engine) fn unlink(&self, live: &Live, tail: Position) {
        self.change_twin(&live.record, Slot::EMPTY);
        let (number, tally) = (live.at.number, self.header.tally() - live.tally());
        let change = SlotChange { number, slot: Slot::EMPTY, tally, tail };
        self.header.journal().change(&self.index, change);
        self.index.release(live.record.hash, live.at.number);
    }
}
