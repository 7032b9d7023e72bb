//! What each writer writes. It all follows from the seed, so the next boot can work it out again.

use std::fs::{self, File};
use std::hash::{DefaultHasher, Hash, Hasher};
use std::sync::LazyLock;

use fastrand::Rng;

use crate::serial;
use crate::workload::{Kind, Workload};

/// The boot and the step that put a value.
pub type Version = (u64, u64);

/// What each of a writer's keys holds.
pub type State = Vec<Option<Version>>;

/// A writer of a growing cache removes most of its keys once in so many steps.
const STEPS_TO_EMPTY: u64 = 400;

pub fn seed_of(purpose: impl Hash) -> u64 {
    static SEED: LazyLock<String> = LazyLock::new(|| serial::handed("seed").unwrap());
    let mut hasher = DefaultHasher::new();
    (&*SEED, purpose).hash(&mut hasher);
    hasher.finish()
}

/// The owner of some keys in one cache.
pub struct Writer {
    pub workload: &'static Workload,
    pub name: String,
}

impl Writer {
    pub fn key(&self, key: usize) -> String {
        format!("{}-{key}", self.name)
    }

    /// A value that names its version, and whose every byte follows from that and its key.
    pub fn value(&self, key: usize, version: Version) -> Vec<u8> {
        let mut rng = Rng::with_seed(seed_of((&self.name, key, version)));
        let mut value = [version.0.to_le_bytes(), version.1.to_le_bytes()].concat();
        value.resize(rng.usize(16..self.workload.longest_value), 0);
        rng.fill(&mut value[16..]);
        value
    }

    /// Reads every key through `get`, and fails on a value that was never put under its key.
    pub fn read(&self, get: impl Fn(&str) -> Option<Vec<u8>>) -> State {
        let version_in = |key, value: Vec<u8>| {
            let number = |at| u64::from_le_bytes(value[at..][..8].try_into().unwrap());
            let version = (number(0), number(8));
            assert!(value == self.value(key, version), "{} has a wrong value", self.key(key));
            version
        };
        (0..self.workload.keys).map(|key| Some(version_in(key, get(&self.key(key))?))).collect()
    }

    pub fn empties_at(&self, step: u64) -> bool {
        self.workload.kind == Kind::Growing && step % STEPS_TO_EMPTY == 20
    }

    /// The puts and removals of a step. If there are several, they are one transaction.
    pub fn changes(&self, boot: u64, step: u64) -> Vec<(usize, Option<Version>)> {
        let mut rng = Rng::with_seed(seed_of((&self.name, boot, step)));
        let keys = 0..self.workload.keys;
        if self.empties_at(step) {
            return keys.filter(|_| rng.u8(..10) > 0).map(|key| (key, None)).collect();
        }
        let has_transactions = matches!(self.workload.kind, Kind::Evicting | Kind::Keeping);
        let len = if has_transactions && rng.u8(..3) == 0 { rng.usize(2..12) } else { 1 };
        let change = |_| (rng.usize(keys.clone()), (rng.u8(..6) > 0).then_some((boot, step)));
        (0..len).map(change).collect()
    }

    /// Keeps the state that the steps of `boot` start from, in a plain file.
    pub fn save_start(&self, boot: u64, state: &State) {
        let words = state.iter().flat_map(|it| <[u64; 2]>::from(it.unwrap_or_default()));
        let path = self.start_path(boot);
        fs::write(&path, words.flat_map(u64::to_le_bytes).collect::<Vec<_>>()).unwrap();
        for path in [&path, "/disk"] {
            File::open(path).unwrap().sync_all().unwrap();
        }
    }

    pub fn load_start(&self, boot: u64) -> State {
        let bytes = fs::read(self.start_path(boot)).unwrap();
        let words: Vec<_> = bytes.as_chunks().0.iter().copied().map(u64::from_le_bytes).collect();
        words.chunks(2).map(|it| (it[1] > 0).then_some((it[0], it[1]))).collect()
    }

    fn start_path(&self, boot: u64) -> String {
        format!("/disk/{}.{boot}", self.name)
    }
}
