//! The decision: from the cache's state and a commit's demand, a plan or a refusal.
//!
//! Nothing here reads or changes the file. A plan can always be met within one lap of the tail, so
//! whoever has one will not run out of victims half-way.
//!
//! Moving frees nothing, so crossing a long run of entries that must stay has to start well before
//! the room is needed. A *lead* of spare room pays for that: while the lead is short, each commit
//! moves the tail a little further, in proportion to its own size.

use super::state::{
    COPY_FACTOR, Demand, LEAD_DIVISOR, LEAD_ROOM_DIVISOR, LEAST_BUDGET, SHORT_RUN, State,
    largest_removal, lead,
};
use crate::types::Policy;

/// To win back a lead, a commit frees this many times what it takes, whatever the policy wishes.
const CATCH_UP_FACTOR: u64 = 4;

/// Why a commit cannot be made.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Refusal {
    Full,
    FullOfDirty,
}

impl Refusal {
    pub fn under(policy: Policy) -> Self {
        if policy == Policy::None { Self::Full } else { Self::FullOfDirty }
    }
}

/// Free bytes to reach, and entries to evict. Those that the commit replaces do not count.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct Goal {
    pub free: u64,
    pub victims: u64,
}

impl Goal {
    #[inline]
    pub fn covers(self, other: Self) -> bool {
        self.free >= other.free && self.victims >= other.victims
    }
}

/// The bytes that may be copied, by what for.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct Budget {
    /// To win back dead space.
    pub compaction: u64,
    /// To get past what must stay, on the way to victims.
    pub crossing: u64,
    /// To spare the policy's favourites.
    pub favours: u64,
}

/// What the tail must do before a commit.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct Plan {
    /// Reached whatever it costs.
    pub needed: Goal,
    /// Evicted for whatever the policy wishes, until the budget for crossing runs out.
    pub firm: Goal,
    /// Evicted for while that is cheap.
    pub wanted: Goal,
    /// The free bytes to reach with no eviction, until the budget for compaction runs out.
    pub compact_until: u64,
    pub budget: Budget,
    /// How much that could be evicted may stay, if `needed` is to be met within the lap.
    pub spare: Goal,
    /// The entries that the commit replaces stay until it does.
    pub spares_replaced: bool,
}

/// What must be done before the commit, which may be nothing, or why it cannot be made.
pub(super) fn plan(state: &State, demand: &Demand) -> Result<Option<Plan>, Refusal> {
    let has_slots = state.victims_for(demand, 0) <= state.evictable(demand).entries;
    if !has_slots || !state.fits_beside_pinned(demand) {
        return Err(Refusal::under(state.policy));
    }
    let mut plan = Plan::least(state, demand);
    plan.add_compaction(state, demand);
    plan.add_lead_in_bytes(state, demand);
    plan.add_lead_in_slots(state, demand);
    let has_work = plan.seeks_victims(state) || plan.budget.compaction > 0;
    Ok(has_work.then_some(plan))
}

/// The free bytes at which the removal of an expired entry may be written. The entry is no shorter
/// than its removal, so the reserve gets back whatever the removal takes.
pub(super) fn room_to_purge(state: &State, removal: &Demand) -> u64 {
    let at_most = state.capacity.saturating_sub(state.live.bytes).max(state.free);
    state.needed_free(removal).0.min(removal.bytes + at_most)
}

/// The bytes that would be left before [`plan`] has work, if nothing is pinned and it has none.
/// This takes a few instructions.
#[inline(always)]
pub(super) fn headroom(state: &State, demand: &Demand) -> Option<u64> {
    let (lead_bytes, lead_entries) = state.favourite_lead();
    if state.pins(demand) || state.live.entries + lead_entries >= state.max_entries {
        return None;
    }
    let needed = demand.bytes + state.reserve(demand);
    let lead = state.compaction(needed).1.unwrap_or(0).max(lead_bytes);
    state.free.checked_sub(needed + lead)
}

impl Plan {
    /// Evicts the policy's next victim, if there is one.
    pub fn for_one_victim(state: &State) -> Option<Self> {
        let victims = state.unpinned(state.live).entries.checked_sub(1)?;
        let favours = LEAST_BUDGET.max(COPY_FACTOR * state.mean_len());
        Some(Self {
            budget: Budget { favours, ..Budget::default() },
            spare: Goal { free: 0, victims },
            ..Self::reaching(Goal { free: 0, victims: 1 })
        })
    }

    /// Frees the room to move any entry, for a change to policy `none`. `state` is under it.
    pub fn for_pinning_all(state: &State) -> Result<Option<Self>, Refusal> {
        let nothing = Demand::default();
        let removal = Demand { bytes: largest_removal(state.reserve(&nothing)), ..nothing };
        // A removal may use the slack, so its plan does not check that there is any.
        let with_slack = Demand { bytes: removal.bytes + state.slack(&nothing), ..nothing };
        if !state.fits_beside_pinned(&with_slack) {
            return Err(Refusal::Full);
        }
        plan(state, &removal)
    }

    /// Frees the bytes of one record and no reserve, for a clear, which leaves nothing to move.
    pub fn for_clear(state: &State, clear: &Demand) -> Option<Self> {
        (state.free < clear.bytes).then(|| Self::reaching(Goal { free: clear.bytes, victims: 0 }))
    }

    /// Whether no entry is to go for its bytes.
    pub fn keeps_all(&self) -> bool {
        self.wanted.free == 0
    }

    /// Whether the policy will be asked for victims.
    pub fn seeks_victims(&self, state: &State) -> bool {
        !Goal { free: state.free, victims: 0 }.covers(self.wanted)
    }

    /// The share of what could be evicted that the firm goal asks for.
    pub fn percent_to_evict(&self, state: &State, demand: &Demand) -> u64 {
        let percent = |part: u64, whole: u64| (part * 100).div_ceil(whole.max(1));
        let evictable = state.evictable(demand);
        let of_bytes = percent(self.firm.free.saturating_sub(state.free), evictable.bytes);
        of_bytes.max(percent(self.firm.victims, evictable.entries))
    }

    fn reaching(goal: Goal) -> Self {
        Self { needed: goal, firm: goal, wanted: goal, ..Self::default() }
    }

    /// What the commit cannot do without.
    fn least(state: &State, demand: &Demand) -> Self {
        let (free, spares_replaced) = state.needed_free(demand);
        // Expired entries that the commit counts on must really go, or the clock could bring them
        // back.
        let victims = state.victims_for(demand, 0).max(state.expired.entries);
        let (keeps_all, _) = state.compaction(free);
        let replaced = if spares_replaced { state.unpinned(demand.replaced).bytes } else { 0 };
        Self {
            needed: Goal { free, victims },
            budget: Budget {
                compaction: 0,
                crossing: demand.budget(),
                favours: demand.budget().max(COPY_FACTOR * state.mean_len()),
            },
            spare: Goal {
                free: state.capacity.saturating_sub(free + state.pinned().bytes + replaced),
                victims: state.evictable(demand).entries.saturating_sub(victims),
            },
            spares_replaced,
            ..Self::reaching(Goal { free: if keeps_all { 0 } else { free }, victims })
        }
    }

    /// Wins back dead space, if that is worth doing and its lead is short.
    fn add_compaction(&mut self, state: &State, demand: &Demand) {
        let (_, Some(lead)) = state.compaction(self.needed.free) else { return };
        let due_below = self.needed.free + lead.max(self.lead_for_crossing(state, demand).0);
        if state.free < due_below {
            self.compact_until = due_below + state.batch_bytes().min(lead);
            self.budget.compaction =
                demand.budget().max(pace(state.live.bytes, demand.bytes, lead));
        }
    }

    /// Evicts for the lead that gets the tail past what must stay, if that lead is short.
    fn add_lead_in_bytes(&mut self, state: &State, demand: &Demand) {
        let (needed, (lead, pace)) = (self.needed.free, self.lead_for_crossing(state, demand));
        if self.keeps_all() || state.free >= needed + lead {
            return;
        }
        let batch = state.batch().bytes;
        self.firm.free = (state.free + CATCH_UP_FACTOR * demand.bytes).clamp(needed, needed + lead);
        self.wanted.free = needed + lead + batch;
        self.budget.crossing = self.budget.crossing.max(pace);
        self.budget.favours += COPY_FACTOR * batch;
    }

    /// The lead for pinned entries and large favourites, and this commit's share of crossing them.
    fn lead_for_crossing(&self, state: &State, demand: &Demand) -> (u64, u64) {
        if self.keeps_all() {
            return (0, 0);
        }
        let pinned = state.pinned().bytes.saturating_sub(SHORT_RUN);
        let for_pinned = lead(pinned, self.spare.free);
        let for_favourites = state.favourite_lead().0.min(self.spare.free / LEAD_ROOM_DIVISOR);
        let share = pace(pinned, demand.bytes, for_pinned).max(pace(
            state.favourite_run(),
            demand.bytes,
            for_favourites,
        ));
        (for_pinned.max(for_favourites), share)
    }

    /// Does for a cache that its entry limit holds back what the last two do for a full ring.
    fn add_lead_in_slots(&mut self, state: &State, demand: &Demand) {
        let (pinned, growth) = (state.pinned(), demand.growth());
        let taken = pinned.entries + state.unpinned(demand.replaced).entries + growth;
        let may_evict_early = state.policy != Policy::None && !state.index_grows;
        let room = if may_evict_early { state.max_entries.saturating_sub(taken) } else { 0 };
        let lead = (pinned.bytes / SHORT_RUN).min(pinned.entries) + state.favourite_lead().1;
        let lead = lead.min(room / LEAD_ROOM_DIVISOR);
        let victims = state.victims_for(demand, lead).max(self.needed.victims);
        if victims == 0 {
            return;
        }
        let (batch, run) = (state.batch().entries, pinned.bytes + state.favourite_run());
        self.firm.victims = (CATCH_UP_FACTOR * growth).clamp(self.needed.victims, victims);
        self.wanted.victims = victims + batch;
        self.budget.crossing = self.budget.crossing.max(pace(run, growth, lead));
        self.budget.favours += COPY_FACTOR * batch * state.mean_len();
    }
}

/// The bytes of a run that a commit must cross for using up `taken` of its lead.
fn pace(run: u64, taken: u64, lead: u64) -> u64 {
    let share = u128::from(run) * u128::from(taken) * u128::from(COPY_FACTOR);
    let pace = share.checked_div(u128::from(lead) * u128::from(LEAD_DIVISOR));
    pace.unwrap_or(0).min(run.into()) as u64
}
