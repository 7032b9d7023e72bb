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
    Shrink,
    /// Makes a backup, and compares it with the cache.
    Backup,
    Repair,
    SetPolicy(Policy),
    /// The change to `adaptive` of a file that has no history yet.
    AddHistory,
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

    /// Whether its purpose is to copy the entries to a new file.
    pub fn is_copy(&self) -> bool {
        matches!(
            self,
            Self::Resize { .. }
                | Self::SetMaxCapacity(_)
                | Self::Shrink
                | Self::Repair
                | Self::AddHistory
        )
    }

    pub fn is_transaction(&self) -> bool {
        matches!(self, Self::Direct(Op::Batch(_) | Op::BatchThenReplay(_)))
    }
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
        Self {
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
            keys: pick(random, &[4, 20, 120, 250]),
            value_divisor: pick(random, &[3, 5, 12, 40]),
            huge_percent: pick(random, &[0, 2, 10]),
            expiring_percent: pick(random, &[0, 10, 60]),
            backed_percent: pick(random, &[0, 0, 15, 50, 80]),
            reshaping_percent: pick(random, &[0, 1, 4]),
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
        if self.chance(self.setup.reshaping_percent) || is_outsized && self.chance(40) {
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

    fn reshaping(&mut self) -> Step {
        let (random, stats) = (&mut self.workload.random, &self.now.stats);
        let (capacity, max_entries) = (stats.capacity(), stats.max_entries());
        match random.u8(..if self.setup.max_capacity.is_some() { 15 } else { 10 }) {
            0..3 => match pick(random, Policy::ALL) {
                Policy::Adaptive if !self.now.has_history => Step::AddHistory,
                policy => Step::SetPolicy(policy),
            },
            3 => Step::SetPolicy(Policy::Fifo),
            4..6 => Step::Repair,
            6 => Step::Resize { capacity, max_entries: pick(random, &ENTRY_LIMITS) },
            7 => Step::Resize { capacity: pick(random, &CAPACITIES), max_entries },
            9 | 10 => Step::Shrink,
            11 => Step::SetMaxCapacity(None),
            12 => Step::SetMaxCapacity(Some(pick(random, &CAPACITIES))),
            13.. => Step::SetMaxCapacity(Some(pick(random, &MAX_CAPACITIES))),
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
