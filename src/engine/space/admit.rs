//! Where making room starts: working out what a commit asks for, and choosing how to get it.
//!
//! Assuming that the commit replaces nothing is quick, and can only overestimate. What its keys hold is
//! looked up when the outcome may depend on that.

use std::collections::hash_map::Entry;
use std::collections::{HashMap, HashSet};

use super::plan;
use super::room::RoomRequest;
use super::state::Demand;
use crate::engine::header::Tally;
use crate::engine::index::read::has_expired;
use crate::engine::{Draft, Writer};
use crate::error::{Limit, Result};
use crate::format::{Header, KeyHash, Kind};

const MAX_VALUES_PER_KEY: u64 = 4096;
const MAX_BINS: usize = 1 << 16;

/// What happens when the policy would evict a dirty entry.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum DirtyVictim {
    #[default]
    IsKept,
    /// The commit is refused, so that its caller can write the entry back.
    Refuses,
}

/// The keys whose entries a commit overwrites or removes.
#[derive(Clone, Copy, Debug, Default)]
pub(super) enum Subject<'a> {
    #[default]
    Nothing,
    Written(KeyHash),
    Transaction(&'a HashSet<KeyHash>),
    Removed(KeyHash),
    Cleared,
}

impl Subject<'_> {
    #[inline]
    pub fn replaces(self, key: KeyHash) -> bool {
        match self {
            Self::Written(own) | Self::Removed(own) => own == key,
            Self::Transaction(keys) => keys.contains(&key),
            Self::Nothing | Self::Cleared => false,
        }
    }

    /// Whether the key's entries may go without the hook being asked.
    pub fn discards(self, key: KeyHash) -> bool {
        matches!(self, Self::Removed(removed) if removed == key) || matches!(self, Self::Cleared)
    }
}

/// What a key holds as a commit's records are played through in thought.
#[derive(Clone, Copy, Default)]
struct KeyValues {
    /// What it had before the commit and still has.
    old: Tally,
    new: Tally,
    unexpired: u64,
}

impl KeyValues {
    fn after(self, header: &Header) -> Result<Self> {
        let mut after = match header.kind() {
            Kind::Put | Kind::Remove => Self::default(),
            Kind::PutOne | Kind::RemoveOne | Kind::Clear | Kind::Clean => self,
        };
        if header.kind().has_value() {
            after.new = after.new + Tally::one(header.record_len(), header.is_dirty());
            if !has_expired(header) {
                after.unexpired += 1;
            }
        }
        Limit::ValuesPerKey.check(after.unexpired, MAX_VALUES_PER_KEY.max(self.unexpired))?;
        Ok(after)
    }
}

impl Writer<'_> {
    /// Makes room for one record, or fails with nothing written or evicted.
    #[inline(always)]
    pub(in crate::engine) fn admit_one(
        &mut self,
        draft: &Draft<'_>,
        hash: KeyHash,
        dirty_victim: DirtyVictim,
    ) -> Result<()> {
        self.check_size(&draft.header)?;
        let (kind, most) = (draft.header.kind(), Demand::default().and(&draft.header));
        if self.is_below_limits() && kind != Kind::Clear {
            // A commit that is refused must not have grown the cache, nor evicted anything.
            self.protect_dirty(draft)?;
            if kind == Kind::PutOne {
                self.values_of(draft.key, hash).after(&draft.header)?;
            }
            if self.grow_for(&most, (kind == Kind::Remove).then_some(hash))? {
                return Ok(());
            }
        }
        let state = self.state();
        match (kind, plan::headroom(&state, &most)) {
            (Kind::PutOne, _) | (_, None) => self.admit_one_with_care(draft, hash, dirty_victim)?,
            (Kind::Put, Some(headroom)) => self.compact_meanwhile(&state, &most, headroom, hash),
            _ => {}
        }
        Ok(())
    }

    #[inline(never)]
    fn admit_one_with_care(
        &mut self,
        draft: &Draft<'_>,
        hash: KeyHash,
        dirty_victim: DirtyVictim,
    ) -> Result<()> {
        self.protect_dirty(draft)?;
        let (kind, most) = (draft.header.kind(), Demand::default().and(&draft.header));
        if kind == Kind::Clear {
            return self.make_room_to_clear(most);
        }
        if kind != Kind::PutOne && plan::plan(&self.state(), &most) == Ok(None) {
            return Ok(());
        }
        let before = self.values_of(draft.key, hash);
        let replaced = before.old - before.after(&draft.header)?.old;
        let subject = match kind {
            Kind::Put => Subject::Written(hash),
            Kind::Remove => Subject::Removed(hash),
            _ => Subject::Nothing,
        };
        let demand = Demand { replaced, ..most };
        self.make_room(RoomRequest { demand, subject, dirty_victim, is_for_victims: false })
    }

    /// Makes room for records that each take the place of one of a key's values.
    pub(in crate::engine) fn admit_rewrites(
        &mut self,
        drafts: &[Draft<'_>],
        hash: KeyHash,
        replaced: Tally,
    ) -> Result<()> {
        let most = self.most_of(drafts.iter().copied())?;
        if !self.grow_for(&most, None)? {
            let (demand, subject) = (Demand { replaced, ..most }, Subject::Written(hash));
            self.make_room(RoomRequest { demand, subject, ..RoomRequest::default() })?;
        }
        self.prepare_to_write(most.bytes)
    }

    /// Makes room for an entry from another file, which has passed that file's limits.
    pub(in crate::engine) fn admit_copy(&mut self, header: &Header) -> Result<()> {
        let demand = Demand::default().and(header);
        if self.grow_for(&demand, None)? {
            return Ok(());
        }
        // A plan evicts early to spare later writes a wait, but a copy must keep all that fits.
        let state = self.state();
        let has_slot = state.live.entries + demand.growth() <= state.max_entries;
        if has_slot && state.lacking_for(&demand, state.reserve(&demand)) == 0 {
            return Ok(());
        }
        self.make_room(RoomRequest { demand, ..RoomRequest::default() })
    }

    /// Makes room for a transaction.
    pub(in crate::engine) fn admit_all<'d>(
        &mut self,
        drafts: impl Iterator<Item = Draft<'d>> + Clone,
    ) -> Result<()> {
        let most = self.most_of(drafts.clone())?;
        if most.bytes == 0 {
            return Ok(());
        }
        if self.is_below_limits() {
            let limit = self.layout.limits.most.max_entries;
            if most.added.entries > limit || !self.surely_within_values_per_key(drafts.clone()) {
                self.play_through(most, drafts.clone(), true, limit)?;
            }
            if self.grow_for(&most, None)? {
                return self.prepare_to_write(most.bytes);
            }
        }
        let state = self.state();
        let outlook = plan::plan(&state, &most);
        let is_within_limits = outlook.is_ok()
            && (state.live + most.added).entries <= state.max_entries
            && self.surely_within_values_per_key(drafts.clone());
        let may_evict = outlook.is_ok_and(|plan| plan.is_some_and(|it| it.seeks_victims(&state)));
        if is_within_limits && !may_evict {
            self.make_room(RoomRequest { demand: most, ..RoomRequest::default() })?;
        } else {
            let played = self.play_through(most, drafts, !is_within_limits, state.max_entries);
            let (demand, keys) = played.map_err(|refusal| self.explain(refusal))?;
            let subject = Subject::Transaction(&keys);
            self.make_room(RoomRequest { demand, subject, ..RoomRequest::default() })?;
        }
        self.prepare_to_write(most.bytes)
    }

    fn most_of<'d>(&self, drafts: impl Iterator<Item = Draft<'d>>) -> Result<Demand> {
        let mut most = Demand::default();
        for draft in drafts {
            self.check_size(&draft.header)?;
            self.protect_dirty(&draft)?;
            most = most.and(&draft.header);
        }
        Limit::TransactionBytes.check(most.bytes, self.layout.limits.most.capacity).map(|()| most)
    }

    /// Counts appends by bins of keys, which can only overestimate.
    fn surely_within_values_per_key<'d>(
        &self,
        drafts: impl Iterator<Item = Draft<'d>> + Clone,
    ) -> bool {
        let appends = drafts.clone().filter(|draft| draft.header.kind() == Kind::PutOne).count();
        if appends == 0 {
            return true;
        }
        let mut bins = vec![0; appends.min(MAX_BINS)];
        drafts.filter(|draft| draft.header.kind().has_value()).all(|draft| {
            let hash = self.hash(draft.key);
            let bin = &mut bins[hash.0 as usize % appends.min(MAX_BINS)];
            *bin += 1;
            self.values_of(draft.key, hash).unexpired + *bin <= MAX_VALUES_PER_KEY
        })
    }

    fn values_of(&self, key: &[u8], hash: KeyHash) -> KeyValues {
        self.indexed(key, hash).fold(KeyValues::default(), |values, live| KeyValues {
            old: values.old + live.tally(),
            unexpired: values.unexpired + u64::from(!has_expired(&live.record.header)),
            ..values
        })
    }

    /// A transaction's demand, and the keys that it replaces. It takes memory for each key that the
    /// cache has, and with `new_keys_too` for the others, whose repeats then count once.
    fn play_through<'d>(
        &self,
        most: Demand,
        drafts: impl Iterator<Item = Draft<'d>>,
        new_keys_too: bool,
        limit: u64,
    ) -> Result<(Demand, HashSet<KeyHash>)> {
        let (mut keys, mut replaced_keys) = (HashMap::new(), HashSet::new());
        let (mut added, mut replaced) = (Tally::default(), Tally::default());
        let (mut peak_growth, mut peak_added) = (0, 0);
        for draft in drafts {
            let hash = self.hash(draft.key);
            let known = keys.entry(hash);
            let before = match &known {
                Entry::Occupied(known) => *known.get(),
                Entry::Vacant(_) => self.values_of(draft.key, hash),
            };
            let after = before.after(&draft.header)?;
            if new_keys_too || before.old.entries > 0 || matches!(known, Entry::Occupied(_)) {
                known.insert_entry(after);
            }
            if after.old != before.old {
                replaced = replaced + before.old;
                replaced_keys.insert(hash);
            }
            added = added - before.new + after.new;
            peak_growth = peak_growth.max((added - replaced).entries);
            peak_added = peak_added.max(added.entries);
        }
        // On the way, a transaction may go past the entry limit into the index's spare slots.
        let spare = self.index.slots().saturating_sub(limit.max(self.header.entries()));
        let (peak_growth, peak_added) =
            (peak_growth.saturating_sub(spare), peak_added.saturating_sub(spare));
        Limit::TransactionEntries.check(added.entries.max(peak_added), limit)?;
        if replaced.entries + peak_growth > limit {
            // It needs the slots of old entries before it gets to them, so they go like any others.
            return Ok((Demand { added, peak_growth: peak_added, ..most }, HashSet::new()));
        }
        Ok((Demand { added, replaced, peak_growth, ..most }, replaced_keys))
    }
}
