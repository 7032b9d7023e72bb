//! How far the ring and the index grow in one step. Nothing here reads or changes the file.
//!
//! Both draw on one *allowance* of disk, which follows from what the cache holds. Where entries are
//! large the steps are as long as they may be. Where the index counts for much, they are shorter.

use crate::engine::layout::step_unit;
use crate::format::{Layout, Limits, Size, default_max_entries};

/// The file may be this percentage of the log, or of the live bytes, whichever is less.
const LOG_PERCENT: u64 = 149;
const LIVE_PERCENT: u64 = 255;
const FIXED_ALLOWANCE: u64 = 2 << 20;
/// The ring grows by between these shares of itself, whatever the allowance.
const LEAST_STEP_DIVISOR: u64 = 32;
const MOST_STEP_DIVISOR: u64 = 4;
/// The next index is between these percentages of the present one.
const LEAST_INDEX_PERCENT: u64 = 120;
const MOST_INDEX_PERCENT: u64 = 400;
/// The ring leaves room for one of this percentage, since its own steps cost far less.
const USUAL_INDEX_PERCENT: u64 = 300;

/// What a cache holds, or will.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Occupancy {
    /// The bytes of its unexpired entries, and of the garbage between them.
    pub live: u64,
    pub garbage: u64,
    pub entries: u64,
}

impl Occupancy {
    fn allowance(self) -> u64 {
        let percent = ((self.live + self.garbage) * LOG_PERCENT).min(self.live * LIVE_PERCENT);
        percent / 100 + FIXED_ALLOWANCE
    }

    /// The size of a new file for the entries, with room for a quarter more.
    pub fn fitted(self, limits: &Limits) -> Size {
        let (least, most) = (limits.first_capacity(), limits.most);
        let wanted = self.live + self.live / MOST_STEP_DIVISOR;
        let capacity =
            if wanted > least { wanted.next_multiple_of(step_unit(wanted)) } else { least };
        let entries = self.entries + self.entries / MOST_STEP_DIVISOR;
        Size {
            capacity: capacity.min(most.capacity),
            max_entries: entries.max(default_max_entries(least)).min(most.max_entries),
        }
    }
}

/// The ring's next capacity, which is at least `needed` unless the limit is lower.
pub(super) fn next_capacity(layout: &Layout, occupancy: Occupancy, needed: u64) -> u64 {
    let (capacity, unit) = (layout.capacity, step_unit(layout.capacity));
    let mut allowance = occupancy.allowance();
    // The next index must fit too, at the time when it is due.
    if layout.index_can_grow() && layout.next_index.is_none() {
        let entries = u128::from(layout.index.crowded_at().max(occupancy.entries));
        let then = u128::from(allowance - FIXED_ALLOWANCE) * entries;
        let then = (then / u128::from(occupancy.entries.max(1))).min(u128::from(allowance) * 4);
        let next_index = layout.index.extent().len * USUAL_INDEX_PERCENT / 100;
        allowance = allowance.min((then as u64 + FIXED_ALLOWANCE).saturating_sub(next_index));
    }
    let step = layout.unused_len() + allowance.saturating_sub(layout.end().0);
    let allowed = (capacity + step.min(capacity / MOST_STEP_DIVISOR)) / unit * unit;
    let least = needed.max(capacity + capacity / LEAST_STEP_DIVISOR).next_multiple_of(unit);
    allowed.max(least).min(layout.limits.most.capacity)
}

/// The entries that the next index is meant for, given the bytes of disk that are left.
pub(super) fn next_index_entries(layout: &Layout, occupancy: Occupancy, disk_left: u64) -> u64 {
    let (present, len) = (layout.index.entries(), layout.index.extent().len);
    let room = occupancy.allowance().saturating_sub(layout.end().0).min(disk_left / 2);
    // The ring takes over the present index, and must have used that up before the next is crowded.
    let least = (100 + len * 100 / occupancy.live.max(len)).max(LEAST_INDEX_PERCENT);
    let percent = (room * 100 / len).clamp(least, MOST_INDEX_PERCENT);
    // A few buckets more at least, since the numbers are rounded.
    (present * percent / 100)
        .max(present + 16)
        .max(occupancy.entries)
        .min(layout.limits.most.most_entries())
}
