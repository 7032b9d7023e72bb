//! Carrying a plan out.
//!
//! Nothing is refused after the first eviction. A plan has already passed every limit of the
//! cache's own. Where a hook, a dirty victim or the disk may still object, the sweep is first
//! rehearsed, which changes no entry, and they have their say on all of it.

use std::collections::VecDeque;

use super::admit::{DirtyVictim, Subject};
use super::plan::{self, Plan, Refusal};
use super::policy::VictimSampler;
use super::state::{Demand, State};
use super::sweep::{Fate, Oldest, Sweep};
use super::tail::{Action, TailGoal};
use crate::engine::Writer;
use crate::engine::header::Tally;
use crate::engine::log::replay::Live;
use crate::error::{Error, ErrorKind, Result};
use crate::format::Position;
use crate::types::{EvictionReason, Policy};

/// Who wants a plan carried out, and how.
#[derive(Clone, Copy, Default)]
pub(super) struct RoomRequest<'a> {
    /// What will be written afterwards.
    pub demand: Demand,
    pub subject: Subject<'a>,
    pub dirty_victim: DirtyVictim,
    /// The caller has asked for the policy's victims, and not for room.
    pub is_for_victims: bool,
}

impl From<Refusal> for Error {
    fn from(refusal: Refusal) -> Self {
        match refusal {
            Refusal::Full => ErrorKind::Full.into(),
            Refusal::FullOfDirty => ErrorKind::FullOfDirty.into(),
        }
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
            policy: self.policy_for_room(),
            ring_grows: grows && self.layout.ring_can_grow(),
            index_grows: grows && self.layout.index_can_grow(),
            free: self.free_bytes(),
            live: self.header.tally(),
            largest: self.header.bounds().largest().min(capacity),
            expired: Tally::default(),
            expired_replaced: 0,
            now: 0,
            watched: self.hook.is_some(),
        }
    }

    /// Below its limit, `fifo` must move entries to win back dead space, as the others do.
    #[inline(always)]
    pub(super) fn policy_for_room(&self) -> Policy {
        match self.header.policy() {
            Policy::Fifo if self.layout.ring_can_grow() => Policy::Lru,
            policy => policy,
        }
    }

    #[inline(never)]
    pub(super) fn make_room(&mut self, request: RoomRequest<'_>) -> Result<()> {
        let decide = |state: &State| plan::plan(state, &request.demand);
        let outcome = self.plan_and_sweep(self.policy_for_room(), request, decide);
        outcome.map_err(|refusal| self.explain(refusal))
    }

    pub(super) fn make_room_to_clear(&mut self, demand: Demand) -> Result<()> {
        let request = RoomRequest { demand, subject: Subject::Cleared, ..RoomRequest::default() };
        let decide = |state: &State| Ok(Plan::for_clear(state, &demand));
        self.plan_and_sweep(self.policy_for_room(), request, decide)
    }

    /// Frees the reserve that policy `none` needs, so that the cache can change to it.
    pub(super) fn make_room_to_pin_all(&mut self) -> Result<()> {
        self.grow_to_pin_all();
        let outcome =
            self.plan_and_sweep(Policy::None, RoomRequest::default(), Plan::for_pinning_all);
        outcome.map_err(|error| match error.kind() {
            ErrorKind::Full | ErrorKind::Damaged(_) => Error::too_small(
                "the ring is too full for policy `none`, which needs free room to move and remove \
                 entries",
            ),
            _ => error,
        })
    }

    /// Evicts the policy's next victim. False if there is none.
    pub fn evict_next(&mut self) -> Result<bool> {
        let request = RoomRequest { is_for_victims: true, ..RoomRequest::default() };
        let (entries, policy) = (self.header.entries(), self.policy_for_room());
        self.plan_and_sweep(policy, request, |state| Ok(Plan::for_one_victim(state)))?;
        Ok(self.header.entries() < entries)
    }

    /// Plans with `decide` as if under `policy`, and carries the plan out.
    fn plan_and_sweep(
        &mut self,
        policy: Policy,
        request: RoomRequest<'_>,
        decide: impl Fn(&State) -> Result<Option<Plan>, Refusal>,
    ) -> Result<()> {
        let mut is_recounted = false;
        loop {
            let mut state = State { policy, ..self.state() };
            let Some(plan) = self.decide_on_facts(&mut state, request.subject, &decide)? else {
                return Ok(());
            };
            match self.carry_out(plan, &state, request) {
                Ok(true) => return Ok(()),
                Ok(false) if is_recounted => return Err(Refusal::under(policy).into()),
                // A lap is enough for any plan, unless the tally behind it is damaged.
                Ok(false) => {
                    self.recount();
                    is_recounted = true;
                }
                // The victim may have been wanted for the reserve of an entry that is gone.
                Err(error)
                    if matches!(error.kind(), ErrorKind::Vetoed) && self.narrow_largest() => {}
                Err(error) => return Err(error),
            }
        }
    }

    /// False if the tail went a whole lap and the plan is not met.
    fn carry_out(&mut self, plan: Plan, state: &State, request: RoomRequest<'_>) -> Result<bool> {
        let yields = request.dirty_victim == DirtyVictim::Refuses && state.live.dirty_entries > 0;
        let (engine, now) = (self.engine(), state.now.max(self.time_for_expiry()));
        let percent = plan.percent_to_evict(state, &request.demand);
        let mut planned = PlannedSweep {
            sweep: Sweep::new(plan, state, &request.demand, yields),
            sampler: VictimSampler::new(engine, request.subject, percent, now),
            request,
            now,
        };
        let may_object = yields
            || self.hook.is_some()
            || state.policy != self.policy_for_room()
            || self.may_fail_to_write(state.live.bytes + request.demand.bytes);
        if may_object {
            let Some(mut rehearsed) = self.rehearse(planned)? else { return Ok(false) };
            self.move_tail(engine.scan_ahead(self.header.tail(), rehearsed.end), &mut rehearsed)?;
            return Ok(true);
        }
        self.move_tail(engine.scan_ahead(self.header.tail(), self.header.head()), &mut planned)?;
        Ok(!planned.sweep.is_needed())
    }

    /// Plays a sweep through, and has the disk and the hook agree to it. `None` if a lap is too
    /// little.
    #[cold]
    fn rehearse(&self, mut planned: PlannedSweep<'_>) -> Result<Option<RehearsedSweep>> {
        let (mut victims, mut copied, mut end) = (VecDeque::new(), 0, self.header.tail());
        for step in self.scan_ahead(end, self.header.head()) {
            if planned.is_over(self) {
                break;
            }
            let is_needed = planned.sweep.is_needed();
            if let Some(live) = self.live_at(step) {
                match planned.meet(self, &live)? {
                    Action::Move => copied += live.record.len(),
                    Action::Evict(reason) => victims.push_back(Victim { live, reason, is_needed }),
                    Action::Stop => break,
                }
            } else {
                planned.pass(step.end() - step.start());
            }
            end = step.end();
        }
        if planned.sweep.is_needed() {
            return Ok(None);
        }
        self.require_writable(copied + planned.request.demand.bytes)?;
        let is_vetoed = |victim: &&Victim| {
            victim.reason.is_some_and(|reason| !self.hook_allows(&victim.live.record, reason))
        };
        match victims.iter().find(is_vetoed) {
            Some(victim) if victim.is_needed => return Err(ErrorKind::Vetoed.into()),
            Some(victim) => end = victim.live.record.position,
            None => {}
        }
        Ok(Some(RehearsedSweep { victims, end }))
    }
}

/// A sweep, with what it takes to tell it about real records.
struct PlannedSweep<'a> {
    sweep: Sweep,
    sampler: VictimSampler<'a>,
    request: RoomRequest<'a>,
    /// Whatever has expired by this time counts as expired, so that the clock cannot undo a plan.
    now: u64,
}

impl TailGoal for PlannedSweep<'_> {
    #[inline(always)]
    fn is_over(&self, _: &Writer<'_>) -> bool {
        self.sweep.is_over()
    }

    #[inline(always)]
    fn pass(&mut self, len: u64) {
        self.sweep.pass(len);
    }

    #[inline(always)]
    fn meet(&mut self, _: &Writer<'_>, live: &Live) -> Result<Action> {
        let RoomRequest { subject, is_for_victims, .. } = self.request;
        let oldest = Oldest {
            len: live.record.len(),
            dirty: live.is_dirty(),
            expired: live.record.header.has_expired_by(self.now),
            replaced: subject.replaces(live.record.hash),
        };
        match self.sweep.meet(oldest, |sweep| self.sampler.rank(live, sweep)) {
            Fate::Move => Ok(Action::Move),
            Fate::Stay => Ok(Action::Stop),
            Fate::Evict(_) if subject.discards(live.record.hash) => Ok(Action::Evict(None)),
            Fate::Evict(reason) if is_for_victims && reason != EvictionReason::Expired => {
                Ok(Action::Evict(Some(EvictionReason::Requested)))
            }
            Fate::Evict(reason) => Ok(Action::Evict(Some(reason))),
            Fate::WriteBack => Err(ErrorKind::FullOfDirty.into()),
            Fate::Stuck => Err(Error::damaged("no room to move an entry")),
        }
    }
}

/// An eviction that a rehearsal has settled on.
struct Victim {
    live: Live,
    reason: Option<EvictionReason>,
    is_needed: bool,
}

/// Up to `end`, these victims go and all other entries are moved.
struct RehearsedSweep {
    victims: VecDeque<Victim>,
    end: Position,
}

impl TailGoal for RehearsedSweep {
    fn meet(&mut self, _: &Writer<'_>, oldest: &Live) -> Result<Action> {
        let mut action = Action::Move;
        // Damage may have cost an earlier victim its slot, so that the tail has passed it.
        while let Some(Victim { live, reason, .. }) = self.victims.front()
            && live.record.position <= oldest.record.position
        {
            if live.record.position == oldest.record.position {
                action = Action::Evict(*reason);
            }
            self.victims.pop_front();
        }
        Ok(action)
    }
}
