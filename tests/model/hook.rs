//! An eviction hook that vetoes some keys, and remembers what it was asked.

use ringcache::{Eviction, Verdict};
use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::common::model::Item;

/// A share of all keys. The salt decides which.
#[derive(Clone, Copy, Debug, Default)]
pub struct KeyShare {
    pub percent: u8,
    pub salt: u64,
}

impl KeyShare {
    pub fn contains(self, key: &[u8]) -> bool {
        xxh3_64_with_seed(key, self.salt) % 100 < self.percent.into()
    }
}

#[derive(Debug, Default)]
pub struct Hook {
    pub precious: KeyShare,
    pub approved: Vec<Item>,
    pub vetoed: Vec<Item>,
}

impl Hook {
    pub fn judge(&mut self, eviction: &Eviction<'_>) -> Verdict {
        let item = Item::of(eviction.entry());
        if self.precious.contains(&item.key) {
            self.vetoed.push(item);
            Verdict::Veto
        } else {
            self.approved.push(item);
            Verdict::Evict
        }
    }

    /// Gives the answers since the last call.
    pub fn take(&mut self) -> Self {
        std::mem::replace(self, Self { precious: self.precious, ..Self::default() })
    }
}
