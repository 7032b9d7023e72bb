//! What a file holds between two steps, read without the library.
//!
//! Taking a snapshot checks that:
//!
//! - Replaying the log, with no clock, gives exactly the entries of the index.
//! - That replay always fits the index, and between transactions the entry limit too.
//! - The log, the slots and the tally agree on what is dirty.
//! - The library shows those entries that have not expired, and no others.

use std::collections::BTreeMap;
use std::fmt;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use ringcache::{Cache, Policy, Stats};

use super::common::model::{Item, State};
use super::common::spec;

const TAIL: usize = 8192;
const HEAD: usize = 8328;
const TALLY: usize = 8344;
const LARGEST: usize = 8512;

/// The expiry of a dirty entry that stands for a removal.
pub fn tombstone() -> Option<SystemTime> {
    Some(UNIX_EPOCH + Duration::from_nanos(1))
}

#[derive(Clone)]
pub struct Entry {
    pub item: Item,
    pub dirty: bool,
    pub ordinal: u64,
    /// The bytes of ring that it takes.
    pub len: u64,
    pub position: u64,
    pub slot: usize,
}

impl Entry {
    pub fn of(record: spec::Record, slot: usize) -> Self {
        let spec::Record { key, value, stamp, dirty, ordinal, position, end, expiry, .. } = record;
        let expiry = (expiry != 0).then(|| UNIX_EPOCH + Duration::from_nanos(expiry));
        let item = Item { key, value, stamp, expiry };
        Self { item, dirty, ordinal, len: end - position, position, slot }
    }

    pub fn has_expired(&self) -> bool {
        self.item.expiry.is_some_and(|expiry| expiry <= SystemTime::now())
    }

    /// Whether it may be freed under any policy.
    pub fn is_stale(&self) -> bool {
        self.has_expired() && !self.dirty
    }

    /// What the store should hold for its key.
    pub fn for_store(&self) -> Option<&Vec<u8>> {
        (self.item.expiry != tombstone()).then_some(&self.item.value)
    }
}

impl fmt::Debug for Entry {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let dirty = if self.dirty { " dirty" } else { "" };
        let expired = if self.has_expired() { " expired" } else { "" };
        write!(f, "{:?} in {}+{}{dirty}{expired}", self.item, self.position, self.len)
    }
}

#[derive(Debug)]
pub struct Snapshot {
    /// In the order of the log, expired ones included.
    pub entries: Vec<Entry>,
    pub tail: u64,
    pub head: u64,
    /// The cache's bound on the length of its entries, which may be that of one that has gone.
    pub largest_bound: u64,
    pub sparse: bool,
    pub has_history: bool,
    pub growth: Option<spec::Growth>,
    pub is_limit_unchosen: bool,
    pub inode: u64,
    pub time: SystemTime,
    pub stats: Stats,
}

impl Snapshot {
    pub fn take(path: &Path, cache: &Cache) -> Self {
        let bytes = std::fs::read(path).unwrap();
        let file = spec::File::new(&bytes);
        let [tail, head] = [TAIL, HEAD].map(|at| file.shared_word(at));
        let logged = file.replay(tail, head, |record, entries| {
            let limit = if record.continues { file.slot_count() } else { file.max_entries };
            assert!(entries <= limit, "a replay has {entries} entries at {}", record.position);
        });

        let mut slots = BTreeMap::from_iter(file.slots().map(|slot| (slot.position, slot)));
        let indexed = logged.into_iter().map(|record| {
            let slot = slots.remove(&record.position);
            let entry = Entry::of(record, slot.map_or(0, |slot| slot.offset));
            let slot = slot.unwrap_or_else(|| panic!("the log has {entry:?}, but not the index"));
            assert_eq!(slot.dirty, entry.dirty, "the slot of {entry:?} has the wrong dirty bit");
            entry
        });
        let mut entries = Vec::from_iter(indexed);
        assert!(slots.is_empty(), "the index has {slots:?}, but not the log");
        assert_eq!(file.slots().count(), entries.len(), "two slots lead to one record");
        entries.sort_by_key(|entry| entry.position);

        let dirty = || entries.iter().filter(|entry| entry.dirty);
        let tally =
            [entries.len() as u64, bytes_of(&entries), dirty().count() as u64, bytes_of(dirty())];
        assert_eq!([0, 8, 16, 24].map(|at| file.shared_word(TALLY + at)), tally, "the tally");
        let stats = cache.stats().unwrap();
        assert_eq!(
            [stats.entries(), stats.live_bytes(), stats.dirty_entries(), stats.dirty_bytes()],
            tally
        );
        assert_eq!(stats.free_bytes() + (head - tail), file.capacity);
        assert_eq!(stats.live_bytes() + stats.dead_bytes(), head - tail);
        assert_eq!(stats.damaged_records(), 0);
        assert_eq!(stats.max_capacity(), file.growth.map_or(file.capacity, |it| it.capacity));
        assert!(stats.growth_error().is_none(), "growth failed: {:?}", stats.growth_error());

        let largest_bound = file.shared_word(LARGEST);
        assert!(largest(&entries) <= largest_bound, "an entry is longer than {largest_bound}");

        Self {
            entries,
            tail,
            head,
            largest_bound,
            sparse: file.sparse,
            has_history: !file.history.is_empty(),
            growth: file.growth,
            is_limit_unchosen: file.is_limit_unchosen,
            inode: path.metadata().unwrap().ino(),
            time: SystemTime::now(),
            stats,
        }
    }

    /// Compares every way to list the cache, and to read one key, with the file.
    pub fn check_views(&self, cache: &Cache, key: &[u8]) {
        let mut entries = Vec::from_iter(&self.entries);
        let (listed, in_log_order) = (State::of(cache), visible(&entries));
        // Where a move has put a key's values out of order in the log, their age comes first.
        if listed != in_log_order {
            entries.sort_by_key(|entry| entry.ordinal);
            assert_eq!(listed.by_key(), visible(&entries).by_key(), "iter");
            let is_in_order =
                |it: &&Entry| self.values(&it.item.key).is_sorted_by_key(|it| it.position);
            assert!(!entries.iter().all(is_in_order), "iter is out of order");
        }
        assert_eq!(cache.len().unwrap(), listed.0.len() as u64);
        let values = self.visible_values(key);
        assert_eq!(Vec::from_iter(cache.get_all(key).unwrap().iter().map(Item::of)), values.0);
        assert_eq!(cache.contains(key).unwrap(), !values.0.is_empty());
        let report = cache.check().unwrap();
        assert!(report.is_sound() && report.is_complete(), "{report:?}");
        let guard = cache.lock_shared().unwrap();
        assert!(guard.walk().unwrap().map(|entry| Item::of(&entry)).eq(listed.0), "walk");
    }

    /// The key's entries, oldest first.
    pub fn values(&self, key: &[u8]) -> Vec<&Entry> {
        let mut values = Vec::from_iter(self.entries.iter().filter(|it| it.item.key == key));
        values.sort_by_key(|entry| entry.ordinal);
        values
    }

    pub fn visible_values(&self, key: &[u8]) -> State {
        visible(&self.values(key))
    }

    pub fn find(&self, item: &Item) -> Option<&Entry> {
        self.entries.iter().find(|entry| entry.item == *item)
    }

    pub fn is_dirty(&self, key: &[u8]) -> bool {
        self.values(key).iter().any(|entry| entry.dirty)
    }

    pub fn policy(&self) -> Policy {
        self.stats.policy()
    }

    /// The capacity and the entry limit of the present file.
    pub fn size(&self) -> (u64, u64) {
        (self.stats.capacity(), self.stats.max_entries())
    }

    /// The size that the cache may reach.
    pub fn limit(&self) -> (u64, u64) {
        self.growth.map_or(self.size(), |it| (it.capacity, it.max_entries))
    }

    /// Whether the ring is still below its limit.
    pub fn ring_grows(&self) -> bool {
        self.size().0 < self.limit().0
    }

    /// Asserts that `backup` is a cache of this shape with these entries, less the stale ones.
    pub fn check_backup(&self, backup: &Self) {
        let shape = |it: &Self| (it.size(), it.growth, it.policy(), it.sparse);
        assert_eq!(shape(backup), shape(self), "the shape of the backup");
        let kept = |it: &Self| {
            let kept = it.entries.iter().filter(|entry| !entry.is_stale());
            Vec::from_iter(kept.map(|entry| (entry.item.clone(), entry.dirty, entry.ordinal)))
        };
        assert_eq!(kept(backup), kept(self), "the entries of the backup");
    }

    /// The bytes that can be written with no entry moved or evicted.
    pub fn room(&self) -> u64 {
        let oldest = self.entries.first().map_or(self.head, |entry| entry.position);
        self.stats.free_bytes() + (oldest - self.tail)
    }
}

fn visible(entries: &[&Entry]) -> State {
    State(entries.iter().filter(|it| !it.has_expired()).map(|it| it.item.clone()).collect())
}

pub fn bytes_of<'a>(entries: impl IntoIterator<Item = &'a Entry>) -> u64 {
    entries.into_iter().map(|entry| entry.len).sum()
}

pub fn largest<'a>(entries: impl IntoIterator<Item = &'a Entry>) -> u64 {
    entries.into_iter().map(|entry| entry.len).max().unwrap_or(0)
}
