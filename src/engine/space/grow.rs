//! Making room below the limits, where nothing unexpired is evicted for it.
//!
//! When free space runs short, a ring that is at most half live is compacted, and any other grows.
//! So does one whose compaction falls behind, since no write is to pay for a long run of entries.
//! The index grows by itself, with the number of entries.
//!
//! A cache that cannot grow goes on as one that has reached its limit.

use std::sync::atomic::Ordering::Relaxed;

use super::compact::Compaction;
use super::growth::{self, Occupancy};
use super::policy::sample_from;
use super::state::{Demand, LEAD_DIVISOR, State};
use crate::engine::layout::{PIECE, UNLIMITED};
use crate::engine::{Engine, Writer, paging};
use crate::error::{Context, Error, ErrorKind, Limit, Result};
use crate::format::{Header, KeyHash, SECTION_ALIGN};
use crate::sys::clock;
use crate::types::Policy;

/// How long a handle goes on at its size before it tries to grow again.
const PAUSE_MILLIS: u64 = 1000;
/// A commit that adds no more entries than this leaves backfilling until the next index is paged in.
const FEW_ADDED: u64 = 64;

impl Occupancy {
    /// The share that has expired is judged by a sample.
    pub(in crate::engine) fn of(engine: &Engine) -> Self {
        let header = &engine.header;
        let log = (header.head() - header.tail()).min(engine.layout.capacity);
        let live = header.live_bytes().min(log) * (100 - expired_percent(engine)) / 100;
        let entries = header.entries().min(log / Header::SMALLEST_RECORD);
        Self { live, garbage: log - live, entries }
    }

    pub(in crate::engine) fn by_new_sample(engine: &Engine) -> Self {
        engine.local.hints.sampled_until.store(0, Relaxed);
        Self::of(engine)
    }
}

/// One sample serves until the head has gone a little further.
fn expired_percent(engine: &Engine) -> u64 {
    if !engine.may_hold_expired() {
        return 0;
    }
    let (hints, head) = (&engine.local.hints, engine.header.head().to_word());
    if head >= hints.sampled_until.load(Relaxed) {
        let first = engine.hash(&head.to_le_bytes()).cell(engine.index.end() as u64);
        let (mut all, mut expired) = (1, 0);
        for live in sample_from(engine, first as usize, engine.ring.is_on_disk()).0 {
            all += live.record.len();
            expired += if live.is_reclaimable() { live.record.len() } else { 0 };
        }
        hints.expired_percent.store(expired * 100 / all, Relaxed);
        hints.sampled_until.store(head + margin(engine.layout.capacity) / 4, Relaxed);
    }
    hints.expired_percent.load(Relaxed)
}

impl Writer<'_> {
    /// Whether [`Self::grow_for`] may have work.
    #[inline(always)]
    pub(super) fn is_below_limits(&self) -> bool {
        self.layout.ring_can_grow() || self.layout.index_can_grow() || self.next_index.is_some()
    }

    /// Grows the ring and the index as far as a commit calls for. True if the commit then has its
    /// room. Otherwise it needs a plan, which evicts nothing for lack of what could grow.
    /// `removed` is the key that the commit removes, if that is all that it does.
    #[inline(always)]
    pub(super) fn grow_for(&mut self, demand: &Demand, removed: Option<KeyHash>) -> Result<bool> {
        let entries = self.header.entries() + demand.added.entries;
        let is_crowded = entries > self.layout.index.crowded_at() && self.layout.index_can_grow();
        if is_crowded || self.next_index.is_some() {
            self.try_to_grow(demand, |writer| writer.grow_index(demand));
        }
        if !self.layout.ring_can_grow() {
            return Ok(false);
        }
        let state = self.state();
        let is_half_dead = state.live.bytes <= state.capacity / 2;
        if is_half_dead && state.lacking_for(demand, state.reserve(demand)) == 0 {
            return Ok(false);
        }
        // With no garbage to compact, the lead is needed only at the limit, and may be grown later.
        let has_garbage = self.dead_bytes() > 0 || self.may_hold_expired();
        let later = if has_garbage { 0 } else { self.layout.limits.most.capacity - state.capacity };
        if state.free + later.min(lead(&state)) >= wanted_free(&state, demand) {
            return Ok(!state.is_short_of_slots(demand));
        }
        self.compact_or_grow(demand, removed)
    }

    #[inline(never)]
    fn compact_or_grow(&mut self, demand: &Demand, removed: Option<KeyHash>) -> Result<bool> {
        let (before, limit) = (self.state(), self.layout.limits.most.capacity);
        let wanted = wanted_free(&before, demand);
        // A plan takes over at the limit, and must find its reserve and its lead there.
        let is_near_limit = before.free + (limit - before.capacity) < wanted;
        let needs_plan = before.is_short_of_slots(demand);
        let compacts = Occupancy::of(self).live <= before.capacity / 2;
        // A plan may yet refuse the commit, which then must have evicted nothing.
        let may_be_refused = needs_plan || is_near_limit;
        self.collect_garbage(demand, removed, compacts, !may_be_refused)?;

        let (state, occupancy) = (self.state(), self.occupancy_with(demand));
        let reserve = if may_be_refused {
            state.reserve(demand)
        } else {
            state.reserve_beside_garbage(demand, occupancy.garbage)
        };
        let lacking = state.lacking_for(demand, reserve);
        // The ring waits, if it can, for the space of an index that is about to be outgrown.
        let coming = self.layout.next_index.map_or(0, |_| self.layout.index.extent().len);
        let runs_short = state.free + coming < demand.bytes + reserve + margin(state.capacity);
        let is_due = !compacts && (runs_short || is_near_limit);
        if lacking > 0 || is_due {
            // What is held back beside pinned entries grows with the ring.
            let needed = (state.capacity + lacking + lacking / 32).min(limit);
            let lead = if compacts { occupancy.live / LEAD_DIVISOR } else { 0 };
            let least = if is_near_limit { limit } else { needed + lead + margin(state.capacity) };
            let capacity = growth::next_capacity(&self.layout, occupancy, least);
            let budget = PIECE + demand.budget().min(16 * PIECE);
            self.try_to_grow(demand, |writer| writer.grow_ring(needed, capacity, budget));
        }
        let limit =
            super::entry_limit(self.layout.capacity, self.header.policy(), state.pins(demand));
        let fits =
            demand.largest <= limit + Header::MAX_LEN && demand.bytes <= self.layout.capacity;
        if let Some(failure) = self.growth_failure.take_if(|_| !fits) {
            return Err(failure);
        }
        Ok(self.state().ring_grows && !needs_plan)
    }

    /// Grows the ring by the room that policy `none` holds back, before a change to it.
    pub(super) fn grow_to_pin_all(&mut self) {
        let (state, nothing) = (State { policy: Policy::None, ..self.state() }, Demand::default());
        let lacking = state.held_back(&nothing, state.reserve(&nothing)).saturating_sub(state.free);
        if lacking > 0 && self.layout.ring_can_grow() {
            let needed = (state.capacity + 2 * lacking).min(self.layout.limits.most.capacity);
            let capacity = growth::next_capacity(&self.layout, Occupancy::of(self), needed);
            self.try_to_grow(&nothing, |writer| writer.grow_ring(needed, capacity, PIECE));
        }
    }

    /// Takes the tail past garbage, and with `compacts` past live entries too, within a budget.
    fn collect_garbage(
        &mut self,
        demand: &Demand,
        removed: Option<KeyHash>,
        compacts: bool,
        evicts: bool,
    ) -> Result<()> {
        let (state, budget) = (self.state(), demand.budget());
        let wanted = wanted_free(&state, demand) + state.batch_bytes();
        let needed = state.free + state.lacking_for(demand, state.reserve(demand));
        let mut compaction = Compaction {
            goal: wanted.min(needed + budget),
            budget: if compacts { budget } else { 0 },
            evicts_expired: evicts && self.may_hold_expired(),
            removed,
        };
        self.compact(self.header.head(), &mut compaction)
    }

    /// Does a commit's share of the work on a larger index, or all of it if the commit needs that.
    #[inline(never)]
    pub(in crate::engine) fn grow_index_for(
        &mut self,
        occupancy: Occupancy,
        added: u64,
    ) -> Result<()> {
        let room = |writer: &Self| writer.layout.max_entries().saturating_sub(occupancy.entries);
        loop {
            let is_urgent = self.layout.index_can_grow() && room(self) < added.max(1);
            if self.next_index.is_none() {
                if !self.layout.index_can_grow()
                    || occupancy.entries <= self.layout.index.crowded_at()
                {
                    return Ok(());
                }
                let entries =
                    growth::next_index_entries(&self.layout, occupancy, self.disk_left()?);
                self.begin_index(entries, if is_urgent { UNLIMITED } else { PIECE })?;
            }
            if !is_urgent {
                break;
            }
            self.backfill(UNLIMITED)?;
        }
        if !paging::page_in_next_index(self) && added <= FEW_ADDED {
            return Ok(());
        }
        // At twice the pace that would finish just as the present index is full.
        let rest = self.header.head() - self.header.layouts().backfilled();
        self.backfill((2 * rest / room(self).max(1)).saturating_mul(added))
    }

    fn grow_index(&mut self, demand: &Demand) -> Result<()> {
        self.grow_index_for(self.occupancy_with(demand), demand.added.entries)
    }

    fn occupancy_with(&self, demand: &Demand) -> Occupancy {
        let Occupancy { live, garbage, entries } = Occupancy::of(self);
        Occupancy { live: live + demand.bytes, garbage, entries: entries + demand.added.entries }
    }

    /// Notes a failure. For a while after one, only a commit that might be refused tries again.
    #[inline(never)]
    fn try_to_grow(&mut self, demand: &Demand, grow: impl FnOnce(&mut Self) -> Result<()>) {
        let retry_at = &self.engine().local.hints.grow_after_millis;
        let earlier = self.header.layouts().growth_failure();
        let recent = earlier.filter(|_| clock::coarse_millis() < retry_at.load(Relaxed));
        let can_evict = !self.state().pins(demand) && demand.bytes < self.layout.capacity / 4;
        if let Some(failure) = recent.filter(|_| can_evict) {
            self.growth_failure = Err::<(), _>(failure).context("grow the file").err();
        } else if let Err(error) = grow(self) {
            self.header.layouts().note_growth_failure(&error);
            retry_at.store(clock::coarse_millis() + PAUSE_MILLIS, Relaxed);
            self.growth_failure = Some(error);
        }
    }

    /// Gives the failure to grow in place of a refusal that growth would have spared.
    #[cold]
    pub(super) fn explain(&mut self, refusal: Error) -> Error {
        let lacks_room = matches!(
            refusal.kind(),
            ErrorKind::Full | ErrorKind::OutOfRange { limit: Limit::TransactionEntries, .. }
        );
        self.growth_failure.take_if(|_| lacks_room).unwrap_or(refusal)
    }
}

/// The free bytes at which neither the tail nor the ring has any work.
#[inline(always)]
fn wanted_free(state: &State, demand: &Demand) -> u64 {
    let held_back = state.held_back(demand, state.reserve(demand));
    demand.bytes + held_back + lead(state) + margin(state.capacity)
}

/// The free bytes that let compaction cross the live entries a little at a time.
#[inline(always)]
fn lead(state: &State) -> u64 {
    state.live.bytes / LEAD_DIVISOR
}

/// The free bytes at which a ring begins to grow. They leave time to prepare the disk, and in all
/// but the smallest rings they span a boundary at which to cut.
#[inline(always)]
fn margin(capacity: u64) -> u64 {
    (capacity / 64).max(SECTION_ALIGN.min(capacity / 16))
}
