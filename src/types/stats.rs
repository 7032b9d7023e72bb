use super::{EvictionReason, Policy, figures};

figures! {
    /// A cache's figures, for all processes together.
    ///
    /// Every call updates them in the file before it returns, so they are never stale. They are
    /// read one by one with no lock, so under load they may be a few operations apart. Read-only
    /// handles count nothing, and a kill or power cut may lose the latest counts.
    #[derive(Clone, Debug, PartialEq, Eq)]
    Stats {
        /// The bytes of ring.
        capacity: u64,
        /// The bytes of ring that the cache may grow to. If it does not grow, its capacity.
        max_capacity: u64,
        /// The most entries that the cache may come to hold.
        max_entries: u64,
        /// The most bytes of key and value that one entry may have.
        max_entry_bytes: u64,
        /// The bytes of the file that are in use.
        file_bytes: u64,
        /// The eviction policy.
        policy: Policy,
        /// The entries in the index. Unlike [`len`](crate::Cache::len), it includes expired ones not yet freed.
        entries: u64,
        /// The bytes of ring that those entries take.
        live_bytes: u64,
        /// The bytes of ring that hold overwritten and removed entries, until the tail passes them.
        dead_bytes: u64,
        /// The bytes of ring that hold no record.
        free_bytes: u64,
        /// The entries that a backing store does not have yet.
        dirty_entries: u64,
        /// The bytes of ring that dirty entries take.
        dirty_bytes: u64,
        /// The slots of the index.
        index_slots: u64,
        /// Values stored.
        puts: u64,
        /// Removals made.
        removals: u64,
        /// Gets that found a value.
        hits: u64,
        /// Gets that found none.
        misses: u64,
        /// Bytes copied from the tail to the head, to keep entries.
        copied_bytes: u64,
        /// Times that the head has gone round the ring.
        laps: u64,
        /// Takeovers from dead writers, and rebuilds of the index.
        recoveries: u64,
        /// Times that a call met a damaged record. Those of a read-only handle show only to itself.
        damaged_records: u64,
    }
    {
        evictions: [u64; 4],
        growth_errno: i32,
    }
}

impl Stats {
    /// The figures of two caches as one. Most are sums, but the largest entry and the laps are the
    /// lesser of the two, and the policy is that of `self`.
    #[must_use]
    pub fn plus(mut self, other: &Self) -> Self {
        macro_rules! add {
            ($($field:ident)+) => { $(self.$field = self.$field.wrapping_add(other.$field);)+ };
        }
        add!(capacity max_capacity max_entries file_bytes entries live_bytes dead_bytes free_bytes);
        add!(dirty_entries dirty_bytes index_slots puts removals hits misses copied_bytes);
        add!(recoveries damaged_records);
        Self {
            max_entry_bytes: self.max_entry_bytes.min(other.max_entry_bytes),
            laps: self.laps.min(other.laps),
            growth_errno: self.growth_errno.max(other.growth_errno),
            evictions: std::array::from_fn(|i| self.evictions[i].wrapping_add(other.evictions[i])),
            ..self
        }
    }

    /// Why the cache has failed to grow from its present size, if it has. It then evicts or refuses
    /// as a cache of that size does, and tries again about once a second.
    pub fn growth_error(&self) -> Option<std::io::Error> {
        (self.growth_errno != 0).then(|| std::io::Error::from_raw_os_error(self.growth_errno))
    }

    /// Hits and misses together.
    pub fn gets(&self) -> u64 {
        self.hits.wrapping_add(self.misses)
    }

    /// The share of gets that found a value, if there has been a get.
    pub fn hit_ratio(&self) -> Option<f64> {
        (self.gets() > 0).then(|| self.hits as f64 / self.gets() as f64)
    }

    /// Entries evicted for one reason. Expiries are [`EvictionReason::Expired`].
    pub fn evictions(&self, reason: EvictionReason) -> u64 {
        self.evictions[reason as usize]
    }

    /// The share of the index's slots in use. At the entry limit it is at most 0.75.
    pub fn index_load(&self) -> f64 {
        self.entries as f64 / self.index_slots as f64
    }
}
