//! What a plan means for each record that the tail meets. Nothing here reads or changes the file,
//! so a sweep can be rehearsed.

use super::plan::{Goal, Plan};
use super::state::{Demand, State};
use crate::types::{EvictionReason, Policy};

/// The bytes that may be copied to reach a victim that is known to exist.
const SEARCH_BUDGET: u64 = 1 << 20;

/// The oldest entry.
#[derive(Clone, Copy, Debug)]
pub(super) struct Oldest {
    pub len: u64,
    pub dirty: bool,
    pub expired: bool,
    /// The commit is about to take its place.
    pub replaced: bool,
}

/// The policy's view of the oldest entry.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Rank {
    Victim,
    /// A worse entry probably lies ahead.
    Favourite,
    /// A worse entry surely lies ahead: an expired one, or the worst of a small cache.
    NotTheWorst,
    /// It is too much to give up for the sake of a budget.
    LargeFavourite,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Fate {
    Move,
    Evict(EvictionReason),
    /// The entry stays where it is, and the sweep ends.
    Stay,
    /// The entry is dirty, and would otherwise be the victim.
    WriteBack,
    /// The entry is pinned, and there is no room to move it.
    Stuck,
}

/// One run of the tail, of at most a lap.
#[derive(Debug)]
pub(super) struct Sweep {
    /// Its budgets for compaction and crossing count down, and so does what it can spare.
    plan: Plan,
    policy: Policy,
    commit_bytes: u64,
    /// The caller would rather write a dirty victim back than have it moved.
    yields: bool,
    reached: Goal,
    favoured_bytes: u64,
}

impl Sweep {
    pub fn new(plan: Plan, state: &State, demand: &Demand, yields: bool) -> Self {
        Self {
            plan,
            policy: state.policy,
            commit_bytes: demand.bytes,
            yields: yields && state.policy != Policy::None,
            reached: Goal { free: state.free, victims: 0 },
            favoured_bytes: 0,
        }
    }

    /// Whether the commit still lacks room.
    #[inline]
    pub fn is_needed(&self) -> bool {
        !self.reached.covers(self.plan.needed)
    }

    #[inline]
    pub fn is_over(&self) -> bool {
        let Plan { budget, compact_until, .. } = self.plan;
        let has_budget = if self.seeks_victims() {
            budget.crossing > 0
        } else {
            budget.compaction > 0 && self.reached.free < compact_until
        };
        !has_budget && !self.is_needed()
    }

    /// What victims must still give: bytes and entries.
    pub fn shortfall(&self) -> (u64, u64) {
        let Goal { free, victims } = self.plan.firm;
        (free.saturating_sub(self.reached.free), victims.saturating_sub(self.reached.victims))
    }

    /// The tail passes dead bytes.
    #[inline]
    pub fn pass(&mut self, len: u64) {
        self.reached.free += len;
    }

    /// The tail meets an entry. `rank` is asked only if the policy has a say.
    #[inline]
    pub fn meet(&mut self, oldest: Oldest, rank: impl FnOnce(&Self) -> Rank) -> Fate {
        if oldest.expired && !oldest.dirty {
            return self.evict(oldest, EvictionReason::Expired);
        }
        if oldest.replaced && self.may_stop_at(oldest) {
            self.plan.needed = Goal::default();
            return Fate::Stay;
        }
        if oldest.dirty || self.policy == Policy::None {
            return self.meet_pinned(oldest, rank);
        }
        if oldest.replaced && self.plan.spares_replaced && self.can_move(oldest) {
            return self.cross(oldest);
        }
        self.meet_evictable(oldest, rank)
    }

    #[inline]
    fn meet_pinned(&mut self, oldest: Oldest, rank: impl FnOnce(&Self) -> Rank) -> Fate {
        let may_yield = self.yields && !oldest.replaced && self.seeks_victims();
        if may_yield && rank(self) == Rank::Victim {
            if self.has_done_enough() { Fate::Stay } else { Fate::WriteBack }
        } else if self.can_move(oldest) {
            self.cross(oldest)
        } else if self.is_needed() {
            Fate::Stuck
        } else {
            Fate::Stay
        }
    }

    #[inline]
    fn meet_evictable(&mut self, oldest: Oldest, rank: impl FnOnce(&Self) -> Rank) -> Fate {
        let may_stay =
            self.can_move(oldest) && self.policy != Policy::Fifo && self.can_spare(oldest);
        let seeks_slots = self.reached.victims < self.plan.wanted.victims;
        let reason = if seeks_slots { EvictionReason::Entries } else { EvictionReason::Space };
        if !self.seeks_victims() {
            return if may_stay {
                self.spare(oldest).cross(oldest)
            } else if self.is_needed() {
                self.evict(oldest, reason)
            } else {
                Fate::Stay
            };
        }
        match rank(self) {
            Rank::Victim => self.evict(oldest, reason),
            Rank::LargeFavourite if may_stay => self.spare(oldest).cross(oldest),
            rank if may_stay && self.can_afford(rank) => self.spare(oldest).favour(oldest),
            _ if self.has_done_enough() => Fate::Stay,
            _ => self.evict(oldest, reason),
        }
    }

    /// Whether to stop at an entry that the commit replaces. Its bytes will then be dead at the
    /// tail, so they stand in for a reserve that is too small to move it.
    #[inline]
    fn may_stop_at(&self, replaced: Oldest) -> bool {
        let stands_in = self.plan.spares_replaced && !self.can_move(replaced);
        let credit = if stands_in { replaced.len } else { 0 };
        let free = self.plan.needed.free.saturating_sub(credit).max(self.commit_bytes);
        self.reached.covers(Goal { free, ..self.plan.needed })
    }

    /// Whether the sweep may end rather than evict against the policy's wishes.
    #[inline]
    fn has_done_enough(&self) -> bool {
        self.reached.covers(self.plan.firm) && !self.is_needed()
    }

    /// Whether the policy is being asked for victims. Compaction has its turn first.
    #[inline]
    fn seeks_victims(&self) -> bool {
        let Plan { wanted, budget, .. } = self.plan;
        let seeks_bytes = budget.compaction == 0 && self.reached.free < wanted.free;
        seeks_bytes || self.reached.victims < wanted.victims
    }

    #[inline]
    fn can_move(&self, oldest: Oldest) -> bool {
        oldest.len <= self.reached.free
    }

    /// Whether the rest of the lap has enough to give if this entry stays.
    #[inline]
    fn can_spare(&self, oldest: Oldest) -> bool {
        let Plan { needed, spare, .. } = self.plan;
        let has_bytes = self.reached.free >= needed.free || oldest.len <= spare.free;
        let has_slots =
            self.reached.victims >= needed.victims || spare.victims > 0 || oldest.replaced;
        has_bytes && has_slots
    }

    #[inline]
    fn can_afford(&self, rank: Rank) -> bool {
        let searches = rank == Rank::NotTheWorst && !self.has_done_enough();
        let favours = self.plan.budget.favours;
        self.favoured_bytes < if searches { favours.max(SEARCH_BUDGET) } else { favours }
    }

    #[inline]
    fn spare(&mut self, oldest: Oldest) -> &mut Self {
        let spare = &mut self.plan.spare;
        spare.free = spare.free.saturating_sub(oldest.len);
        if !oldest.replaced {
            spare.victims = spare.victims.saturating_sub(1);
        }
        self
    }

    #[inline]
    fn favour(&mut self, oldest: Oldest) -> Fate {
        self.favoured_bytes += oldest.len;
        Fate::Move
    }

    /// Moves an entry that is not weighed against the budget for favourites.
    #[inline]
    fn cross(&mut self, oldest: Oldest) -> Fate {
        let seeks_victims = self.seeks_victims();
        let budget = &mut self.plan.budget;
        if seeks_victims {
            budget.crossing = budget.crossing.saturating_sub(oldest.len);
        }
        budget.compaction = budget.compaction.saturating_sub(oldest.len);
        Fate::Move
    }

    #[inline]
    fn evict(&mut self, oldest: Oldest, reason: EvictionReason) -> Fate {
        self.reached.free += oldest.len;
        if !oldest.replaced {
            self.reached.victims += 1;
        }
        Fate::Evict(reason)
    }
}
