//! The decision: from the cache's state and a commit's demand, a plan or a refusal.
//!
//! Nothing here reads or changes the file. A plan can always be met within one lap of the tail, so
//! whoever has one will not run out of victims half-way.
//!
//! Moving frees nothing, so crossing a long run of entries that must stay has to start well before
//! the room is needed. A *lead* of spare room pays for that: while it is short, each commit moves
//! the tail a little further, in proportion to its own size.

use super::outsized::{longest_ordinary, ramp};
use super::policy::ranks;
use crate::engine::header::Tally;
use crate::error::MAX_PAYLOAD_LEN;
use crate::format::{Header, MAX_KEY_LEN, WORD_LEN};
use crate::types::Policy;

/// Up to this share of the ring live, no entry is evicted for its bytes if the commit fits anyway.
const KEEP_ALL_PERCENT: u64 = 72;
/// Above that, compaction is tried while a lap wins one byte for this many that it copies.
const WORTHWHILE_COPIES: u64 = 4;
/// A commit may copy this many times its own size.
const COPY_FACTOR: u64 = 16;
pub(super) const LEAST_BUDGET: u64 = 8 << 10;
/// A lead is this share of the bytes to cross, which [`COPY_FACTOR`] does with room to spare.
pub(super) const LEAD_DIVISOR: u64 = 12;
/// It takes at most this share of the room that they leave.
const LEAD_ROOM_DIVISOR: u64 = 4;
/// So many pinned bytes are quick to cross at once, and worth no early eviction.
pub(super) const SHORT_RUN: u64 = 64 << 10;
/// To win back a lead, a commit frees this many times what it takes, whatever the policy wishes.
const CATCH_UP_FACTOR: u64 = 4;
/// A cache of up to this many entries is judged whole, and evicts no more than it must.
pub(super) const FEW_ENTRIES: u64 = 64;
/// A larger one evicts in batches, of at most this share of it.
const BATCH_DIVISOR: u64 = 256;
const BATCH_ENTRIES: u64 = 128;
const BATCH_BYTES: u64 = 16 << 10;
/// Pinned entries leave this share. It is how far the head gets between forced syncs.
const SLACK_DIVISOR: u64 = 64;

/// All that the decision depends on.
#[derive(Clone, Copy, Debug)]
pub(super) struct State {
    pub capacity: u64,
    pub max_entries: u64,
    pub policy: Policy,
    pub free: u64,
    pub live: Tally,
    /// No record that may have to be moved is longer.
    pub largest: u64,
    /// Where the outsized records are, if anybody has looked.
    pub outsized: Option<Approach>,
    /// Under policy `none`, the oldest of the clean entries that have expired, if anybody has
    /// looked. Those that the commit replaces are left out.
    pub expired: Tally,
    /// The bytes of those that it does replace.
    pub expired_replaced: u64,
    /// The time by which they had expired, or zero if nobody has looked.
    pub now: u64,
    /// A hook hears of each eviction, so none is made just to fill a batch.
    pub watched: bool,
    /// The file grows before this limit is reached, so nothing is evicted for it.
    pub ring_grows: bool,
    pub index_grows: bool,
}

/// The outsized records, as seen from the tail.
#[derive(Clone, Copy, Debug)]
pub(super) struct Approach {
    /// The bytes of those that are expected to stay.
    pub bytes: u64,
    /// The free bytes that those near the tail call for.
    pub reserve: u64,
}

/// What a commit needs.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Demand {
    /// The length of its records.
    pub bytes: u64,
    /// The length of its largest value record, or zero if it stores no value.
    pub largest: u64,
    /// The entries that it leaves, and those that it takes the place of.
    pub added: Tally,
    pub replaced: Tally,
    /// The entries that it needs room for on the way, if more than at the end.
    pub peak_growth: u64,
}

/// Why a commit cannot be made.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Refusal {
    Full,
    FullOfDirty,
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

/// What the tail must do before a commit.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct Plan {
    /// Reached whatever it costs.
    pub needed: Goal,
    /// Reached whatever the policy wishes, unless `crossing` runs out.
    pub firm: Goal,
    /// Evicted for while that is cheap.
    pub wanted: Goal,
    /// The policy will be asked for victims.
    pub seeks_victims: bool,
    /// No entry goes for its bytes.
    pub keeps_all: bool,
    /// As an outsized record comes near, the goals rise to leave its reserve after the commit's
    /// bytes, but no higher than this.
    pub commit_bytes: u64,
    pub ceiling: u64,
    /// The free bytes to reach with no eviction, and the bytes that may be copied for that.
    pub compact_until: u64,
    pub compaction: u64,
    /// The bytes that may be copied to get past what must stay, and past the policy's favourites.
    pub crossing: u64,
    pub favours: u64,
    /// How much that could be evicted may stay, if `needed` is to be met within the lap.
    pub spare_bytes: u64,
    pub spare_entries: u64,
    /// The share of what could be evicted that `firm` asks for.
    pub percent_to_evict: u64,
    /// The entries that the commit replaces stay until it does.
    pub spares_replaced: bool,
    /// The goals cannot rise, so no entry is spared where they would have to.
    pub is_fixed: bool,
}

/// The most bytes of key and value in one entry.
#[inline]
pub(crate) fn entry_limit(capacity: u64, policy: Policy, dirty: bool) -> u64 {
    let limit = match policy {
        Policy::Fifo if !dirty => capacity / WORD_LEN * WORD_LEN - Header::MAX_LEN,
        // The ring must hold the entry, its replacement, and room to move either.
        _ => capacity.div_ceil(4),
    };
    limit.min(MAX_PAYLOAD_LEN)
}

/// What must be done before the commit, which may be nothing, or why it cannot be made.
pub(super) fn plan(state: &State, demand: &Demand) -> Result<Option<Plan>, Refusal> {
    let has_slots = state.victims_for(demand, 0) <= state.evictable(demand).entries;
    if !has_slots || !state.fits_beside_pinned(demand) {
        return Err(state.refusal());
    }
    let mut plan = Plan::least(state, demand);
    plan.look_ahead_for_bytes(state, demand);
    plan.look_ahead_for_slots(state, demand);
    Ok((plan.seeks_victims || plan.compaction > 0).then_some(plan))
}

/// The free bytes at which the removal of an expired entry may be written. The entry is no shorter
/// than its removal, so the reserve gets back whatever this takes.
pub(super) fn room_to_purge(state: &State, removal: &Demand) -> u64 {
    let plan = Plan::least(state, removal);
    let at_most = state.capacity.saturating_sub(state.live.bytes).max(state.free);
    (plan.needed.free + plan.rise(state.approach())).min(removal.bytes + at_most)
}

/// The bytes that would be left before [`plan`] has work, if nothing is pinned and it has none.
/// It takes a few instructions.
#[inline(always)]
pub(super) fn headroom(state: &State, demand: &Demand) -> Option<u64> {
    let favourites = state.favourite_run();
    if state.pins(demand) || state.live.entries + favourites / SHORT_RUN >= state.max_entries {
        return None;
    }
    let floor = demand.bytes + state.reserve(demand);
    let lead = state.compaction(floor).1.unwrap_or(0).max(favourites / LEAD_DIVISOR);
    state.free.checked_sub(floor + lead)
}

impl Plan {
    /// What the commit cannot do without.
    fn least(state: &State, demand: &Demand) -> Self {
        let (ceiling, spares_replaced) = state.floor(demand);
        let (keeps_all, _) = state.compaction(ceiling);
        // Where the whole reserve would be paid for with entries, it waits until it is needed, or
        // until compaction has won it.
        let free = match state.outsized {
            Some(outsized) if !keeps_all && !state.pins(demand) => {
                ceiling.min(demand.bytes + state.reserve_from_afar(demand, outsized))
            }
            _ => ceiling,
        };
        // Expired entries that the commit counts on must really go, or the clock could bring them back.
        let needed =
            Goal { free, victims: state.victims_for(demand, 0).max(state.expired.entries) };
        let replaced = u64::from(spares_replaced) * state.unpinned(demand.replaced).bytes;
        Self {
            needed,
            firm: needed,
            wanted: needed,
            commit_bytes: demand.bytes,
            ceiling,
            keeps_all,
            crossing: demand.budget(),
            favours: demand.budget().max(COPY_FACTOR * state.mean_len()),
            spare_bytes: state.capacity.saturating_sub(free + state.pinned().bytes + replaced),
            spare_entries: state.evictable(demand).entries.saturating_sub(needed.victims),
            spares_replaced,
            ..Self::default()
        }
    }

    /// Adds the leads in bytes, and the compaction or eviction that is due for them.
    fn look_ahead_for_bytes(&mut self, state: &State, demand: &Demand) {
        let run = (state.pinned().bytes + state.favourite_run()).saturating_sub(SHORT_RUN);
        let run_lead = if self.keeps_all { 0 } else { lead(run, self.spare_bytes) };
        let (floor, rise) = (self.needed.free, self.rise(state.approach()));

        if let (_, Some(lead)) = state.compaction(self.ceiling)
            && state.free < self.ceiling + lead.max(run_lead)
        {
            self.compact_until = self.ceiling + lead.max(run_lead) + state.batch_bytes().min(lead);
            self.compaction = demand.budget().max(pace(state.live.bytes, demand.bytes, lead));
        }
        if !self.keeps_all && state.free < floor + run_lead + rise {
            let batch = u64::from(state.evicts_in_batches()) * state.batch_bytes();
            self.seeks_victims = true;
            self.firm.free =
                (state.free + CATCH_UP_FACTOR * demand.bytes).clamp(floor, floor + run_lead);
            self.wanted.free = floor + run_lead + batch;
            self.crossing = self.crossing.max(pace(run, demand.bytes, run_lead));
            self.favours += COPY_FACTOR * batch;
            self.percent_to_evict =
                percent(self.firm.free + rise - state.free, state.evictable(demand).bytes);
        }
    }

    /// The same for a cache that its entry limit holds back.
    fn look_ahead_for_slots(&mut self, state: &State, demand: &Demand) {
        let (pinned, growth, evicts) =
            (state.pinned(), demand.growth(), state.policy != Policy::None);
        let taken = pinned.entries + state.unpinned(demand.replaced).entries + growth;
        let room =
            u64::from(evicts && !state.index_grows) * state.max_entries.saturating_sub(taken);
        let favourites = state.favourite_run();
        let lead = (pinned.bytes / SHORT_RUN).min(pinned.entries) + favourites / SHORT_RUN;
        let lead = lead.min(room / LEAD_ROOM_DIVISOR);
        let victims = state.victims_for(demand, lead).max(self.needed.victims);
        if victims > 0 {
            let batch = (state.max_entries / BATCH_DIVISOR).min(BATCH_ENTRIES).saturating_sub(1);
            let batch = u64::from(evicts && state.evicts_in_batches()) * batch;
            self.seeks_victims = true;
            self.firm.victims = (CATCH_UP_FACTOR * growth).clamp(self.needed.victims, victims);
            self.wanted.victims = victims + batch;
            self.crossing = self.crossing.max(pace(pinned.bytes + favourites, growth, lead));
            self.favours += COPY_FACTOR * batch * state.mean_len();
            let percent = percent(self.firm.victims, state.evictable(demand).entries);
            self.percent_to_evict = self.percent_to_evict.max(percent);
        }
    }

    /// How far the goals rise when outsized records call for this reserve.
    #[inline]
    pub fn rise(&self, reserve: u64) -> u64 {
        (self.commit_bytes + reserve).min(self.ceiling).saturating_sub(self.needed.free)
    }

    /// Evicts the policy's next victim, if there is one.
    pub fn for_one_victim(state: &State) -> Option<Self> {
        let one = Goal { free: 0, victims: 1 };
        Some(Self {
            needed: one,
            firm: one,
            wanted: one,
            keeps_all: true,
            is_fixed: true,
            favours: LEAST_BUDGET.max(COPY_FACTOR * state.mean_len()),
            spare_entries: state.unpinned(state.live).entries.checked_sub(1)?,
            ..Self::default()
        })
    }

    /// Frees the room to move any entry, for a change to policy `none`. `state` is under it.
    pub fn for_pinning_all(state: &State) -> Result<Option<Self>, Refusal> {
        let nothing = Demand::default();
        let removal = Demand { bytes: largest_removal(state.reserve(&nothing)), ..nothing };
        // A removal may use the slack, so its plan does not check that there is any.
        let with_slack = Demand { bytes: removal.bytes + state.slack(&nothing), ..nothing };
        if !state.fits_beside_pinned(&with_slack) {
            return Err(state.refusal());
        }
        plan(state, &removal)
    }

    /// Frees the bytes of one record and no reserve, for a clear, which leaves nothing to move.
    pub fn for_clear(state: &State, clear: &Demand) -> Option<Self> {
        let room = Goal { free: clear.bytes, victims: 0 };
        (state.free < room.free).then_some(Self {
            needed: room,
            firm: room,
            wanted: room,
            ..Self::default()
        })
    }
}

impl Demand {
    /// Adds a record, assuming that it replaces nothing.
    #[inline]
    pub fn and(mut self, header: &Header) -> Self {
        let len = header.record_len();
        self.bytes += len;
        if header.kind().has_value() {
            self.largest = self.largest.max(len);
            self.added = self.added + Tally::one(len, header.is_dirty());
        }
        self
    }

    /// The bytes that it may copy.
    pub fn budget(&self) -> u64 {
        (COPY_FACTOR * self.bytes).max(LEAST_BUDGET)
    }

    fn growth(&self) -> u64 {
        (self.added - self.replaced).entries.max(self.peak_growth)
    }
}

impl State {
    /// The free bytes that let the tail move whatever it meets, before the commit and after it.
    #[inline(always)]
    pub fn reserve(&self, demand: &Demand) -> u64 {
        let largest = self.largest.max(demand.largest);
        match self.policy {
            Policy::None => largest,
            _ if self.ring_grows => largest,
            Policy::Fifo if !self.pins(demand) => 0,
            // Only `fifo` stores a longer record, and never a dirty one, so that can be evicted.
            policy => largest.min(entry_limit(self.capacity, policy, true) + Header::MAX_OVERHEAD),
        }
    }

    /// The bytes that no entry may take: a reserve and, beside pinned entries, the slack and room
    /// for a removal.
    #[inline(always)]
    pub fn held_back(&self, demand: &Demand, reserve: u64) -> u64 {
        let removal = if self.pins(demand) { largest_removal(reserve) } else { 0 };
        reserve + removal + self.slack(demand)
    }

    /// The bytes by which the ring would have to grow, for the commit to need nothing of the tail.
    #[inline(always)]
    pub fn lacking_for(&self, demand: &Demand, reserve: u64) -> u64 {
        let free = demand.bytes + reserve + self.slack(demand) / 2;
        let capacity = self.live.bytes + demand.bytes + self.held_back(demand, reserve);
        free.saturating_sub(self.free).max(capacity.saturating_sub(self.capacity))
    }

    /// Whether a plan may evict for the entry limit, now or to keep a lead.
    #[inline(always)]
    pub fn is_short_of_slots(&self, demand: &Demand) -> bool {
        let lead = if self.index_grows { 0 } else { 2 * self.live.bytes / SHORT_RUN };
        self.live.entries + demand.added.entries + lead > self.max_entries
    }

    /// What is enough of it in a crowded cache while no outsized record is near the tail.
    fn reserve_from_afar(&self, demand: &Demand, outsized: Approach) -> u64 {
        let reserve = self.reserve(demand);
        // What will be before a record that is put or moved to the head.
        let between = self.live.bytes.saturating_sub(outsized.bytes + demand.bytes + reserve);
        reserve.min(longest_ordinary(self.capacity)).max(ramp(self.capacity, reserve, between))
    }

    fn slack(&self, demand: &Demand) -> u64 {
        u64::from(self.pins(demand)) * (self.capacity / SLACK_DIVISOR)
    }

    /// Whether anything is pinned, or will be.
    #[inline(always)]
    pub fn pins(&self, demand: &Demand) -> bool {
        self.policy == Policy::None || self.live.dirty_entries + demand.added.dirty_entries > 0
    }

    /// The part of `tally` that the policy may evict.
    fn unpinned(&self, tally: Tally) -> Tally {
        if self.policy == Policy::None { Tally::default() } else { tally.clean() }
    }

    /// The entries whose eviction would bring the commit nearer to fitting.
    fn evictable(&self, demand: &Demand) -> Tally {
        match self.policy {
            Policy::None => self.expired,
            _ => self.live.clean() - demand.replaced.clean(),
        }
    }

    /// How many must go for this many slots to be spare after the commit.
    fn victims_for(&self, demand: &Demand, spare: u64) -> u64 {
        match demand.growth() {
            0 => 0,
            growth => (self.live.entries + growth + spare).saturating_sub(self.max_entries),
        }
    }

    /// The bytes of outsized favourites that may follow the largest with nothing to evict between.
    /// If nobody has looked, any live byte may be one.
    #[inline(always)]
    fn favourite_run(&self) -> u64 {
        let may_have_any = ranks(self.policy) && self.largest > longest_ordinary(self.capacity);
        let bytes = self.outsized.map_or(self.live.bytes, |outsized| outsized.bytes);
        u64::from(may_have_any) * bytes.saturating_sub(self.largest)
    }

    fn approach(&self) -> u64 {
        self.outsized.map_or(0, |outsized| outsized.reserve)
    }

    fn evicts_in_batches(&self) -> bool {
        !self.watched && self.live.entries > FEW_ENTRIES
    }

    fn pinned(&self) -> Tally {
        let pinned = self.live - self.unpinned(self.live);
        let expired = Tally { bytes: self.expired.bytes + self.expired_replaced, ..self.expired };
        if self.policy == Policy::None { pinned - expired } else { pinned }
    }

    /// Whether the commit's bytes fit beside what is pinned. One that stores a value must leave
    /// the slack, and room for a later removal, which may use both.
    fn fits_beside_pinned(&self, demand: &Demand) -> bool {
        if !self.pins(demand) {
            return true;
        }
        let (pinned, reserve) = (self.pinned().bytes, self.reserve(demand));
        if demand.largest == 0 {
            return pinned + demand.bytes + reserve <= self.capacity;
        }
        let pinned_bytes = |tally: Tally| (tally - self.unpinned(tally)).bytes;
        let replaced = pinned_bytes(demand.replaced).saturating_sub(self.expired_replaced);
        let after = pinned.saturating_sub(replaced) + pinned_bytes(demand.added);
        let most = (pinned + demand.bytes).max(after + largest_removal(reserve));
        most + reserve + self.slack(demand) <= self.capacity
    }

    /// The free bytes that the commit needs, and whether what it replaces can stay until then.
    ///
    /// With nothing pinned, the reserve gives way to a commit so large that both do not fit.
    fn floor(&self, demand: &Demand) -> (u64, bool) {
        let room = self.capacity.saturating_sub(self.pinned().bytes + demand.bytes);
        // Garbage may take half of the slack, or each overwrite in a full cache would cost a lap.
        let reserve = (self.reserve(demand) + self.slack(demand) / 2).min(room);
        let replaced = self.unpinned(demand.replaced).bytes;
        let binding = if self.pins(demand) { reserve } else { 0 };
        match room.checked_sub(replaced) {
            Some(room) if self.policy != Policy::Fifo && binding <= room => {
                (demand.bytes + reserve.min(room), true)
            }
            _ => (demand.bytes + reserve, false),
        }
    }

    /// Whether `floor` is to be reached with no eviction, and the lead that compaction keeps if it
    /// is worth doing.
    #[inline(always)]
    fn compaction(&self, floor: u64) -> (bool, Option<u64>) {
        let live = self.live.bytes;
        let room = self.capacity.checked_sub(live + floor);
        let (keeps_all, is_worthwhile) = match (self.policy, room) {
            (Policy::None, _) => (true, true),
            (Policy::Fifo, _) | (_, None) => (false, false),
            (_, Some(room)) => (
                self.is_roomy() && self.can_move_any(),
                self.is_roomy() || room * WORTHWHILE_COPIES >= live,
            ),
        };
        (keeps_all, is_worthwhile.then(|| lead(live, room.unwrap_or(0))))
    }

    /// Whether the cache has promised to evict nothing for a commit that fits.
    #[inline(always)]
    pub fn is_roomy(&self) -> bool {
        self.ring_grows
            || self.policy != Policy::Fifo
                && self.live.bytes * 100 <= self.capacity * KEEP_ALL_PERCENT
    }

    /// Whether the reserve is whole. In a cache that was lately crowded it may not be.
    #[inline(always)]
    pub fn can_move_any(&self) -> bool {
        self.free >= self.reserve(&Demand::default())
    }

    /// Whether there is enough garbage to be worth collecting a few records at a time.
    #[inline(always)]
    pub fn has_garbage(&self, demand: &Demand) -> bool {
        let dead = self.capacity.saturating_sub(self.free + self.live.bytes);
        dead >= 8 * self.batch_bytes()
            && self.compaction(demand.bytes + self.reserve(demand)).1.is_some()
    }

    #[inline(always)]
    pub fn batch_bytes(&self) -> u64 {
        (self.capacity / BATCH_DIVISOR).min(BATCH_BYTES)
    }

    pub fn mean_len(&self) -> u64 {
        self.live.bytes / self.live.entries.max(1)
    }

    pub fn refusal(&self) -> Refusal {
        if self.policy == Policy::None { Refusal::Full } else { Refusal::FullOfDirty }
    }
}

/// The lead for crossing `run` bytes that leave `room`.
#[inline(always)]
fn lead(run: u64, room: u64) -> u64 {
    (run / LEAD_DIVISOR).min(room / LEAD_ROOM_DIVISOR)
}

/// The bytes of a run that a commit must cross for using up `taken` of its lead.
fn pace(run: u64, taken: u64, lead: u64) -> u64 {
    let share = u128::from(run) * u128::from(taken) * u128::from(COPY_FACTOR);
    let pace = share.checked_div(u128::from(lead) * u128::from(LEAD_DIVISOR));
    pace.unwrap_or(0).min(run.into()) as u64
}

fn percent(part: u64, whole: u64) -> u64 {
    (part * 100).div_ceil(whole.max(1))
}

/// The longest record that removes a key, given the longest that stores one.
fn largest_removal(largest: u64) -> u64 {
    largest.min(Header::MAX_LEN + MAX_KEY_LEN)
}
