//! Bounds on the live records: none is longer than `LARGEST`, or expires before `EARLIEST`.
//!
//! A bound cannot be narrowed when a record goes. So each has a successor that covers only what was
//! written this lap, and takes its place once the tail has passed all the rest. Where a loose bound
//! would cost a refusal or an entry, the records are measured.

use std::sync::atomic::Ordering::Relaxed;

use super::demand::Subject;
use super::plan::{Plan, Refusal, State};
use crate::engine::index::buckets::{Occupied, SlotNumber};
use crate::engine::log::replay::Live;
use crate::engine::{Engine, Writer};
use crate::format::{Record, Word};
use crate::sys::clock;
use crate::types::Policy;

type Decision = Result<Option<Plan>, Refusal>;

impl Engine {
    /// Whether any live record may have expired.
    pub fn may_hold_expired(&self) -> bool {
        self.header.get(Word::EARLIEST) <= self.time_for_expiry()
    }

    /// The time, or zero if no record has an expiry, which saves reading the clock.
    pub(super) fn time_for_expiry(&self) -> u64 {
        if self.header.get(Word::EARLIEST) == u64::MAX { 0 } else { clock::now_nanos() }
    }
}

impl Writer<'_> {
    /// Makes the bounds cover a record.
    #[inline]
    pub(in crate::engine) fn widen_bounds(&self, record: &Record) {
        let header = &record.header;
        self.note_if_outsized(record);
        for word in [Word::LARGEST, Word::LARGEST_NEXT] {
            if record.len() > self.header.get(word) {
                self.header.set(word, record.len());
            }
        }
        for word in [Word::EARLIEST, Word::EARLIEST_NEXT] {
            if header.expiry() != 0 && header.expiry() < self.header.get(word) {
                self.header.set(word, header.expiry());
            }
        }
    }

    /// For an index that has just been emptied.
    pub(in crate::engine) fn reset_bounds(&self) {
        self.begin_lap();
        self.header.set(Word::LARGEST, 0);
        self.header.set(Word::EARLIEST, u64::MAX);
    }

    #[inline]
    pub(super) fn end_lap_if_due(&self) {
        if self.header.tail() >= self.header.position(Word::LAP_END) {
            self.header.set(Word::LARGEST, self.header.get(Word::LARGEST_NEXT));
            self.header.set(Word::EARLIEST, self.header.get(Word::EARLIEST_NEXT));
            self.begin_lap();
        }
    }

    fn begin_lap(&self) {
        self.header.set_position(Word::LAP_END, self.header.head());
        self.header.set(Word::LARGEST_NEXT, 0);
        self.header.set(Word::EARLIEST_NEXT, u64::MAX);
    }

    /// Gives `decide` the state, made more exact for as long as that may improve the outcome.
    #[inline]
    pub(super) fn decide_on_facts(
        &self,
        state: &mut State,
        subject: Subject<'_>,
        decide: impl Fn(&State) -> Decision,
    ) -> Decision {
        let decision = decide(state);
        let broken = broken_promises(state, decision);
        if broken == 0 {
            return decision;
        }
        let with_least_reserve = State { largest: state.mean_len(), ..*state };
        if broken_promises(state, decide(&with_least_reserve)) < broken && self.narrow_largest() {
            state.largest = self.header.get(Word::LARGEST);
        }
        // Under any other policy, expired entries are no more in the way than the rest.
        if state.policy == Policy::None && decide(state).is_err() && self.may_hold_expired() {
            self.count_expired(state, subject, &|state| decide(state).is_ok());
        }
        decide(state)
    }

    /// Makes `LARGEST` exact, and says whether that narrowed it. While the entry that was the
    /// largest last time is still there, this takes one look.
    #[cold]
    pub(super) fn narrow_largest(&self) -> bool {
        let (bound, mut largest) = (self.header.get(Word::LARGEST), self.witness_len());
        let mut entries = self.entries_from_tail();
        while largest < bound
            && let Some(live) = entries.next()
        {
            if live.record.len() > largest {
                largest = live.record.len();
                self.local.hints.witness.store(live.at.number.0 as u64, Relaxed);
            }
        }
        if largest < bound {
            self.header.set(Word::LARGEST, largest);
            self.header.set(Word::LARGEST_NEXT, largest.min(self.header.get(Word::LARGEST_NEXT)));
        }
        largest < bound
    }

    /// Adds expired entries to the state, from the tail on, until they are enough. If it takes all
    /// of them, none is left to need a reserve.
    #[cold]
    fn count_expired(
        &self,
        state: &mut State,
        subject: Subject<'_>,
        is_enough: &dyn Fn(&State) -> bool,
    ) {
        let (mut largest, mut earliest) = (0, u64::MAX);
        state.now = self.time_for_expiry();
        for live in self.entries_from_tail() {
            let (header, len) = (live.record.header, live.record.len());
            if header.expiry() != 0 {
                earliest = earliest.min(header.expiry());
            }
            if live.is_dirty() || !header.has_expired_by(state.now) {
                largest = largest.max(len);
                continue;
            }
            match subject.replaces(live.record.hash) {
                true => state.expired_replaced += len,
                false => state.expired = state.expired + live.tally(),
            }
            if is_enough(state) {
                return;
            }
        }
        state.largest = largest;
        self.header.set(Word::EARLIEST, earliest);
    }

    pub(super) fn entries_from_tail(&self) -> impl Iterator<Item = Live> {
        let steps = self.scan_ahead(self.header.tail(), self.header.head());
        steps.filter_map(|step| self.live_at(step))
    }

    /// The length of the entry that was the largest when this handle last looked, if it is there.
    fn witness_len(&self) -> u64 {
        let number = SlotNumber(self.local.hints.witness.load(Relaxed) as usize);
        let slot = self.index.is_slot(number).then(|| self.index.get(number));
        let at = slot.filter(|slot| !slot.is_empty()).map(|slot| Occupied { number, slot });
        let record = at.and_then(|at| self.pointed_at(at, self.header.tail()).ok().flatten());
        record.map_or(0, |record| record.len())
    }
}

/// How much a decision costs that an exact bound might spare: a refusal most, then the entries that
/// a commit replaces, or any entry of a roomy cache.
fn broken_promises(state: &State, decision: Decision) -> u32 {
    match decision {
        Err(_) => u32::MAX,
        Ok(None) => 0,
        Ok(Some(plan)) => {
            u32::from(state.policy != Policy::Fifo && !plan.spares_replaced)
                + u32::from(state.is_roomy() && !plan.keeps_all)
        }
    }
}
