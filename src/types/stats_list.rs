//! The one list of statistics, which the tool and the bindings give under the same names.

use super::{EvictionReason, Stats};

/// One of a cache's [figures](Stats::figures), with what a monitor needs to show it.
#[derive(Clone, Debug, PartialEq)]
pub struct Figure {
    name: &'static str,
    kind: FigureKind,
    help: &'static str,
    value: Option<FigureValue>,
}

/// What a [`Figure`] measures.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum FigureKind {
    /// A number that goes up and down, or a text.
    Level,
    /// A size in bytes, which goes up and down.
    Bytes,
    /// A count that only goes up, until it is [reset](crate::Cache::reset_stats).
    Total,
}

/// The value of a [`Figure`].
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub enum FigureValue {
    /// A count or a size.
    Integer(u64),
    /// A share, from 0 to 1.
    Ratio(f64),
    /// A name or a message.
    Text(String),
}

impl Figure {
    /// The figure's name in Python, C and the tool, such as `hit_ratio`.
    pub fn name(&self) -> &'static str {
        self.name
    }

    /// What the figure measures.
    pub fn kind(&self) -> FigureKind {
        self.kind
    }

    /// One line that describes the figure.
    pub fn help(&self) -> &'static str {
        self.help
    }

    /// The figure's value, if it has one. For example, `hit_ratio` has none before the first get.
    pub fn value(&self) -> Option<&FigureValue> {
        self.value.as_ref()
    }
}

impl Stats {
    /// Every figure by name. All caches have the same ones in the same order, and a later release
    /// may add more.
    pub fn figures(&self) -> Vec<Figure> {
        use EvictionReason::{Entries, Expired, Requested, Space};
        let growth_error = self.growth_error().map(|error| error.to_string());
        vec![
            text("policy", Some(self.policy.to_string()), "The eviction policy."),
            level("entries", self.entries, "Entries, including expired ones not yet freed."),
            level("max_entries", self.max_entries, "The entry limit."),
            bytes("capacity", self.capacity, "The size of the ring."),
            bytes("max_capacity", self.max_capacity, "The size that the ring may grow to."),
            text("growth_error", growth_error, "Why the cache has failed to grow."),
            bytes("live_bytes", self.live_bytes, "Ring that entries take."),
            bytes("dead_bytes", self.dead_bytes, "Ring that stale records take."),
            bytes("free_bytes", self.free_bytes, "Ring between head and tail."),
            bytes("dirty_bytes", self.dirty_bytes, "Ring that dirty entries take."),
            level("dirty_entries", self.dirty_entries, "Entries not yet written back."),
            bytes("max_entry_bytes", self.max_entry_bytes, "The limit on one key and value."),
            bytes("file_bytes", self.file_bytes, "The length of the file."),
            level("index_slots", self.index_slots, "Slots in the index."),
            ratio("index_load", Some(self.index_load()), "The share of slots in use."),
            total("puts", self.puts, "Values stored."),
            total("removals", self.removals, "Removals made."),
            total("gets", self.gets(), "Hits and misses together."),
            total("hits", self.hits, "Gets that found a value."),
            total("misses", self.misses, "Gets that found none."),
            ratio("hit_ratio", self.hit_ratio(), "The share of gets that found a value."),
            total("evicted_for_space", self.evictions(Space), "Evicted: ring full."),
            total("evicted_for_entries", self.evictions(Entries), "Evicted: entry limit."),
            total("evicted_on_request", self.evictions(Requested), "Evicted: asked for."),
            total("expired", self.evictions(Expired), "Expired entries freed."),
            total("copied_bytes", self.copied_bytes, "Bytes moved to keep entries."),
            total("laps", self.laps, "Times that the head has gone round the ring."),
            total("recoveries", self.recoveries, "Lock takeovers and index rebuilds."),
            total("damaged_records", self.damaged_records, "Times that a call met damage."),
        ]
    }
}

fn level(name: &'static str, value: u64, help: &'static str) -> Figure {
    Figure { name, kind: FigureKind::Level, help, value: Some(FigureValue::Integer(value)) }
}

fn bytes(name: &'static str, value: u64, help: &'static str) -> Figure {
    Figure { name, kind: FigureKind::Bytes, help, value: Some(FigureValue::Integer(value)) }
}

fn total(name: &'static str, value: u64, help: &'static str) -> Figure {
    Figure { name, kind: FigureKind::Total, help, value: Some(FigureValue::Integer(value)) }
}

fn ratio(name: &'static str, value: Option<f64>, help: &'static str) -> Figure {
    Figure { name, kind: FigureKind::Level, help, value: value.map(FigureValue::Ratio) }
}

fn text(name: &'static str, value: Option<String>, help: &'static str) -> Figure {
    Figure { name, kind: FigureKind::Level, help, value: value.map(FigureValue::Text) }
}
