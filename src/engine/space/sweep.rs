//! What a plan means for each record that the tail meets. Nothing here reads or changes the file,
//! so a sweep can be rehearsed.

use super::outsized::Outsized;
use super::plan::{Goal, Plan, State};
use crate::types::{EvictionReason, Policy};

/// The bytes that may be copied to reach a victim that is known to exist.
pub(super) const SEARCH_BUDGET: u64 = 1 << 20;

/// The oldest entry.
#[derive(Clone, Copy, Debug)]
pub(super) struct Oldest {
    pub len: u64,
    pub dirty: bool,
    pub expired: bool,
    /// The commit is about to take its place.
    pub replaced: bool,
    /// It matters only beside outsized records.
    pub score: u64,
}

/// The policy's view of the oldest entry.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Rank {
    Victim,
    /// A worse entry probably lies ahead.
    Favourite,
    /// A worse entry surely lies ahead: an expired one, or the worst of a small cache.
    NotTheWorst,
    /// It is an outsized favourite, which is too much to give up for the sake of a budget.
    Indispensable,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Fate {
    Move,
    Evict(EvictionReason),
    /// It stays where it is, and the sweep ends.
    Stay,
    /// It is dirty, and would otherwise be the victim.
    WriteBack,
    /// It is pinned, and there is no room to move it.
    Stuck,
}

/// One run of the tail, of at most a lap.
#[derive(Debug)]
pub(super) struct Sweep {
    /// Its budgets count down.
    plan: Plan,
    policy: Policy,
    /// The caller would rather write a dirty victim back than have it moved.
    yields: bool,
    outsized: Outsized,
    /// How far the tail has gone, and what the goals have risen by for that.
    passed: u64,
    rise: u64,
    reached: Goal,
    favoured_bytes: u64,
}

impl Sweep {
    pub fn new(plan: Plan, state: &State, outsized: Outsized, yields: bool) -> Self {
        let (policy, reached) = (state.policy, Goal { free: state.free, victims: 0 });
        let yields = yields && policy != Policy::None;
        let mut sweep =
            Self { plan, policy, yields, outsized, passed: 0, rise: 0, reached, favoured_bytes: 0 };
        sweep.advance(0);
        sweep
    }

    /// Whether the commit still lacks room.
    #[inline]
    pub fn is_needed(&self) -> bool {
        !self.meets(self.plan.needed)
    }

    #[inline]
    pub fn is_over(&self) -> bool {
        let has_budget = match self.seeks_victims() {
            true => self.plan.crossing > 0,
            false => self.plan.compaction > 0 && self.reached.free < self.plan.compact_until,
        };
        !has_budget && !self.is_needed()
    }

    /// What victims must still give: bytes and entries.
    pub fn shortfall(&self) -> (u64, u64) {
        let Goal { free, victims } = self.plan.firm;
        let free = if self.plan.keeps_all { 0 } else { free + self.rise };
        (free.saturating_sub(self.reached.free), victims.saturating_sub(self.reached.victims))
    }

    /// The tail passes dead bytes.
    #[inline]
    pub fn pass(&mut self, len: u64) {
        self.reached.free += len;
        self.advance(len);
    }

    /// The tail meets an entry. `rank` is asked only if the policy has a say.
    #[inline]
    pub fn meet(&mut self, oldest: Oldest, rank: impl FnOnce(&Self) -> Rank) -> Fate {
        let fate = self.decide(oldest, rank);
        if matches!(fate, Fate::Move | Fate::Evict(_)) {
            self.advance(oldest.len);
        }
        fate
    }

    pub fn compares_scores(&self) -> bool {
        !self.outsized.is_empty()
    }

    /// Whether an entry is wanted for its slot, and not only for its bytes.
    pub fn seeks_slots(&self) -> bool {
        self.reached.victims < self.plan.wanted.victims
    }

    #[inline]
    fn advance(&mut self, len: u64) {
        self.passed += len;
        self.rise = self.plan.rise(self.outsized.reserve_at(self.passed));
    }

    #[inline]
    fn decide(&mut self, oldest: Oldest, rank: impl FnOnce(&Self) -> Rank) -> Fate {
        if oldest.expired && !oldest.dirty {
            return self.evict(oldest, EvictionReason::Expired);
        }
        let (needed, movable) = (self.is_needed(), oldest.len <= self.reached.free);
        if oldest.replaced && self.may_stop_at(oldest, movable) {
            (self.plan.needed, self.rise) = (Goal::default(), 0);
            return Fate::Stay;
        }
        if oldest.dirty || self.policy == Policy::None {
            let may_yield = self.yields && !oldest.replaced && self.seeks_victims();
            return match may_yield && rank(self) == Rank::Victim {
                true if self.meets(self.plan.firm) => Fate::Stay,
                true => Fate::WriteBack,
                false if movable => self.cross(oldest),
                false if needed => Fate::Stuck,
                false => Fate::Stay,
            };
        }
        if oldest.replaced && self.plan.spares_replaced && movable {
            return self.cross(oldest);
        }

        let may_stay = movable && self.policy != Policy::Fifo && self.can_spare(oldest);
        let reason = match self.seeks_slots() {
            true => EvictionReason::Entries,
            false => EvictionReason::Space,
        };
        if !self.seeks_victims() {
            return match may_stay {
                true => self.spare(oldest).cross(oldest),
                false if needed => self.evict(oldest, reason),
                false => Fate::Stay,
            };
        }
        match rank(self) {
            Rank::Victim => self.evict(oldest, reason),
            Rank::Indispensable if may_stay => self.spare(oldest).cross(oldest),
            rank if may_stay && self.can_afford(rank) => self.spare(oldest).favour(oldest),
            _ if self.meets(self.plan.firm) => Fate::Stay,
            _ => self.evict(oldest, reason),
        }
    }

    /// Whether to stop at an entry that the commit replaces. Its bytes will then be dead at the
    /// tail, so they stand in for any rise, and for a reserve that is too small to move it.
    #[inline]
    fn may_stop_at(&self, replaced: Oldest, movable: bool) -> bool {
        let Plan { needed, commit_bytes, spares_replaced, .. } = self.plan;
        let credit = u64::from(spares_replaced && !movable) * replaced.len;
        let free = needed.free.saturating_sub(credit).max(commit_bytes);
        self.reached.covers(Goal { free, ..needed })
    }

    #[inline]
    fn meets(&self, goal: Goal) -> bool {
        self.reached.covers(Goal { free: goal.free + self.rise, ..goal })
    }

    /// Whether the policy is being asked for victims. Compaction has its turn first.
    #[inline]
    fn seeks_victims(&self) -> bool {
        self.seeks_slots()
            || !self.plan.keeps_all
                && self.plan.compaction == 0
                && self.reached.free < self.plan.wanted.free + self.rise
    }

    /// Whether the rest of the lap has enough to give if this entry stays, and gives it in time.
    #[inline]
    fn can_spare(&self, oldest: Oldest) -> bool {
        let Plan { needed, spare_bytes, spare_entries, .. } = self.plan;
        let least = match self.plan.is_fixed {
            true => self.outsized.reserve_at(self.passed + oldest.len),
            false => self
                .outsized
                .least_at(self.passed + oldest.len, oldest.score)
                .min(self.plan.ceiling),
        };
        (self.reached.free >= needed.free || oldest.len <= spare_bytes)
            && (self.reached.victims >= needed.victims || spare_entries > 0 || oldest.replaced)
            && self.reached.free >= least
    }

    #[inline]
    fn can_afford(&self, rank: Rank) -> bool {
        let searches = rank == Rank::NotTheWorst && !self.meets(self.plan.firm);
        self.favoured_bytes < self.plan.favours.max(u64::from(searches) * SEARCH_BUDGET)
    }

    #[inline]
    fn spare(&mut self, oldest: Oldest) -> &mut Self {
        let plan = &mut self.plan;
        plan.spare_bytes = plan.spare_bytes.saturating_sub(oldest.len);
        plan.spare_entries = plan.spare_entries.saturating_sub((!oldest.replaced).into());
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
        if self.seeks_victims() {
            self.plan.crossing = self.plan.crossing.saturating_sub(oldest.len);
        }
        self.plan.compaction = self.plan.compaction.saturating_sub(oldest.len);
        Fate::Move
    }

    #[inline]
    fn evict(&mut self, oldest: Oldest, reason: EvictionReason) -> Fate {
        self.reached.free += oldest.len;
        self.reached.victims += u64::from(!oldest.replaced);
        Fate::Evict(reason)
    }
}
