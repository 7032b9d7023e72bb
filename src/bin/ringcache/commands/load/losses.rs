//! Counting the records that were read, and yet are not in the cache afterwards.

use std::collections::HashSet;
use std::time::SystemTime;

use ringcache::{EvictionReason, Stats};
use twox_hash::XxHash3_64;

use super::source::Place;
use crate::formats::Record;
use crate::units;

/// Up to so many keys are remembered, which takes 2 MiB.
const MOST_KEYS: usize = 200_000;

#[derive(Default)]
pub struct Losses {
    expired: Tally,
    repeated: Tally,
    keys: HashSet<u64>,
    has_forgotten: bool,
}

/// A count of records, and the place of the first.
#[derive(Default)]
struct Tally(Option<(u64, Place)>);

impl Tally {
    fn add(&mut self, place: Place) {
        self.0.get_or_insert((0, place)).0 += 1;
    }

    fn count(&self) -> u64 {
        self.0.map_or(0, |(count, _)| count)
    }

    fn remark(&self, what: &str, way_out: &str) -> Option<String> {
        let (count, first) = self.0?;
        let records = units::count(count, "record", "records");
        Some(format!("{records} {what}, starting at {first}; {way_out}"))
    }
}

impl Losses {
    pub fn note<V>(&mut self, record: &Record<V>, place: Place) {
        if record.expiry.is_some_and(|expiry| expiry <= SystemTime::now()) {
            self.expired.add(place);
        }
        if self.keys.len() == MOST_KEYS {
            self.keys.clear();
            self.has_forgotten = true;
        }
        if !self.keys.insert(XxHash3_64::oneshot(&record.key)) && !record.appends {
            self.repeated.add(place);
        }
    }

    pub fn remarks(&self, stored: u64, before: &Stats, after: &Stats) -> Vec<String> {
        const APPEND: &str = "`--append` keeps every value";
        let since = |figure: &dyn Fn(&Stats) -> u64| figure(after).saturating_sub(figure(before));
        let evicted = since(&|it| {
            it.evictions(EvictionReason::Space) + it.evictions(EvictionReason::Entries)
        });
        // Among more keys than are remembered, a repeat shows only in the cache's own figures.
        let gone = evicted + since(&|it| it.evictions(EvictionReason::Expired) + it.removals());
        let replaced = (before.entries() + stored).saturating_sub(after.entries() + gone);
        let repeats = if self.has_forgotten && replaced > self.repeated.count() {
            Some(format!(
                "the records replaced {}; {APPEND}",
                units::count(replaced, "earlier value", "earlier values")
            ))
        } else {
            self.repeated.remark("replaced an earlier one with the same key", APPEND)
        };
        let expired = self
            .expired
            .remark("had already expired, and left no value", "`--no-expiry` ignores the times");
        let evictions = (evicted > 0).then(|| {
            let advice = match after.growth_error() {
                Some(error) => format!("the cache could not grow: {error}"),
                None => "`ringcache resize` makes room for more".into(),
            };
            let stored = units::count(stored, "record was", "records were");
            format!("{stored} stored and {evicted} evicted; {advice}")
        });
        [expired, repeats, evictions].into_iter().flatten().collect()
    }
}
