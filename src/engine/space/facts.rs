//! Measuring the records. The header's bounds on them may be loose, which is mended only where it
//! would cost a refusal or an entry.

use std::sync::atomic::Ordering::Relaxed;

use super::admit::Subject;
use super::plan::{Plan, Refusal};
use super::state::State;
use crate::engine::Writer;
use crate::engine::index::buckets::{Occupied, SlotNumber};
use crate::engine::log::replay::Live;
use crate::types::Policy;

type Decision = Result<Option<Plan>, Refusal>;

impl Writer<'_> {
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
            state.largest = self.header.bounds().largest();
        }
        // Under any other policy, expired entries are no more in the way than the rest.
        if state.policy == Policy::None && decide(state).is_err() && self.may_hold_expired() {
            self.count_expired(state, subject, &|state| decide(state).is_ok());
        }
        decide(state)
    }

    /// Makes the bound on length exact, and says whether that narrowed it. While the entry that was the
    /// largest last time is still there, this takes one look.
    #[cold]
    pub(super) fn narrow_largest(&self) -> bool {
        let (bound, mut largest) = (self.header.bounds().largest(), self.witness_len());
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
            self.header.bounds().narrow_largest(largest);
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
        let (mut largest, mut earliest) = (0, None);
        state.now = self.time_for_expiry();
        for live in self.entries_from_tail() {
            let (header, len) = (live.record.header, live.record.len());
            if header.expiry() != 0 {
                earliest = Some(header.expiry().min(earliest.unwrap_or(u64::MAX)));
            }
            if live.is_dirty() || !header.has_expired_by(state.now) {
                largest = largest.max(len);
                continue;
            }
            if subject.replaces(live.record.hash) {
                state.expired_replaced += len;
            } else {
                state.expired = state.expired + live.tally();
            }
            if is_enough(state) {
                return;
            }
        }
        state.largest = largest;
        self.header.bounds().narrow_earliest_expiry(earliest);
    }

    fn entries_from_tail(&self) -> impl Iterator<Item = Live> {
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
            let loses_replaced = state.policy != Policy::Fifo && !plan.spares_replaced;
            let evicts_though_roomy = state.is_roomy() && !plan.keeps_all();
            u32::from(loses_replaced) + u32::from(evicts_though_roomy)
        }
    }
}
