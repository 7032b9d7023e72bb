//! When a growing cache needs a larger file, and how large. Nothing here reads or changes the file.
//!
//! Growth is asked for before any plan is made, and while the cache is still roomy. So a plan never
//! has to evict, and other writers have room to go on while the entries are copied.

use super::plan::{Demand, KEEP_ALL_PERCENT, State};
use crate::engine::header::Tally;
use crate::format::{Growth, Header, SECTION_ALIGN, Size, default_max_entries};

/// The index grows from this share of the entry limit on. Past it, the ring must grow too.
const CROWDED_PERCENT: u64 = 90;
/// Each capacity is this fraction of the next, counting down from the limit. So the last step is a
/// whole one, and filling the cache copies less than half of what it finally holds.
const STEP: (u64, u64) = (4, 11);
/// A new capacity is between these percentages of the bytes that it is for.
const LEAST_PERCENT: u64 = 200;
const MOST_PERCENT: u64 = 390;
/// With its index, which counts for much where entries are tiny, it is at most this percentage.
const MOST_WITH_INDEX_PERCENT: u64 = 440;
const INDEX_BYTES_PER_ENTRY: u64 = 14;
/// It is at least this percentage of those and the commit's, so that the commit finds it roomy.
const PEAK_PERCENT: u64 = 150;
/// It is at least this percentage of the largest entry, which may take a quarter.
const LARGEST_PERCENT: u64 = 450;
/// The index has a slot for at most this many bytes of ring, in case the entries get smaller.
const MOST_BYTES_PER_SLOT: u64 = 1024;

/// How readily a write asks for a larger file.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum WhenToGrow {
    /// As soon as the cache is no longer roomy.
    Early,
    /// Only if it cannot do without, since growth is under way or has just failed.
    Late,
    /// The cache goes on at its size.
    Never,
}

/// What a cache holds, or will.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Content {
    pub bytes: u64,
    pub entries: u64,
    pub largest: u64,
}

impl Content {
    /// The least ring that takes it, with the reserve, room for a removal, and the slack.
    pub fn least_capacity(self) -> u64 {
        (self.largest * LARGEST_PERCENT / 100).max((self.bytes + 2 * self.largest) / 15 * 16)
    }

    pub fn and(self, other: Self) -> Self {
        Self {
            bytes: self.bytes + other.bytes,
            entries: self.entries + other.entries,
            largest: self.largest.max(other.largest),
        }
    }
}

/// What would have to go for the commit to need no larger file, counting nothing as replaced.
/// `None` if nothing, and all there is if its largest record needs one.
#[inline(always)]
pub(super) fn excess(state: &State, demand: &Demand, when: WhenToGrow) -> Option<Tally> {
    // A removal is no reason to grow early.
    let (ring_percent, index_percent) = match when == WhenToGrow::Early && demand.largest > 0 {
        true => (KEEP_ALL_PERCENT, CROWDED_PERCENT),
        false => (CROWDED_PERCENT, 100),
    };
    let mut excess = Tally::default();
    if state.ring_grows {
        let most = (state.capacity * ring_percent / 100).min(state.most_beside_reserve(demand));
        excess.bytes = match demand.largest > state.capacity / 4 {
            true => u64::MAX,
            false => (state.live.bytes + demand.bytes).saturating_sub(most),
        };
    }
    if state.index_grows && demand.added.entries > 0 {
        let most = (state.max_entries * index_percent).div_ceil(100);
        excess.entries = (state.live.entries + demand.added.entries).saturating_sub(most);
    }
    (excess != Tally::default()).then_some(excess)
}

/// A size that leaves `content` room to double, and takes a commit of `demand`, as far as the limits
/// allow. The commit may replace as much as it adds, so it gets no more room than it needs.
pub(crate) fn size_for(limits: &Growth, content: Content, demand: Content) -> Size {
    let peak @ Content { bytes, entries, .. } = content.and(demand);
    let entries = entries.min(bytes / Header::SMALLEST_RECORD);
    let mut step = limits.most.capacity;
    let mean_len = bytes.checked_div(entries);
    let with_index =
        mean_len.map(|len| MOST_WITH_INDEX_PERCENT * len / (len + INDEX_BYTES_PER_ENTRY));
    while step > content.bytes * with_index.unwrap_or(0).min(MOST_PERCENT) / 100 {
        step = step * STEP.0 / STEP.1;
    }
    let needs =
        [content.bytes * LEAST_PERCENT / 100, bytes * PEAK_PERCENT / 100, peak.least_capacity()];
    let (wanted, least) = (needs.into_iter().fold(step, u64::max), limits.least_capacity);
    let capacity = if wanted > least { wanted.next_multiple_of(SECTION_ALIGN) } else { least };
    let capacity = capacity.min(limits.most.capacity);
    // Enough that entries like the present ones fill the ring before the index is crowded.
    let max_entries = match mean_len {
        Some(mean_len) => {
            (capacity / mean_len.min(MOST_BYTES_PER_SLOT) * 9 / 8).max(entries * 3 / 2)
        }
        None => default_max_entries(capacity),
    };
    Size {
        capacity,
        max_entries: max_entries.max(default_max_entries(0)).min(limits.most.max_entries),
    }
}
