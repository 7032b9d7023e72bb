//! Deciding whether a commit can fit, and what room it needs.

use std::collections::{HashMap, HashSet};

use super::room::{Demand, DirtyVictim, Subject};
use crate::engine::Writer;
use crate::engine::header::Tally;
use crate::engine::index::read::has_expired;
use crate::engine::log::commit::Draft;
use crate::error::{Limit, Result};
use crate::format::{Header, KeyHash, Kind, SLOTS_PER_BUCKET};

const MAX_VALUES_PER_KEY: u64 = 4096;
const MAX_BINS: usize = 1 << 16;

/// What a key holds as a commit's records are played through in thought.
#[derive(Clone, Copy, Default)]
struct Holdings {
    tally: Tally,
    unexpired: u64,
}

impl Holdings {
    fn and(self, header: &Header, dirty: bool) -> Self {
        let tally = self.tally + Tally::one(header.record_len(), dirty);
        Self { tally, unexpired: self.unexpired + u64::from(!has_expired(header)) }
    }

    fn after(self, header: &Header) -> Result<Self> {
        let after = match header.kind() {
            Kind::Put => Self::default().and(header, header.is_dirty()),
            Kind::PutOne => self.and(header, header.is_dirty()),
            Kind::Remove => Self::default(),
            Kind::RemoveOne | Kind::Clear | Kind::Clean => self,
        };
        Limit::ValuesPerKey.check(after.unexpired, MAX_VALUES_PER_KEY.max(self.unexpired))?;
        Ok(after)
    }
}

impl Writer<'_> {
    /// Makes room for one record, or fails with nothing written.
    #[inline]
    pub(in crate::engine) fn admit_one(
        self,
        draft: &Draft<'_>,
        hash: KeyHash,
        dirty_victim: DirtyVictim,
    ) -> Result<()> {
        self.check_size(&draft.header)?;
        let len = draft.header.record_len();
        if draft.header.kind() != Kind::PutOne
            && !draft.header.is_dirty()
            && let Some(headroom) = self.headroom(len)
        {
            debug_assert!(self.has_room(&Demand::default().and(&draft.header)));
            if draft.header.kind() == Kind::Put {
                self.compact_meanwhile(headroom, hash)?;
            }
            return self.prepare_to_write(len);
        }
        self.admit_one_with_care(draft, hash, dirty_victim)
    }

    #[inline(never)]
    fn admit_one_with_care(
        self,
        draft: &Draft<'_>,
        hash: KeyHash,
        dirty_victim: DirtyVictim,
    ) -> Result<()> {
        self.protect_dirty(draft)?;
        let subject = match draft.header.kind() {
            Kind::Remove => Subject::Removed(hash),
            Kind::Clear => Subject::Cleared,
            Kind::Clean => Subject::Nothing,
            _ => Subject::Written(hash),
        };
        let most = Demand { subject, dirty_victim, ..Demand::default() }.and(&draft.header);
        if draft.header.kind() != Kind::PutOne && self.has_room(&most) {
            return self.prepare_to_write(most.bytes);
        }
        self.admit(|| {
            let before = self.holdings(draft.key, hash);
            Ok(Demand { added: before.after(&draft.header)?.tally, removed: before.tally, ..most })
        })
    }

    /// The same for a transaction.
    pub(in crate::engine) fn admit_all<'d>(
        self,
        drafts: impl Iterator<Item = Draft<'d>> + Clone,
    ) -> Result<()> {
        let (mut most, mut appends) = (Demand::default(), 0);
        for draft in drafts.clone() {
            self.check_size(&draft.header)?;
            self.protect_dirty(&draft)?;
            most = most.and(&draft.header);
            appends += usize::from(draft.header.kind() == Kind::PutOne);
        }
        Limit::TransactionBytes.check(most.bytes, self.superblock.capacity)?;
        // Playing the transaction through takes memory for each key, so it is done only when the
        // outcome may depend on it.
        let tally = self.header.tally();
        if (tally + most.added).entries <= self.superblock.max_entries
            && self.surely_within_values_per_key(drafts.clone(), appends)
        {
            let nothing_refuses = self.hook.is_none() && self.pinned(tally + most.added).0 == 0;
            if nothing_refuses || self.has_room(&most) {
                return self.admit(|| Ok(most));
            }
        }
        let keys: HashSet<_> = drafts.clone().map(|draft| self.hash(draft.key)).collect();
        let most = Demand { subject: Subject::Transaction(&keys), ..most };
        self.admit(|| self.exact_demand(most, drafts.clone()))
    }

    /// Evicting a key that the commit overwrites turns the overwrite into an insert, so the demand
    /// is worked out again after any round that evicted. Each such round empties a slot.
    #[inline(never)]
    fn admit<'k>(self, exact_demand: impl Fn() -> Result<Demand<'k>>) -> Result<()> {
        let mut demand = exact_demand()?;
        loop {
            let entries = self.header.entries();
            self.make_room(&demand)?;
            if demand.removed.entries == 0 || self.header.entries() >= entries {
                break;
            }
            demand = exact_demand()?;
            if self.is_within_limits(&demand) {
                break;
            }
        }
        self.prepare_to_write(demand.bytes)
    }

    /// Counts appends by bins of keys, which can only overestimate.
    fn surely_within_values_per_key<'d>(
        self,
        drafts: impl Iterator<Item = Draft<'d>> + Clone,
        appends: usize,
    ) -> bool {
        if appends == 0 {
            return true;
        }
        let mut bins = vec![0; appends.min(MAX_BINS)];
        drafts.filter(|draft| draft.header.kind().has_value()).all(|draft| {
            let hash = self.hash(draft.key);
            let bin = &mut bins[hash.0 as usize % appends.min(MAX_BINS)];
            *bin += 1;
            self.holdings(draft.key, hash).unexpired + *bin <= MAX_VALUES_PER_KEY
        })
    }

    fn holdings(self, key: &[u8], hash: KeyHash) -> Holdings {
        self.indexed(key, hash).fold(Holdings::default(), |holdings, live| {
            holdings.and(&live.record.header, live.at.slot.is_dirty())
        })
    }

    fn exact_demand<'d, 'k>(
        self,
        most: Demand<'k>,
        drafts: impl Iterator<Item = Draft<'d>>,
    ) -> Result<Demand<'k>> {
        let mut keys = HashMap::new();
        let (mut added, mut removed) = (Tally::default(), Tally::default());
        let (mut peak_growth, mut peak_added) = (0, 0);
        for draft in drafts {
            let hash = self.hash(draft.key);
            let (holdings, counted) = keys.entry(hash).or_insert_with(|| {
                let before = self.holdings(draft.key, hash);
                removed = removed + before.tally;
                (before, Tally::default())
            });
            *holdings = holdings.after(&draft.header)?;
            added = added - *counted + holdings.tally;
            *counted = holdings.tally;
            peak_growth = peak_growth.max((added - removed).entries);
            peak_added = peak_added.max(added.entries);
        }
        // On the way, a transaction may go past the entry limit into the index's spare slots.
        let limit = self.superblock.max_entries;
        let slots = self.superblock.buckets * SLOTS_PER_BUCKET as u64;
        let spare = slots.saturating_sub(limit);
        Limit::TransactionEntries
            .check(added.entries.max(peak_added.saturating_sub(spare)), limit)?;
        Ok(Demand { added, removed, peak_growth: peak_growth.saturating_sub(spare), ..most })
    }
}
