//! The policies: what a use does to an entry's usage bits, and how an entry scores.
//!
//! There is no queue or heap to keep in order. The oldest entry is compared with a sample of the
//! others, and is evicted if it ranks among the lowest. `fifo` and `none` rank nothing.

mod adaptive;
mod clock;
mod gdsf;
mod jury;
mod lfu;
mod lru;

pub(in crate::engine) use clock::ClockRate;
pub(super) use jury::Jury;

use crate::engine::log::replay::Live;
use crate::engine::{Engine, Writer};
use crate::error::{Error, Result};
use crate::format::{KeyHash, Usage, Word};
use crate::types::Policy;

/// Whether the policy has favourites, which it moves by choice.
#[inline(always)]
pub(super) fn ranks(policy: Policy) -> bool {
    !matches!(policy, Policy::Fifo | Policy::None)
}

impl Engine {
    /// An entry's usage after a get or a write. A new entry has none before.
    #[inline]
    pub(in crate::engine) fn used(&self, usage: Option<Usage>) -> Usage {
        match self.header.policy() {
            Policy::Fifo | Policy::None => usage.unwrap_or_default(),
            Policy::Lru => lru::used(self, usage),
            Policy::Lfu | Policy::Gdsf => lfu::used(usage.unwrap_or_default()),
            Policy::Adaptive => adaptive::used(self, usage),
        }
    }

    /// A guess that counts as no use. An exact clock is not asked, since asking moves it.
    pub(in crate::engine) fn is_changed_by_use(&self, usage: Usage) -> bool {
        !(self.header.policy() == Policy::Lru && lru::is_exact(self))
            && self.used(Some(usage)) != usage
    }

    /// The higher, the more the entry is worth keeping.
    #[inline]
    pub(super) fn score(&self, live: &Live) -> u64 {
        let usage = live.at.slot.usage();
        match self.header.policy() {
            Policy::Lfu => lfu::score(usage),
            Policy::Gdsf => gdsf::score(usage, live.record.len()),
            Policy::Adaptive => adaptive::score(self, usage, live.record.len()),
            _ => lru::score(self, usage),
        }
    }

    /// An entry's usage once it has stayed while those that score up to `threshold` went.
    #[inline]
    fn aged(&self, live: &Live, threshold: u64) -> Usage {
        let usage = live.at.slot.usage();
        match self.header.policy() {
            Policy::Lfu => lfu::aged(usage, threshold),
            Policy::Gdsf => gdsf::aged(usage, live.record.len(), threshold),
            _ => usage,
        }
    }
}

impl Writer<'_> {
    /// Tells the policy that a value record of this length has been written.
    #[inline]
    pub(in crate::engine) fn note_write(&self, len: u64) {
        match self.header.policy() {
            Policy::Lru if !lru::is_exact(self) => clock::advance(self, len, lru::capped),
            Policy::Adaptive => clock::advance(self, len, adaptive::capped),
            _ => {}
        }
    }

    /// The usage of an entry that has just been written, given that of the one that it replaces.
    #[inline]
    pub(in crate::engine) fn written(&self, key: KeyHash, replaced: Option<Usage>) -> Usage {
        match (self.header.policy(), replaced) {
            (Policy::Adaptive, None) => adaptive::admitted(self, key),
            _ => self.used(replaced),
        }
    }

    /// Tells the policy that an entry has been evicted to make room.
    #[inline]
    pub(super) fn note_eviction(&self, live: &Live) {
        if self.header.policy() == Policy::Adaptive {
            adaptive::evicted(self, live.record.hash, live.at.slot.usage());
            // The mean length has moved, and every score with it, which an exact threshold feels.
            if self.header.entries() <= super::plan::FEW_ENTRIES {
                self.header.set(Word::SAMPLE_STEPS_LEFT, 0);
            }
        }
    }

    /// Changes the policy, durably. Every entry starts afresh under it.
    pub fn set_policy(&mut self, policy: Policy) -> Result<()> {
        if policy == self.header.policy() {
            return Ok(());
        }
        if policy == Policy::Adaptive && self.layout.index.cells == 0 {
            return Err(Error::unsupported("another file has taken the cache's place"));
        }
        if policy == Policy::None {
            self.make_room_to_pin_all()?;
        }
        self.header.set(Word::POLICY, policy.to_word());
        self.header.set(Word::SAMPLE_STEPS_LEFT, 0);
        let fresh = self.used(None);
        self.index.occupied().for_each(|at| self.index.note_usage(at, fresh));
        self.sync()
    }
}
