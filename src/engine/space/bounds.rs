//! Bounds on the live records: none is longer than `LARGEST`, or expires before `EARLIEST`.
//!
//! A bound cannot be narrowed when a record goes. So each has a successor that covers only what was
//! written this lap, and takes its place once the tail has passed all the rest. Where a loose bound
//! would cost a refusal or an entry, the records are measured.

use std::sync::atomic::Ordering::Relaxed;

use super::demand::Subject;
use super::plan::{Plan, Refusal, State};
use crate::engine::header::Tally;
use crate::engine::index::buckets::{Occupied, SlotNumber};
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
        let is_good = |state: &State, decision: Decision| {
            decision
                .is_ok_and(|plan| !state.is_roomy() || plan.is_none_or(|it| it.wanted.free == 0))
        };
        if is_good(state, decision) {
            return decision;
        }
        self.measure(state, subject, &|state| is_good(state, decide(state)));
        decide(state)
    }

    /// Reads record headers from the tail until `is_good` holds or is known not to.
    #[cold]
    fn measure(&self, state: &mut State, subject: Subject<'_>, is_good: &dyn Fn(&State) -> bool) {
        state.now = self.time_for_expiry();
        // Under any other policy, expired entries are no more in the way than the rest.
        let seeks_expired =
            state.policy == Policy::None && self.header.get(Word::EARLIEST) <= state.now;
        let mut is_exact = self.witness_len() >= state.largest;
        let (mut largest, mut earliest) = (0, u64::MAX);
        let may_improve = |state: &State, is_exact: bool| {
            let largest = if is_exact { state.largest } else { state.mean_len() };
            let expired = if seeks_expired { state.live.clean() } else { Tally::default() };
            is_good(&State { largest, expired, ..*state })
        };
        if !may_improve(state, is_exact) {
            return;
        }
        let steps = self.engine().scan_ahead(self.header.tail(), self.header.head());
        for live in steps.filter_map(|step| self.live_at(step)) {
            let (header, len) = (live.record.header, live.record.len());
            if len > largest && !is_exact {
                self.hints.witness.store(live.at.number.0 as u64, Relaxed);
                is_exact = len >= state.largest;
                if is_exact && !may_improve(state, true) {
                    return;
                }
            }
            largest = largest.max(len);
            if header.expiry() != 0 {
                earliest = earliest.min(header.expiry());
            }
            if seeks_expired && header.has_expired_by(state.now) && !live.is_dirty() {
                match subject.replaces(live.record.hash) {
                    true => state.expired_replaced += len,
                    false => state.expired = state.expired + live.tally(),
                }
                if is_good(state) {
                    return;
                }
            }
        }
        state.largest = largest;
        self.header.set(Word::LARGEST, largest);
        self.header.set(Word::LARGEST_NEXT, largest.min(self.header.get(Word::LARGEST_NEXT)));
        self.header.set(Word::EARLIEST, earliest);
    }

    /// The length of the entry that was the largest when this handle last looked, if it is there.
    fn witness_len(&self) -> u64 {
        let number = SlotNumber(self.hints.witness.load(Relaxed) as usize);
        let slot = self.index.is_slot(number).then(|| self.index.get(number));
        let at = slot.filter(|slot| !slot.is_empty()).map(|slot| Occupied { number, slot });
        let record = at.and_then(|at| self.pointed_at(at, self.header.tail()).ok().flatten());
        record.map_or(0, |record| record.len())
    }
}
