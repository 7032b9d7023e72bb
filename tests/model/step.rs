//! The steps of a run, and how they are chosen.

use std::time::{Duration, SystemTime};

use fastrand::Rng;
use ringcache::Policy;

use super::common::model::{Item, Op, Workload, Write};
use super::contract::entry_limit;
use super::snapshot::{Snapshot, largest};

const CAPACITIES: [u64; 6] = [512, 1003, 4096, 20_000, 20_000, 65_536];
/// A cache that grows takes steps of 64 KiB, so only the larger of these take more than one.
const MAX_CAPACITIES: [u64; 6] = [4096, 20_000, 65_536, 100_000, 200_000, 500_000];
const ENTRY_LIMITS: [u64; 5] = [3, 16, 80, 600, 600];
/// A fixed capacity is raised no further than this, so that the ring still laps.
const MOST_RAISED: u64 = 150_000;
/// A crowded cache is filled up to where its index grows, unless that takes more entries than this.
const MOST_CROWDED: u64 = 400;

#[derive(Clone, Debug)]
pub enum Step {
    /// A call on the cache itself, which knows nothing of the store.
    Direct(Op),
    BackedGet(Vec<u8>),
    /// A put or, with no value, a removal.
    BackedWrite(Route, Change),
    WriteBack,
    Drain,
    Resize {
        capacity: u64,
        max_entries: u64,
    },
    SetMaxCapacity(Option<u64>),
    /// Opens the cache with options that name these limits.
    OpenWith(Named),
    Shrink,
    /// Makes a backup, and compares it with the cache.
    Backup,
    Repair,
    SetPolicy(Policy, Via),
    /// The change to `adaptive` of a file that has no history yet.
    AddHistory(Via),
    Sync,
    Checkpoint,
    Reopen,
    /// Syncs, and goes on with a copy of the file.
    Reboot,
    SetClock(SystemTime),
    /// From now on the store fails this share of its calls, and refuses this share of the keys.
    Store {
        failing_percent: u8,
        refused_percent: u8,
    },
    /// From now on the hook, if there is one, vetoes this share of the keys.
    Hook {
        vetoed_percent: u8,
    },
    /// Long enough for write-back to stop backing off.
    Pause,
}

impl Step {
    pub fn is_purge(&self) -> bool {
        matches!(self, Self::Direct(Op::Purge))
    }

    pub fn sets_limits(&self) -> bool {
        matches!(self, Self::Resize { .. } | Self::SetMaxCapacity(_) | Self::OpenWith(_))
    }

    /// Whether its purpose is to change the file's shape, in place or by a copy.
    pub fn is_reshaping(&self) -> bool {
        self.sets_limits() || matches!(self, Self::Shrink | Self::Repair | Self::AddHistory(_))
    }

    pub fn is_transaction(&self) -> bool {
        matches!(self, Self::Direct(Op::Batch(_) | Op::BatchThenReplay(_)))
    }
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Named {
    pub capacity: Option<u64>,
    pub max_capacity: Option<u64>,
    pub max_entries: Option<u64>,
    /// A limit that is not named returns to its default.
    pub is_whole_truth: bool,
}

/// How a change of policy is asked for.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Via {
    Call,
    Open,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Route {
    Back,
    BackCleanFirst,
    Through,
}

#[derive(Clone, PartialEq)]
pub struct Change {
    pub key: Vec<u8>,
    pub value: Option<Vec<u8>>,
}

impl std::fmt::Debug for Change {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let value = self.value.as_ref().map(|value| (&value[..4], value.len()));
        write!(f, "{}={value:?}", self.key[..self.key.len().min(4)].escape_ascii())
    }
}

/// What stays the same through a run. Each run leaves some features out, because an even mix of
/// them all would never fill a cache with dirty entries, or leave it alone for many laps.
#[derive(Debug)]
pub struct Setup {
    pub capacity: u64,
    pub max_capacity: Option<u64>,
    /// Only a cache that grows goes without.
    pub max_entries: Option<u64>,
    pub policy: Policy,
    pub sparse: bool,
    pub hook: bool,
    pub timeout: Duration,
    pub ttl: Option<Duration>,
    pub max_in_flight: usize,
    pub sync_each_write: bool,
    /// The cache is given hundreds of small entries. A write backfills at least 64 records, so only
    /// then does an index grow over several steps.
    is_crowded: bool,
    keys: u8,
    /// Most values are no longer than the capacity divided by this.
    value_divisor: u64,
    huge_percent: u8,
    expiring_percent: u8,
    backed_percent: u8,
    reshaping_percent: u8,
}

fn pick<T: Copy>(random: &mut Rng, choices: &[T]) -> T {
    choices[random.usize(..choices.len())]
}

impl Setup {
    pub fn new(seed: u64) -> Self {
        let random = &mut Rng::with_seed(seed);
        let (capacity, grows) = (pick(random, &CAPACITIES), random.u8(..5) < 2);
        let setup = Self {
            capacity,
            max_capacity: grows.then(|| pick(random, &MAX_CAPACITIES).max(capacity)),
            max_entries: (!grows || random.u8(..3) == 0).then(|| pick(random, &ENTRY_LIMITS)),
            policy: pick(random, Policy::ALL),
            sparse: random.bool(),
            hook: random.bool(),
            timeout: Duration::from_millis(pick(random, &[0, 20])),
            ttl: random.bool().then_some(Duration::from_secs(20)),
            max_in_flight: pick(random, &[1, 4, 256]),
            sync_each_write: random.bool(),
            is_crowded: false,
            keys: pick(random, &[4, 20, 120, 250]),
            value_divisor: pick(random, &[3, 5, 12, 40]),
            huge_percent: pick(random, &[0, 2, 10]),
            expiring_percent: pick(random, &[0, 10, 60]),
            backed_percent: pick(random, &[0, 0, 15, 50, 80]),
            reshaping_percent: pick(random, &[0, 1, 4]),
        };
        if random.u8(..5) > 0 {
            return setup;
        }
        let capacity = pick(random, &[12_000, 20_000, 40_000]);
        Self {
            capacity,
            // A ring at its limit moves and evicts entries while its index grows.
            max_capacity: Some(pick(random, &[capacity, capacity, 200_000])),
            max_entries: None,
            is_crowded: true,
            value_divisor: pick(random, &[12, 40, 200]),
            huge_percent: pick(random, &[0, 2]),
            ..setup
        }
    }

    pub fn workload(&self) -> Workload {
        Workload::new(0, self.keys, 0)
    }
}

/// Chooses one step for a cache in the state `now`.
pub struct Chooser<'a> {
    pub setup: &'a Setup,
    pub workload: &'a mut Workload,
    pub now: &'a Snapshot,
}

impl Chooser<'_> {
    pub fn step(mut self, seed: u64) -> Step {
        self.workload.random.seed(seed);
        // Values that kept pace with a growing cache would take it to its limit at once.
        let most = if self.now.growth.is_some() { 20_000 } else { u64::MAX };
        let scale = self.now.stats.capacity().min(most);
        self.workload.longest_value = (scale / self.setup.value_divisor) as _;
        // An entry that only `fifo` would take lasts a few steps, so its chances must come at once.
        let is_outsized = largest(&self.now.entries) > self.now.stats.capacity() / 3;
        if let Some(step) = self.crowding() {
            step
        } else if self.now.ring_grows() && self.now.is_wrapped() && self.chance(5) {
            self.bulky_transaction()
        } else if self.chance(self.setup.reshaping_percent) || is_outsized && self.chance(40) {
            self.reshaping()
        } else if self.chance(10) {
            self.circumstance()
        } else if self.chance(self.setup.backed_percent) {
            self.backed()
        } else {
            Step::Direct(self.direct())
        }
    }

    fn chance(&mut self, percent: u8) -> bool {
        self.workload.random.u8(..100) < percent
    }

    /// Takes a crowded cache to the brink of growing its index, and disturbs it while that grows.
    fn crowding(&mut self) -> Option<Step> {
        if self.now.layout.next_index.is_some() {
            return self.chance(80).then(|| self.disturbance()).flatten();
        }
        if !self.setup.is_crowded || !self.now.index_grows() || !self.chance(20) {
            return None;
        }
        let (entries, brink) = (self.now.stats.entries(), self.now.stats.index_slots() * 13 / 16);
        if brink > MOST_CROWDED {
            // With a small index again, the cache can grow once more.
            let step = match (entries > MOST_CROWDED / 2, self.now.stats.dirty_entries()) {
                (false, _) => Step::Shrink,
                (true, 0) => Step::Direct(Op::Clear),
                (true, _) => Step::Drain,
            };
            return self.chance(50).then_some(step);
        }
        // Only a dirty entry that is older than the crowd will have a twin when it is cleaned.
        if entries < brink * 3 / 4 && self.now.stats.dirty_entries() == 0 && self.chance(80) {
            let key = self.workload.item().value[..4].to_vec();
            return Some(Step::BackedWrite(Route::Back, Change { value: Some(key.clone()), key }));
        }
        let count = brink.saturating_sub(entries).clamp(1, 80);
        // Dead records make the backfill longer, and so leave more steps to disturb it.
        let garbage = (0..2 * count).map(|_| Write::Remove(b"absent".into()));
        let puts = (0..count).map(|_| {
            let mut item = self.workload.item();
            item.value.truncate(4);
            Write::Put(Item { key: item.value.clone(), expiry: self.expiry(), ..item })
        });
        Some(Step::Direct(Op::Batch(puts.chain(garbage).collect())))
    }

    /// A change to one of the older entries, which are the ones that have twins.
    fn disturbance(&mut self) -> Option<Step> {
        let (entries, random) = (&self.now.entries, &mut self.workload.random);
        let key = entries.get(random.usize(..=entries.len() / 3))?.item.key.clone();
        let choice = random.u8(..10);
        let item = Item { key: key.clone(), expiry: self.expiry(), ..self.workload.item() };
        Some(match choice {
            0 => Step::Direct(Op::Write(Write::Put(item))),
            1 => Step::Direct(Op::Write(Write::Append(item))),
            2 => Step::Direct(Op::Write(Write::Remove(key))),
            3 => Step::Direct(Op::Touch(key, item.expiry)),
            4 => Step::Direct(Op::EvictNext),
            5 => Step::BackedWrite(Route::Back, Change { key, value: Some(item.value) }),
            6 | 7 => self.bulky_transaction(),
            _ => Step::WriteBack,
        })
    }

    /// It takes up to most of the ring, and so makes one grow that still can.
    fn bulky_transaction(&mut self) -> Step {
        let capacity = self.now.stats.capacity() as usize;
        let puts = (0..self.workload.random.u8(1..6)).map(|_| {
            let mut item = Item { expiry: self.expiry(), ..self.workload.item() };
            item.value.resize(capacity / 6, 0xa5);
            Write::Put(item)
        });
        Step::Direct(Op::Batch(puts.collect()))
    }

    fn reshaping(&mut self) -> Step {
        let (random, stats) = (&mut self.workload.random, &self.now.stats);
        let (capacity, max_entries) = (stats.capacity(), stats.max_entries());
        let via = pick(random, &[Via::Call, Via::Call, Via::Open]);
        match random.u8(..if self.setup.max_capacity.is_some() { 19 } else { 14 }) {
            0..3 => match pick(random, Policy::ALL) {
                Policy::Adaptive if !self.now.has_history => Step::AddHistory(via),
                policy => Step::SetPolicy(policy, via),
            },
            3 => Step::SetPolicy(Policy::Fifo, via),
            4..6 => Step::Repair,
            6 => Step::Resize { capacity, max_entries: pick(random, &ENTRY_LIMITS) },
            7 => Step::Resize { capacity: pick(random, &CAPACITIES), max_entries },
            9 | 10 => Step::Resize {
                capacity: (capacity + random.u64(..80_000)).min(MOST_RAISED),
                max_entries: max_entries.max(pick(random, &ENTRY_LIMITS)),
            },
            11 | 12 => {
                let capacity = random.bool().then(|| pick(random, &CAPACITIES));
                let limit = pick(random, &MAX_CAPACITIES).max(capacity.unwrap_or(0));
                let max_capacity = self.setup.max_capacity.and(random.bool().then_some(limit));
                Step::OpenWith(Named {
                    capacity,
                    max_capacity,
                    max_entries: random.bool().then(|| pick(random, &ENTRY_LIMITS)),
                    // The default size is too large to read after every step.
                    is_whole_truth: capacity.or(max_capacity).is_some() && random.bool(),
                })
            }
            13 | 14 => Step::Shrink,
            15 => Step::SetMaxCapacity(None),
            16 => Step::SetMaxCapacity(Some(pick(random, &CAPACITIES))),
            17.. => Step::SetMaxCapacity(Some(pick(random, &MAX_CAPACITIES))),
            8 => Step::Resize {
                capacity: random.u64(capacity * 3 / 4..capacity * 5 / 4).max(512),
                max_entries: random.u64(max_entries * 3 / 4..=max_entries * 5 / 4).max(1),
            },
        }
    }

    fn circumstance(&mut self) -> Step {
        let random = &mut self.workload.random;
        match random.u8(..21) {
            0 => Step::Sync,
            1 => Step::Checkpoint,
            2 => Step::Reopen,
            3..5 => Step::Reboot,
            5..10 => Step::SetClock(self.now.time + Duration::from_secs(random.u64(1..15))),
            10..12 => Step::SetClock(self.now.time - Duration::from_secs(random.u64(1..25))),
            12..14 => Step::Store {
                failing_percent: pick(random, &[0, 0, 30, 100]),
                refused_percent: pick(random, &[0, 0, 10, 50]),
            },
            14..16 => Step::Hook { vetoed_percent: pick(random, &[0, 0, 10, 50]) },
            16..18 => Step::Direct(Op::Purge),
            18 => Step::Backup,
            _ => Step::Pause,
        }
    }

    fn backed(&mut self) -> Step {
        let route = match self.workload.random.u8(..100) {
            0 => return Step::Drain,
            1..3 => return Step::WriteBack,
            3..20 => return Step::BackedGet(self.workload.key()),
            20..30 => Route::Through,
            30..65 => Route::Back,
            _ => Route::BackCleanFirst,
        };
        let mut item = self.workload.item();
        self.vary(&mut item, route != Route::Through);
        let value = self.chance(85).then_some(item.value);
        Step::BackedWrite(route, Change { key: item.key, value })
    }

    fn direct(&mut self) -> Op {
        let mut op = self.workload.op();
        let writes = match &mut op {
            Op::Write(write) => std::slice::from_mut(write),
            Op::Batch(writes) | Op::BatchThenReplay(writes) => writes,
            Op::PutIfAbsent(item) => {
                self.vary(item, false);
                &mut []
            }
            Op::Touch(_, expiry) => {
                *expiry = self.expiry();
                &mut []
            }
            _ => &mut [],
        };
        for write in writes {
            if let Write::Put(item) | Write::Append(item) = write {
                self.vary(item, false);
            }
        }
        op
    }

    /// Gives an item an expiry that the clock will cross, and at times a size up to the limit or
    /// just past it.
    fn vary(&mut self, item: &mut Item, dirty: bool) {
        item.expiry = self.expiry();
        if self.chance(self.setup.huge_percent) {
            let (random, stats) = (&mut self.workload.random, &self.now.stats);
            let capacity =
                if random.u8(..4) == 0 { stats.max_capacity() } else { stats.capacity() };
            let limit = entry_limit(capacity, stats.policy(), dirty) as usize;
            let size =
                if random.bool() { limit + 1 - random.usize(..4) } else { random.usize(..limit) };
            // The first four bytes tell the value from all others.
            item.value.resize(size.saturating_sub(item.key.len()).max(4), 0xa5);
        }
    }

    fn expiry(&mut self) -> Option<SystemTime> {
        let earliest = self.now.time - Duration::from_secs(3);
        let expires = self.chance(self.setup.expiring_percent);
        expires.then(|| earliest + Duration::from_secs(self.workload.random.u64(..40)))
    }
}
