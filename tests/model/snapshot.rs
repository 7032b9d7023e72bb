//! What a file holds between two steps, read without the library.
//!
//! Taking a snapshot checks that:
//!
//! - Replaying the log, with no clock, gives exactly the entries of the index.
//! - That replay always fits the index, and between transactions the entry limit too.
//! - The log, the slots and the tally agree on what is dirty.
//! - The extents and indexes lie apart, and a next index agrees with the index as far as it is filled.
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
const LAYOUT: usize = 8232;
const HEAD: usize = 8328;
const TALLY: usize = 8344;
const LARGEST: usize = 8512;
const BACKFILLED: usize = 8848;

pub const SMALLEST_RECORD: u64 = 32;
/// A get notes its use in the index alone, so a slot and its twin may differ in these bits.
const USAGE_BITS: u64 = 0x3fff << 10;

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
    /// The places of the entries in that list, in order of key and ordinal.
    by_key: Vec<usize>,
    pub layout: spec::Layout,
    /// Every entry before this position has a twin in the next index. Zero if there is none.
    pub backfilled: u64,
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
        check_layout(&file, &bytes);
        let logged = file.replay(tail, head, |record, entries| {
            let slots = file.slot_count();
            let limit = if record.continues { slots } else { file.max_entries.min(slots * 7 / 8) };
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
        let mut by_key = Vec::from_iter(0..entries.len());
        by_key.sort_by_key(|&place| (&entries[place].item.key, entries[place].ordinal));
        let backfilled =
            file.layout.next_index.map_or(0, |next| check_twins(&file, next, &entries));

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
        assert_eq!(
            [stats.max_entries(), stats.index_slots(), stats.file_bytes()],
            [file.max_entries, file.slot_count(), file.layout.end() as u64]
        );
        assert!(stats.growth_error().is_none(), "growth failed: {:?}", stats.growth_error());

        let largest_bound = file.shared_word(LARGEST);
        assert!(largest(&entries) <= largest_bound, "an entry is longer than {largest_bound}");

        Self {
            entries,
            by_key,
            layout: file.layout.clone(),
            backfilled,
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
        self.entries_of(key).collect()
    }

    fn entries_of<'a>(&'a self, key: &[u8]) -> impl Iterator<Item = &'a Entry> {
        let first = self.by_key.partition_point(|&place| self.entries[place].item.key[..] < *key);
        let rest = self.by_key[first..].iter().map(|&place| &self.entries[place]);
        rest.take_while(move |entry| entry.item.key == key)
    }

    pub fn visible_values(&self, key: &[u8]) -> State {
        visible(&self.values(key))
    }

    pub fn find(&self, item: &Item) -> Option<&Entry> {
        self.entries_of(&item.key).find(|entry| entry.item == *item)
    }

    pub fn is_dirty(&self, key: &[u8]) -> bool {
        self.values(key).iter().any(|entry| entry.dirty)
    }

    pub fn policy(&self) -> Policy {
        self.stats.policy()
    }

    /// The capacity of the present ring, and the most entries that the present index takes.
    pub fn size(&self) -> (u64, u64) {
        let entries =
            if self.index_grows() { self.stats.index_slots() * 7 / 8 } else { self.limit().1 };
        (self.stats.capacity(), entries)
    }

    /// The size that the cache may reach.
    pub fn limit(&self) -> (u64, u64) {
        (self.stats.max_capacity(), self.stats.max_entries())
    }

    pub fn least_capacity(&self) -> Option<u64> {
        self.growth.map(|it| it.least_capacity)
    }

    pub fn ring_len(&self) -> u64 {
        self.stats.capacity().next_multiple_of(spec::SECTION as u64)
    }

    /// Whether the log passes the end of the ring's last extent.
    pub fn is_wrapped(&self) -> bool {
        (self.tail + self.layout.rotation) % self.ring_len() + (self.head - self.tail)
            > self.ring_len()
    }

    /// Whether the limits allow for more entries than the index takes.
    pub fn index_grows(&self) -> bool {
        let (capacity, max_entries) = self.limit();
        self.stats.index_slots() * 7 / 8 < max_entries.min(capacity / SMALLEST_RECORD)
    }

    /// Whether the ring is still below its limit.
    pub fn ring_grows(&self) -> bool {
        self.size().0 < self.limit().0
    }

    /// Asserts that `backup` is a cache of this shape with these entries, less the stale ones.
    pub fn check_backup(&self, backup: &Self) {
        let shape = |it: &Self| (it.size().0, it.limit(), it.growth, it.policy(), it.sparse);
        assert_eq!(shape(backup), shape(self), "the shape of the backup");
        let kept = |it: &Self| {
            let kept = it.entries.iter().filter(|entry| !entry.is_stale());
            Vec::from_iter(kept.map(|entry| (entry.item.clone(), entry.dirty, entry.ordinal)))
        };
        assert_eq!(kept(backup), kept(self), "the entries of the backup");
    }

    /// The free bytes, with those that the ring may yet grow by.
    pub fn free_bytes(&self) -> u64 {
        self.stats.free_bytes() + (self.limit().0 - self.size().0)
    }

    /// The bytes that can be written with no entry moved or evicted.
    pub fn room(&self) -> u64 {
        let oldest = self.entries.first().map_or(self.head, |entry| entry.position);
        self.free_bytes() + (oldest - self.tail)
    }
}

/// Asserts that the ring is zeros, but for the record of the clear that has just been made.
pub fn check_wiped(path: &Path) {
    let bytes = std::fs::read(path).unwrap();
    let file = spec::File::new(&bytes);
    let [tail, head] = [TAIL, HEAD].map(|at| file.shared_word(at));
    file.replay(tail, head, |record, _| assert_eq!(record.kind, 5, "a clear left {record:?}"));
    let rest = file.log(head, file.capacity.next_multiple_of(spec::SECTION as u64) - (head - tail));
    assert_eq!(
        rest.iter().position(|&byte| byte != 0),
        None,
        "a clear left bytes after its record"
    );
}

fn check_layout(file: &spec::File<'_>, bytes: &[u8]) {
    let (layout, mut parts) = (&file.layout, file.layout.parts());
    parts.push(0..spec::SECTION);
    parts.sort_by_key(|part| part.start);
    assert!(parts.windows(2).all(|it| it[0].end <= it[1].start), "parts overlap in {layout:?}");
    assert_eq!(file.shared_word(LAYOUT), layout.sequence, "handles are sent to another layout");
    if layout.sequence > 0 {
        for copy in &spec::LAYOUTS[..2] {
            assert_eq!(spec::Layout::parse(&bytes[*copy..]).as_ref(), Some(layout), "at {copy}");
        }
    }
}

/// Compares the next index with the present one, and says how far it is backfilled.
fn check_twins(file: &spec::File<'_>, next: spec::Index, entries: &[Entry]) -> u64 {
    let mut slots = BTreeMap::from_iter(file.slots().map(|slot| (slot.position, slot.bits)));
    for twin in file.slots_in(next) {
        let slot = slots.remove(&twin.position).map(|bits| bits & !USAGE_BITS);
        assert_eq!(slot, Some(twin.bits & !USAGE_BITS), "the index has no slot like {twin:?}");
    }
    let backfilled = file.shared_word(BACKFILLED);
    for entry in entries.iter().filter(|entry| entry.position < backfilled) {
        let twins = file.look_up_in(next, &entry.item.key);
        assert!(twins.iter().any(|it| it.position == entry.position), "{entry:?} has no twin");
    }
    backfilled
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
