//! A cache as a plain list, and operations to run on both. The fuzz targets use this too.

use std::collections::BTreeMap;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use ringcache::{Cache, Entry, ErrorKind, Value};

#[derive(Clone, PartialEq, Eq)]
pub struct Item {
    pub key: Vec<u8>,
    pub value: Vec<u8>,
    pub stamp: u64,
    pub expiry: Option<SystemTime>,
}

impl Item {
    pub fn of(entry: &Entry<'_>) -> Self {
        let (stamp, expiry) = (entry.metadata().stamp(), entry.metadata().expiry());
        Self { key: entry.key().into(), value: entry.value().into(), stamp, expiry }
    }

    fn as_value(&self) -> Value<&[u8]> {
        Value::new(&self.value[..]).stamp(self.stamp).expiry(self.expiry)
    }

    pub fn is_visible(&self) -> bool {
        self.expiry.is_none_or(|expiry| expiry > PAST + Duration::from_secs(1))
    }

    /// At least the room that it takes in the ring.
    pub fn footprint(&self) -> u64 {
        (self.key.len() + self.value.len() + 56) as u64
    }
}

impl std::fmt::Debug for Item {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let start = &self.value[..self.value.len().min(4)];
        let past = if self.is_visible() { "" } else { " expired" };
        write!(
            f,
            "{}={start:02x?}*{}{past}",
            self.key[..self.key.len().min(4)].escape_ascii(),
            self.value.len()
        )
    }
}

const PAST: SystemTime = UNIX_EPOCH;

/// The visible entries, oldest first.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct State(pub Vec<Item>);

impl State {
    pub fn of(cache: &Cache) -> Self {
        Self(cache.iter().unwrap().map(|entry| Item::of(&entry.unwrap())).collect())
    }

    pub fn values(&self, key: &[u8]) -> impl DoubleEndedIterator<Item = &Item> {
        self.0.iter().filter(move |item| item.key == key)
    }

    pub fn by_key(&self) -> BTreeMap<&[u8], Vec<&Item>> {
        let mut keys = BTreeMap::<_, Vec<_>>::new();
        self.0.iter().for_each(|item| keys.entry(&item.key[..]).or_default().push(item));
        keys
    }

    /// Whether this is `whole` less some entries, with each key's values in the same order.
    pub fn is_part_of(&self, whole: &Self) -> bool {
        self.by_key().into_iter().all(|(key, ours)| {
            let mut theirs = whole.values(key);
            ours.into_iter().all(|item| theirs.any(|other| other == item))
        })
    }

    /// The entries that `other` has too.
    pub fn shared_with(&self, other: &Self) -> Self {
        Self(self.0.iter().filter(|item| other.0.contains(item)).cloned().collect())
    }

    /// What an operation gives if it succeeds and evicts nothing.
    pub fn after(&self, op: &Op) -> Self {
        let mut items = self.0.clone();
        match op {
            Op::Write(Write::Put(item)) => {
                items.retain(|old| old.key != item.key);
                items.push(item.clone());
            }
            Op::Write(Write::Append(item)) => items.push(item.clone()),
            Op::Write(Write::Remove(key)) | Op::Evict(key) => items.retain(|old| old.key != *key),
            Op::Batch(writes) | Op::BatchThenReplay(writes) => {
                return writes
                    .iter()
                    .fold(self.clone(), |state, write| state.after(&Op::Write(write.clone())));
            }
            Op::PutIfAbsent(item) if self.values(&item.key).next().is_none() => {
                items.push(item.clone())
            }
            Op::RemoveNth(key, n) => {
                let nth = (0..items.len()).filter(|&i| items[i].key == *key).nth(*n);
                nth.map(|i| items.remove(i));
            }
            Op::Touch(key, expiry) => {
                items.retain(|old| old.key != *key);
                items.extend(self.values(key).map(|old| Item { expiry: *expiry, ..old.clone() }));
            }
            Op::Clear => items.clear(),
            Op::PutIfAbsent(_) | Op::Get(_) | Op::EvictNext | Op::Purge => {}
        }
        items.retain(Item::is_visible);
        Self(items)
    }
}

#[derive(Clone, Debug)]
pub enum Write {
    Put(Item),
    Append(Item),
    Remove(Vec<u8>),
}

#[derive(Clone, Debug)]
pub enum Op {
    Write(Write),
    Batch(Vec<Write>),
    BatchThenReplay(Vec<Write>),
    PutIfAbsent(Item),
    RemoveNth(Vec<u8>, usize),
    Touch(Vec<u8>, Option<SystemTime>),
    Get(Vec<u8>),
    Evict(Vec<u8>),
    EvictNext,
    Purge,
    Clear,
}

/// Makes operations whose values are all different.
pub struct Workload {
    pub random: fastrand::Rng,
    pub keys: u8,
    pub longest_value: usize,
    pub serial: u32,
}

impl Workload {
    pub fn new(seed: u64, keys: u8, longest_value: usize) -> Self {
        Self { random: fastrand::Rng::with_seed(seed), keys, longest_value, serial: 0 }
    }

    pub fn key(&mut self) -> Vec<u8> {
        let number = self.random.u8(..self.keys);
        // One key is long enough to take the paths for long keys.
        format!("{number}.").repeat(if number == 7 { 70 } else { 1 + number as usize % 5 }).into()
    }

    fn expiry(&mut self) -> Option<SystemTime> {
        match self.random.u8(..12) {
            0 => Some(PAST),
            1 => Some(UNIX_EPOCH + Duration::from_secs(1 << 33)),
            _ => None,
        }
    }

    pub fn item(&mut self) -> Item {
        self.serial += 1;
        let longest = self.longest_value >> self.random.u8(..4);
        let mut value = self.serial.to_le_bytes().to_vec();
        value.resize(4 + self.random.usize(..=longest), 0);
        self.random.fill(&mut value[4..]);
        let stamp = self.random.u64(..) * u64::from(self.random.u8(..4) == 0);
        Item { key: self.key(), value, stamp, expiry: self.expiry() }
    }

    fn write(&mut self) -> Write {
        match self.random.u8(..10) {
            0..6 => Write::Put(self.item()),
            6..8 => Write::Append(self.item()),
            _ => Write::Remove(self.key()),
        }
    }

    pub fn writes(&mut self) -> Vec<Write> {
        (0..self.random.u8(..7)).map(|_| self.write()).collect()
    }

    pub fn op(&mut self) -> Op {
        match self.random.u8(..200) {
            0..120 => Op::Write(self.write()),
            120..140 => Op::Batch(self.writes()),
            140..146 => Op::BatchThenReplay(self.writes()),
            146..154 => Op::PutIfAbsent(self.item()),
            154..162 => Op::RemoveNth(self.key(), self.random.usize(..3)),
            162..168 => Op::Touch(self.key(), self.expiry()),
            168..193 => Op::Get(self.key()),
            193..195 => Op::Evict(self.key()),
            195..197 => Op::EvictNext,
            197..199 => Op::Purge,
            _ => Op::Clear,
        }
    }
}

impl Op {
    /// At least the bytes that it adds to the ring in `state`, moves aside.
    pub fn footprint(&self, state: &State) -> u64 {
        match self {
            Self::Write(Write::Put(item) | Write::Append(item)) | Self::PutIfAbsent(item) => {
                item.footprint()
            }
            Self::Batch(writes) | Self::BatchThenReplay(writes) => {
                writes.iter().map(|write| Self::Write(write.clone()).footprint(state)).sum()
            }
            Self::Touch(key, _) => state.values(key).map(Item::footprint).sum(),
            _ => 200,
        }
    }

    /// Runs it on a cache in the state `before`, checking what it returns. False if it was refused
    /// for its size or for lack of room.
    pub fn run(&self, cache: &Cache, before: &State) -> bool {
        match self.try_run(cache, before) {
            Ok(()) => true,
            Err(error) => match error.kind() {
                ErrorKind::OutOfRange { .. } | ErrorKind::Full | ErrorKind::Vetoed => false,
                _ => panic!("{self:?}: {error}"),
            },
        }
    }

    pub fn try_run(&self, cache: &Cache, before: &State) -> ringcache::Result<()> {
        let has = |key: &[u8]| before.values(key).next().is_some();
        match self {
            Self::Write(Write::Put(item)) => cache.put(&item.key, item.as_value())?,
            Self::Write(Write::Append(item)) => cache.append(&item.key, item.as_value())?,
            Self::Write(Write::Remove(key)) => assert_eq!(cache.remove(key)?, has(key)),
            Self::Batch(writes) => stage(cache, writes)?.commit()?,
            Self::BatchThenReplay(writes) => {
                stage(cache, writes)?.commit_to_log()?;
                assert_eq!(cache.needs_replay()?, !writes.is_empty());
                cache.replay()?;
            }
            Self::PutIfAbsent(item) => {
                assert_eq!(cache.put_if_absent(&item.key, item.as_value())?, !has(&item.key));
            }
            Self::RemoveNth(key, n) => {
                assert_eq!(cache.remove_nth(key, *n)?, before.values(key).count() > *n)
            }
            Self::Touch(key, expiry) => assert_eq!(cache.touch(key, *expiry)?, has(key)),
            Self::Get(key) => {
                assert_eq!(
                    cache.get(key)?.as_ref(),
                    before.values(key).next_back().map(|item| &item.value)
                );
            }
            Self::Evict(key) => assert_eq!(cache.evict(key)?, has(key)),
            Self::EvictNext => drop(cache.evict_next()?),
            Self::Purge => drop(cache.purge_expired()?),
            Self::Clear => cache.clear()?,
        }
        Ok(())
    }
}

fn stage(cache: &Cache, writes: &[Write]) -> ringcache::Result<ringcache::Transaction> {
    let mut batch = cache.transaction();
    for write in writes {
        match write {
            Write::Put(item) => batch.put(&item.key, item.as_value())?,
            Write::Append(item) => batch.append(&item.key, item.as_value())?,
            Write::Remove(key) => batch.remove(key)?,
        }
    }
    Ok(batch)
}
