//! The cache's totals and a commit's demand, and what follows from them alone, such as the reserve.
//! Nothing here reads or changes the file.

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
pub(super) const COPY_FACTOR: u64 = 16;
pub(super) const LEAST_BUDGET: u64 = 8 << 10;
/// A lead is this share of the bytes to cross, which [`COPY_FACTOR`] does with room to spare.
pub(super) const LEAD_DIVISOR: u64 = 12;
/// A lead takes at most this share of the room that those bytes leave.
pub(super) const LEAD_ROOM_DIVISOR: u64 = 4;
/// So many pinned bytes are quick to cross at once, and worth no early eviction.
pub(super) const SHORT_RUN: u64 = 64 << 10;
/// A cache of up to this many entries is judged whole, and evicts no more than it must.
pub(super) const FEW_ENTRIES: u64 = 64;
/// A larger one evicts in batches, of at most this share of it.
const BATCH_DIVISOR: u64 = 256;
const BATCH_ENTRIES: u64 = 128;
const BATCH_BYTES: u64 = 16 << 10;
/// Pinned entries leave this share, the *slack*. It is how far the head gets between forced syncs.
const SLACK_DIVISOR: u64 = 64;
/// A record is *large* if it takes more than this share of the capacity, so there are fewer than
/// this many.
const MOST_LARGE: u64 = 64;
/// Until something is pinned, a growing ring holds the reserve only up to this many times its
/// garbage. A cache that is only filled moves nothing, and so takes no disk for that.
const RESERVE_PER_GARBAGE: u64 = 4;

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

/// Whether a record is too much to give up for the sake of a budget, if the policy favours it.
#[inline]
pub(super) fn is_large(len: u64, capacity: u64) -> bool {
    len > capacity / MOST_LARGE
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

impl Demand {
    /// Adds a record, assuming that the record replaces nothing.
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

    /// The bytes that the commit may copy.
    pub fn budget(&self) -> u64 {
        (COPY_FACTOR * self.bytes).max(LEAST_BUDGET)
    }

    /// The further slots that the commit takes.
    pub fn growth(&self) -> u64 {
        (self.added - self.replaced).entries.max(self.peak_growth)
    }
}

/// All that making room depends on.
#[derive(Clone, Copy, Debug)]
pub(super) struct State {
    pub capacity: u64,
    pub max_entries: u64,
    pub policy: Policy,
    pub free: u64,
    pub live: Tally,
    /// No record that may have to be moved is longer.
    pub largest: u64,
    /// Under policy `none`, the oldest of the clean entries that have expired, if anybody has
    /// looked. Those that the commit replaces are left out.
    pub expired: Tally,
    /// The bytes of the expired entries that the commit does replace.
    pub expired_replaced: u64,
    /// The time by which those entries had expired, or zero if nobody has looked.
    pub now: u64,
    /// A hook hears of each eviction, so none is made just to fill a batch.
    pub watched: bool,
    /// The file grows before this limit is reached, so nothing is evicted for it.
    pub ring_grows: bool,
    pub index_grows: bool,
}

// What is held back.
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

    /// The part of the reserve that is worth disk in a ring far below its limit.
    pub fn reserve_beside_garbage(&self, demand: &Demand, garbage: u64) -> u64 {
        let reserve = self.reserve(demand);
        if self.pins(demand) { reserve } else { reserve.min(RESERVE_PER_GARBAGE * garbage) }
    }

    /// The bytes that no entry may take: a reserve and, beside pinned entries, the slack and room
    /// for a removal.
    #[inline(always)]
    pub fn held_back(&self, demand: &Demand, reserve: u64) -> u64 {
        let removal = if self.pins(demand) { largest_removal(reserve) } else { 0 };
        reserve + removal + self.slack(demand)
    }

    pub fn slack(&self, demand: &Demand) -> u64 {
        if self.pins(demand) { self.capacity / SLACK_DIVISOR } else { 0 }
    }

    /// The bytes by which the ring would have to grow, for the commit to need nothing of the tail.
    #[inline(always)]
    pub fn lacking_for(&self, demand: &Demand, reserve: u64) -> u64 {
        let free = demand.bytes + reserve + self.slack(demand) / 2;
        let capacity = self.live.bytes + demand.bytes + self.held_back(demand, reserve);
        free.saturating_sub(self.free).max(capacity.saturating_sub(self.capacity))
    }

    /// The free bytes that the commit needs, and whether what it replaces can stay until then.
    ///
    /// With nothing pinned, the reserve gives way to a commit so large that both do not fit.
    pub fn needed_free(&self, demand: &Demand) -> (u64, bool) {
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

    /// Whether the commit's bytes fit beside what is pinned. One that stores a value must leave
    /// the slack, and room for a later removal, which may use both.
    pub fn fits_beside_pinned(&self, demand: &Demand) -> bool {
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
}

// What may be evicted.
impl State {
    /// Whether anything is pinned, or will be.
    #[inline(always)]
    pub fn pins(&self, demand: &Demand) -> bool {
        self.policy == Policy::None || self.live.dirty_entries + demand.added.dirty_entries > 0
    }

    pub fn pinned(&self) -> Tally {
        let pinned = self.live - self.unpinned(self.live);
        let expired = Tally { bytes: self.expired.bytes + self.expired_replaced, ..self.expired };
        if self.policy == Policy::None { pinned - expired } else { pinned }
    }

    /// The part of `tally` that the policy may evict.
    pub fn unpinned(&self, tally: Tally) -> Tally {
        if self.policy == Policy::None { Tally::default() } else { tally.clean() }
    }

    /// The entries whose eviction would bring the commit nearer to fitting.
    pub fn evictable(&self, demand: &Demand) -> Tally {
        match self.policy {
            Policy::None => self.expired,
            _ => self.live.clean() - demand.replaced.clean(),
        }
    }

    /// How many entries must go for this many slots to be spare after the commit.
    pub fn victims_for(&self, demand: &Demand, spare: u64) -> u64 {
        match demand.growth() {
            0 => 0,
            growth => (self.live.entries + growth + spare).saturating_sub(self.max_entries),
        }
    }

    /// Whether a plan may evict for the entry limit, now or to keep a lead.
    #[inline(always)]
    pub fn is_short_of_slots(&self, demand: &Demand) -> bool {
        let lead = if self.index_grows { 0 } else { 2 * self.live.bytes / SHORT_RUN };
        self.live.entries + demand.added.entries + lead > self.max_entries
    }

    /// Whether the cache has promised to evict nothing for a commit that fits.
    #[inline(always)]
    pub fn is_roomy(&self) -> bool {
        self.is_roomy_with(self.live.bytes)
    }

    #[inline(always)]
    fn is_roomy_with(&self, live_bytes: u64) -> bool {
        let is_sparsely_live = live_bytes * 100 <= self.capacity * KEEP_ALL_PERCENT;
        self.ring_grows || (self.policy != Policy::Fifo && is_sparsely_live)
    }

    /// The entries and bytes beyond those that it needs which a commit evicts while it is about it.
    pub fn batch(&self) -> Tally {
        if self.watched || self.live.entries <= FEW_ENTRIES || self.policy == Policy::None {
            return Tally::default();
        }
        let entries = (self.max_entries / BATCH_DIVISOR).min(BATCH_ENTRIES).saturating_sub(1);
        Tally { entries, bytes: self.batch_bytes(), ..Tally::default() }
    }

    #[inline(always)]
    pub fn batch_bytes(&self) -> u64 {
        (self.capacity / BATCH_DIVISOR).min(BATCH_BYTES)
    }

    pub fn mean_len(&self) -> u64 {
        self.live.bytes / self.live.entries.max(1)
    }
}

// What must be crossed.
impl State {
    /// The bytes of large favourites that may follow the largest with nothing to evict between,
    /// less a short run. Nothing says where they are, so any live byte may be one.
    #[inline(always)]
    pub fn favourite_run(&self) -> u64 {
        let may_have_any = ranks(self.policy) && is_large(self.largest, self.capacity);
        if may_have_any { self.live.bytes.saturating_sub(self.largest + SHORT_RUN) } else { 0 }
    }

    /// The lead in bytes and in entries for such a run. Since there seldom is one, the lead is
    /// short, and the run is crossed at a quicker pace.
    #[inline(always)]
    pub fn favourite_lead(&self) -> (u64, u64) {
        let run = self.favourite_run();
        (run / MOST_LARGE / 2, (run / SHORT_RUN).min(MOST_LARGE))
    }

    /// Whether `free` bytes are to be reached with no eviction, and the lead that compaction keeps
    /// if it is worth doing.
    #[inline(always)]
    pub fn compaction(&self, free: u64) -> (bool, Option<u64>) {
        let live = self.live.bytes;
        let room = self.capacity.checked_sub(live + free);
        let lead = lead(live, room.unwrap_or(0));
        let (keeps_all, is_worthwhile) = match (self.policy, room) {
            (Policy::None, _) => (true, true),
            (Policy::Fifo, _) | (_, None) => (false, false),
            (_, Some(room)) => {
                // A cache that evictions are about to make roomy must have its lead by then.
                let is_nearly_roomy = self.is_roomy_with(live - lead);
                (self.is_roomy(), is_nearly_roomy || room * WORTHWHILE_COPIES >= live)
            }
        };
        (keeps_all, is_worthwhile.then_some(lead))
    }

    /// Whether there is enough garbage to be worth collecting a few records at a time.
    #[inline(always)]
    pub fn has_garbage(&self, demand: &Demand) -> bool {
        let dead = self.capacity.saturating_sub(self.free + self.live.bytes);
        dead >= 8 * self.batch_bytes()
            && self.compaction(demand.bytes + self.reserve(demand)).1.is_some()
    }
}

/// The lead for crossing `run` bytes that leave `room`.
#[inline(always)]
pub(super) fn lead(run: u64, room: u64) -> u64 {
    (run / LEAD_DIVISOR).min(room / LEAD_ROOM_DIVISOR)
}

/// The longest record that removes a key, given the longest that stores one.
pub(super) fn largest_removal(largest: u64) -> u64 {
    largest.min(Header::MAX_LEN + MAX_KEY_LEN)
}
