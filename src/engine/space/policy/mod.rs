//! The policies: what a use does to an entry's usage bits, and how an entry scores.
//!
//! There is no queue or heap to keep in order. The oldest entry is compared with a sample of the
//! others, and is evicted if it ranks among the lowest. `fifo` and `none` rank nothing.
//!
//! A new policy is a variant of [`Policy`], a file here, and an arm in each `match` of this file.

mod adaptive;
mod clock;
mod gdsf;
mod lfu;
mod lru;
mod sampler;

pub(in crate::engine) use clock::ClockRate;
pub(super) use sampler::{VictimSampler, sample_from};

use crate::engine::log::replay::Live;
use crate::engine::{Engine, Writer};
use crate::error::{Error, Result};
use crate::format::{KeyHash, Usage};
use crate::types::Policy;

/// Whether the policy has favourites, which it moves by choice.
#[inline(always)]
pub(super) fn ranks(policy: Policy) -> bool {
    !matches!(policy, Policy::Fifo | Policy::None)
}

/// An entry's usage after a get or a write. A new entry has none before.
#[inline]
pub(in crate::engine) fn used(engine: &Engine, usage: Option<Usage>) -> Usage {
    match engine.header.policy() {
        Policy::Fifo | Policy::None => usage.unwrap_or_default(),
        Policy::Lru => lru::used(engine, usage),
        Policy::Lfu | Policy::Gdsf => lfu::used(usage.unwrap_or_default()),
        Policy::Adaptive => adaptive::used(engine, usage),
    }
}

/// A guess that counts as no use. An exact clock is not asked, since asking moves it.
pub(in crate::engine) fn is_changed_by_use(engine: &Engine, usage: Usage) -> bool {
    let has_exact_clock = engine.header.policy() == Policy::Lru && lru::is_exact(engine);
    !has_exact_clock && used(engine, Some(usage)) != usage
}

/// The higher, the more the entry is worth keeping.
#[inline]
fn score(engine: &Engine, live: &Live) -> u64 {
    let usage = live.at.slot.usage();
    match engine.header.policy() {
        Policy::Lfu => lfu::score(usage),
        Policy::Gdsf => gdsf::score(usage, live.record.len()),
        Policy::Adaptive => adaptive::score(engine, usage, live.record.len()),
        Policy::Lru | Policy::Fifo | Policy::None => lru::score(engine, usage),
    }
}

/// An entry's usage once it has stayed while those that score up to `threshold` went.
#[inline]
fn aged(engine: &Engine, live: &Live, threshold: u64) -> Usage {
    let usage = live.at.slot.usage();
    match engine.header.policy() {
        Policy::Lfu => lfu::aged(usage, threshold),
        Policy::Gdsf => gdsf::aged(usage, live.record.len(), threshold),
        Policy::Lru | Policy::Adaptive | Policy::Fifo | Policy::None => usage,
    }
}

/// Tells the policy that a value record of this length has been written.
#[inline]
pub(in crate::engine) fn note_write(writer: &Writer<'_>, len: u64) {
    match writer.header.policy() {
        Policy::Lru if !lru::is_exact(writer) => clock::advance(writer, len, lru::capped),
        Policy::Adaptive => clock::advance(writer, len, adaptive::capped),
        Policy::Lru | Policy::Lfu | Policy::Gdsf | Policy::Fifo | Policy::None => {}
    }
}

/// The usage of an entry that has just been written, given that of the one that it replaces.
#[inline]
pub(in crate::engine) fn written(
    writer: &Writer<'_>,
    key: KeyHash,
    replaced: Option<Usage>,
) -> Usage {
    match (writer.header.policy(), replaced) {
        (Policy::Adaptive, None) => adaptive::admitted(writer, key),
        _ => used(writer, replaced),
    }
}

/// Tells the policy that an entry has been evicted to make room.
#[inline]
pub(super) fn note_eviction(writer: &Writer<'_>, live: &Live) {
    if writer.header.policy() == Policy::Adaptive {
        adaptive::evicted(writer, live.record.hash, live.at.slot.usage());
        // The mean length has moved, and every score with it, which an exact threshold feels.
        if writer.header.entries() <= super::state::FEW_ENTRIES {
            writer.header.ranking().discard_sample();
        }
    }
}

impl Writer<'_> {
    /// Changes the policy, durably. Every entry starts afresh under it.
    pub fn set_policy(&mut self, policy: Policy) -> Result<()> {
        if policy == self.header.policy() {
            return Ok(());
        }
        if policy == Policy::Adaptive && self.layout.index.cells == 0 {
            return Err(Error::unsupported("another file has taken the cache's place; try again"));
        }
        if policy == Policy::None {
            self.make_room_to_pin_all()?;
        }
        self.header.ranking().set_policy(policy);
        let fresh = used(self, None);
        self.index.occupied().for_each(|at| self.index.note_usage(at, fresh));
        self.sync()
    }
}
