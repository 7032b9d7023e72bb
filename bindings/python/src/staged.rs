//! The writes of an open transaction: the last one for each key, and how to take back the latest.

use std::collections::{BTreeMap, HashMap};
use std::time::SystemTime;

use ringcache::{Cache, Result};

use crate::item::Item;

/// A key and its new value, or `None` for a removal.
pub type Write = (Vec<u8>, Option<Item>);

pub struct Staged {
    cache: Cache,
    writes: HashMap<Vec<u8>, LastWrite>,
    /// The number of writes so far.
    serial: u64,
    /// What each write of an inner block has replaced.
    undo: Vec<(Vec<u8>, Option<LastWrite>)>,
    /// It is kept from the first time that the entries are counted.
    gain: Option<Gain>,
}

struct LastWrite {
    item: Option<Item>,
    serial: u64,
    /// Its stamp is one from [`Staged::next_place`], which the commit replaces.
    is_placed: bool,
}

/// How many entries the writes add to the cache's.
#[derive(Default)]
struct Gain {
    entries: i64,
    /// How much of that ends at each time, as an entry expires.
    lapses: BTreeMap<SystemTime, i64>,
}

impl Staged {
    pub fn new(cache: Cache) -> Self {
        Self { cache, writes: HashMap::new(), serial: 0, undo: Vec::new(), gain: None }
    }

    pub fn cache(&self) -> &Cache {
        &self.cache
    }

    /// A stamp above the cache's `position`, and above any that this has given before a write.
    pub fn next_place(&self, position: u64) -> u64 {
        position + 1 + self.serial
    }

    /// With `is_placed`, the item's stamp is a new one from [`Self::next_place`].
    pub fn stage(&mut self, key: &[u8], item: Option<Item>, is_placed: bool, may_be_undone: bool) {
        let item = item.map(|item| Item { expiry: item.expires_at().into(), ..item });
        let stamp_of = |item: &Option<Item>| item.as_ref().map(|item| item.stamp);
        let keeps_place = |old: &LastWrite| old.is_placed && stamp_of(&old.item) == stamp_of(&item);
        let is_placed = is_placed || self.writes.get(key).is_some_and(keeps_place);
        self.serial += 1;
        let old = self.replace(key, Some(LastWrite { item, serial: self.serial, is_placed }));
        if may_be_undone {
            self.undo.push((key.to_vec(), old));
        }
    }

    pub fn savepoint(&self) -> usize {
        self.undo.len()
    }

    pub fn go_back_to(&mut self, savepoint: usize) {
        for (key, old) in self.undo.split_off(savepoint).into_iter().rev() {
            self.replace(&key, old);
        }
    }

    pub fn forget_savepoints(&mut self) {
        self.undo.clear();
    }

    fn replace(&mut self, key: &[u8], new: Option<LastWrite>) -> Option<LastWrite> {
        let old = match new {
            Some(new) => self.writes.insert(key.to_vec(), new),
            None => self.writes.remove(key),
        };
        // After an error the next count starts afresh, and reports it.
        let (cache, new) = (&self.cache, self.writes.get(key));
        self.gain.take_if(|gain| gain.change(cache, key, old.as_ref(), new).is_err());
        old
    }

    /// What the key will hold, if it has been written.
    pub fn get(&self, key: &[u8]) -> Option<Option<&Item>> {
        self.writes.get(key).map(|write| unexpired(&write.item))
    }

    /// What each key that has been written will hold, in the order of their last writes.
    pub fn outcome(&self) -> impl Iterator<Item = (&[u8], Option<&Item>)> {
        let mut writes = Vec::from_iter(&self.writes);
        writes.sort_unstable_by_key(|(_, write)| write.serial);
        writes.into_iter().map(|(key, write)| (&key[..], unexpired(&write.item)))
    }

    /// The number of entries that the cache will have, evictions aside.
    pub fn count_entries(&mut self) -> Result<u64> {
        let gain = match self.gain.take() {
            Some(gain) => gain,
            None => self.writes.iter().try_fold(Gain::default(), |mut gain, (key, write)| {
                gain.change(&self.cache, key, None, Some(write)).map(|()| gain)
            })?,
        };
        Ok(self.cache.len()?.saturating_add_signed(self.gain.insert(gain).now()))
    }

    pub fn len_in_bytes(&self) -> usize {
        self.writes.iter().map(|(key, write)| len_of(key, &write.item)).sum()
    }

    /// Takes the writes, for a commit at the cache's `position`.
    pub fn take(&mut self, position: u64) -> Vec<Write> {
        let mut writes = Vec::from_iter(self.writes.drain());
        // Each write raises the position by more than one, so these stay below any later place.
        let placed = writes.iter_mut().filter(|(_, write)| write.is_placed);
        let mut placed = Vec::from_iter(placed.filter_map(|(_, write)| write.item.as_mut()));
        placed.sort_unstable_by_key(|item| item.stamp);
        placed.into_iter().zip(position + 1..).for_each(|(item, place)| item.stamp = place);
        writes.sort_unstable_by_key(|(_, write)| write.serial);
        writes.into_iter().map(|(key, write)| (key, write.item)).collect()
    }
}

impl Gain {
    /// With `None`, the key has what the cache holds.
    fn change(
        &mut self,
        cache: &Cache,
        key: &[u8],
        from: Option<&LastWrite>,
        to: Option<&LastWrite>,
    ) -> Result<()> {
        for (write, sign) in [(from, -1), (to, 1)] {
            let (entries, expiry) = match write.map(|write| &write.item) {
                Some(Some(item)) => (1, item.expires_at()),
                Some(None) => continue,
                None => (cache.value_count(key)?, cache.metadata(key)?.and_then(|it| it.expiry())),
            };
            self.entries += sign * entries as i64;
            if let Some(expiry) = expiry {
                *self.lapses.entry(expiry).or_default() += sign * entries as i64;
            }
        }
        Ok(())
    }

    fn now(&mut self) -> i64 {
        let now = SystemTime::now();
        while let Some(lapse) = self.lapses.first_entry().filter(|first| *first.key() <= now) {
            self.entries -= lapse.remove();
        }
        self.entries
    }
}

pub fn len_of(key: &[u8], item: &Option<Item>) -> usize {
    key.len() + item.as_ref().map_or(0, |item| item.bytes.len())
}

fn unexpired(item: &Option<Item>) -> Option<&Item> {
    item.as_ref().filter(|item| item.expires_at().is_none_or(|time| time > SystemTime::now()))
}
