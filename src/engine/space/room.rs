//! Carrying a plan out.
//!
//! Nothing is refused after the first eviction. A plan has already passed every limit of the
//! cache's own. Where a hook, a dirty victim or the disk may still object, the sweep is first
//! rehearsed, which changes no entry, and they have their say on all of it.

use super::demand::{DirtyVictim, Subject};
use super::outsized::Outsized;
use super::plan::{self, Approach, Demand, Plan, Refusal, State};
use super::policy::Jury;
use super::sweep::{Fate, Oldest, Sweep};
use crate::engine::header::Tally;
use crate::engine::log::replay::Live;
use crate::engine::log::ring::Step;
use crate::engine::{Engine, Writer};
use crate::error::{Error, ErrorKind, Result};
use crate::format::{Position, Word};
use crate::types::{EvictionReason, Policy};

/// Who wants a plan carried out, and how.
#[derive(Clone, Copy, Default)]
struct Errand<'a> {
    /// The bytes that will be written afterwards.
    bytes: u64,
    subject: Subject<'a>,
    dirty_victim: DirtyVictim,
    /// The policy's victims were asked for by name.
    requested: bool,
}

impl Errand<'_> {
    /// An entry that is being removed anyway does not count as evicted.
    #[inline]
    fn counted(&self, live: &Live, reason: EvictionReason) -> Option<EvictionReason> {
        (!self.subject.discards(live.record.hash)).then_some(reason)
    }
}

/// An eviction that a rehearsal has settled on.
struct Victim {
    live: Live,
    reason: EvictionReason,
    is_needed: bool,
}

impl From<Refusal> for Error {
    fn from(refusal: Refusal) -> Self {
        match refusal {
            Refusal::Full => ErrorKind::Full.into(),
            Refusal::FullOfDirty => ErrorKind::FullOfDirty.into(),
        }
    }
}

impl Engine {
    #[inline]
    pub fn free_bytes(&self) -> u64 {
        self.layout.capacity.saturating_sub(self.header.head() - self.header.tail())
    }

    pub fn dead_bytes(&self) -> u64 {
        (self.header.head() - self.header.tail()).saturating_sub(self.header.live_bytes())
    }

    /// Whether an entry, dirty or not, may not be evicted.
    pub(in crate::engine) fn is_pinned(&self, dirty: bool) -> bool {
        dirty || self.header.policy() == Policy::None
    }

    pub(in crate::engine) fn holds_pinned(&self) -> bool {
        self.header.entries() > 0 && self.is_pinned(self.header.dirty_entries() > 0)
    }
}

impl Writer<'_> {
    #[inline(always)]
    pub(super) fn state(&self) -> State {
        let (capacity, max_entries) = (self.layout.capacity, self.layout.max_entries());
        let grows = self.growth_failure.is_none();
        State {
            capacity,
            max_entries,
            policy: match self.header.policy() {
                // Below its limit it must move entries to win back dead space, as the others do.
                Policy::Fifo if self.layout.ring_can_grow() => Policy::Lru,
                policy => policy,
            },
            ring_grows: grows && self.layout.ring_can_grow(),
            index_grows: grows && self.layout.index_can_grow(),
            free: self.free_bytes(),
            live: self.header.tally(),
            largest: self.header.get(Word::LARGEST).min(capacity),
            outsized: None,
            expired: Tally::default(),
            expired_replaced: 0,
            now: 0,
            watched: self.hook.is_some(),
        }
    }

    /// The state, with the outsized records that it sums up.
    pub(super) fn survey_for(&self, subject: Subject<'_>) -> (State, Outsized) {
        let state = self.state();
        let outsized = self.outsized(state.largest, subject);
        let approach =
            Approach { bytes: outsized.favourite_bytes(), reserve: outsized.reserve_at(0) };
        (State { outsized: Some(approach), ..state }, outsized)
    }

    #[inline(never)]
    pub(super) fn make_room(
        &mut self,
        demand: &Demand,
        subject: Subject<'_>,
        dirty_victim: DirtyVictim,
    ) -> Result<()> {
        let errand = Errand { bytes: demand.bytes, subject, dirty_victim, requested: false };
        let outcome = self.run(self.state().policy, errand, |state| plan::plan(state, demand));
        outcome.map_err(|refusal| self.explain(refusal))
    }

    pub(super) fn make_room_to_clear(&mut self, clear: &Demand) -> Result<()> {
        let errand = Errand { bytes: clear.bytes, subject: Subject::Cleared, ..Errand::default() };
        self.run(self.state().policy, errand, |state| Ok(Plan::for_clear(state, clear)))
    }

    /// Frees the reserve that policy `none` needs, so that the cache can change to it.
    pub(super) fn make_room_to_pin_all(&mut self) -> Result<()> {
        self.grow_to_pin_all();
        self.run(Policy::None, Errand::default(), Plan::for_pinning_all).map_err(|error| {
            let cause = "the ring is too full for policy `none`, which needs free room to move \
                         and remove entries; resize the cache first";
            match error.kind() {
                ErrorKind::Full | ErrorKind::Damaged(_) => Error::unsupported(cause),
                _ => error,
            }
        })
    }

    /// Evicts the policy's next victim. False if there is none.
    pub fn evict_next(&mut self) -> Result<bool> {
        let (entries, errand) =
            (self.header.entries(), Errand { requested: true, ..Errand::default() });
        self.run(self.state().policy, errand, |state| Ok(Plan::for_one_victim(state)))?;
        Ok(self.header.entries() < entries)
    }

    /// Plans with `decide` as if under `policy`, and carries the plan out.
    fn run(
        &mut self,
        policy: Policy,
        errand: Errand<'_>,
        decide: impl Fn(&State) -> Result<Option<Plan>, Refusal>,
    ) -> Result<()> {
        self.pass_garbage_for_reserve();
        let mut is_recounted = false;
        loop {
            let (state, outsized) = self.survey_for(errand.subject);
            let mut state = State { policy, ..state };
            let Some(plan) = self.decide_on_facts(&mut state, errand.subject, &decide)? else {
                return Ok(());
            };
            match self.carry_out(plan, &state, outsized, errand) {
                Ok(true) => return Ok(()),
                // A lap is enough for any plan, unless the tally behind it is damaged.
                Ok(false) if !std::mem::replace(&mut is_recounted, true) => self.recount(),
                Ok(false) => return Err(state.refusal().into()),
                // The victim may have been wanted for the reserve of an entry that is gone.
                Err(error)
                    if matches!(error.kind(), ErrorKind::Vetoed) && self.narrow_largest() => {}
                Err(error) => return Err(error),
            }
        }
    }

    /// A roomy cache that lacks its reserve may evict, so it first takes what lies free at the tail.
    #[inline]
    fn pass_garbage_for_reserve(&mut self) {
        let mut steps = self.engine().ring.scan(self.header.tail(), self.header.head());
        while let state = self.state()
            && state.is_roomy()
            && !state.can_move_any()
            && let Some(step) = steps.next().filter(|&step| self.live_at(step).is_none())
        {
            self.pass(step);
        }
    }

    /// False if the tail went a whole lap and the plan is not met.
    fn carry_out(
        &mut self,
        plan: Plan,
        state: &State,
        outsized: Outsized,
        errand: Errand<'_>,
    ) -> Result<bool> {
        let yields = errand.dirty_victim == DirtyVictim::Refuses && state.live.dirty_entries > 0;
        let may_object = yields
            || self.hook.is_some()
            || state.policy != self.state().policy
            || self.may_fail_to_write(state.live.bytes + errand.bytes);
        let (engine, now) = (self.engine(), state.now.max(self.time_for_expiry()));
        let jury = Jury::new(engine, errand.subject, plan.percent_to_evict, now);
        let mut course =
            Course { engine, sweep: Sweep::new(plan, state, outsized, yields), jury, errand, now };
        if may_object {
            return self.rehearse_and_carry_out(course, errand);
        }
        for step in self.engine().scan_ahead(self.header.tail(), self.header.head()) {
            if course.sweep.is_over() {
                break;
            }
            match course.meet(step) {
                None => self.pass(step),
                Some((live, Fate::Evict(reason))) => {
                    self.evict(&live, errand.counted(&live, reason))
                }
                Some((live, Fate::Move)) => self.keep(&live)?,
                Some((_, fate)) => return ending(fate).map(|()| true),
            }
        }
        Ok(!course.sweep.is_needed())
    }

    #[cold]
    fn rehearse_and_carry_out(
        &mut self,
        mut course: Course<'_>,
        errand: Errand<'_>,
    ) -> Result<bool> {
        let (mut victims, mut copied, mut end) = (Vec::new(), 0, self.header.tail());
        for step in self.engine().scan_ahead(end, self.header.head()) {
            if course.sweep.is_over() {
                break;
            }
            let is_needed = course.sweep.is_needed();
            match course.meet(step) {
                None => {}
                Some((live, Fate::Evict(reason))) => {
                    victims.push(Victim { live, reason, is_needed })
                }
                Some((live, Fate::Move)) => copied += live.record.len(),
                Some((_, fate)) => {
                    ending(fate)?;
                    break;
                }
            }
            end = step.end();
        }
        if course.sweep.is_needed() {
            return Ok(false);
        }
        self.require_writable(copied + errand.bytes)?;
        let vetoed = victims.iter().find(|Victim { live, reason, .. }| {
            !errand.subject.discards(live.record.hash) && !self.hook_allows(&live.record, *reason)
        });
        match vetoed {
            Some(victim) if victim.is_needed => return Err(ErrorKind::Vetoed.into()),
            Some(victim) => end = victim.live.record.position,
            None => {}
        }
        self.sweep_to(end, &victims, errand).map(|()| true)
    }

    /// Takes the tail to `end`, evicting `victims` and moving all other entries.
    fn sweep_to(&mut self, end: Position, victims: &[Victim], errand: Errand<'_>) -> Result<()> {
        let mut victims = victims.iter().peekable();
        for step in self.engine().scan_ahead(self.header.tail(), end) {
            let victim = victims.next_if(|victim| victim.live.record.position == step.start());
            match (self.live_at(step), victim) {
                (None, _) => self.pass(step),
                (Some(live), Some(victim)) => {
                    self.evict(&live, errand.counted(&live, victim.reason))
                }
                (Some(live), None) => self.keep(&live)?,
            }
        }
        Ok(())
    }
}

/// The outcome of a sweep that ends at an entry.
fn ending(fate: Fate) -> Result<()> {
    match fate {
        Fate::WriteBack => Err(ErrorKind::FullOfDirty.into()),
        Fate::Stuck => Err(Error::damaged("no room to move an entry")),
        Fate::Stay | Fate::Move | Fate::Evict(_) => Ok(()),
    }
}

/// A sweep, with what it takes to tell it about real records.
struct Course<'a> {
    engine: &'a Engine,
    sweep: Sweep,
    jury: Jury<'a>,
    errand: Errand<'a>,
    /// Whatever has expired by this time counts as expired, so that the clock cannot undo a plan.
    now: u64,
}

impl Course<'_> {
    /// The entry at `step` and its fate, or `None` if there is only garbage.
    #[inline(always)]
    fn meet(&mut self, step: Step) -> Option<(Live, Fate)> {
        let Some(live) = self.engine.live_at(step) else {
            self.sweep.pass(step.end() - step.start());
            return None;
        };
        let oldest = Oldest {
            len: live.record.len(),
            dirty: live.is_dirty(),
            expired: live.record.header.has_expired_by(self.now),
            replaced: self.errand.subject.replaces(live.record.hash),
            score: if self.sweep.compares_scores() { self.engine.score(&live) } else { 0 },
        };
        let fate = match self.sweep.meet(oldest, |sweep| self.jury.rank(&live, sweep)) {
            Fate::Evict(reason) if self.errand.requested && reason != EvictionReason::Expired => {
                Fate::Evict(EvictionReason::Requested)
            }
            fate => fate,
        };
        Some((live, fate))
    }
}
