//! Random calls on tiny caches that wrap many times, each checked against a plain list.
//!
//! A seed chooses a cache and 600 steps. After each step the file is read without the
//! library, and compared with what it held before.
//!
//! | File | Job |
//! |---|---|
//! | `system` | Stands in for the clocks and all else that would make two runs differ |
//! | `step` | Chooses the steps |
//! | `mirror` | Runs a step on the real cache, and calls the checks |
//! | `snapshot` | Reads the file, and checks that its layout, log, indexes and tally agree |
//! | `effect` | Says what a step does if it evicts nothing |
//! | `contract` | Says what a step may evict, and when it may be refused |
//! | `found` | Repeats in a few lines what a rare seed has found |
//! | `store`, `hook` | A backing store that fails and a hook that vetoes |
//!
//! `RINGCACHE_EFFORT=40` runs 2,000 seeds. `RINGCACHE_SEED` runs one, exactly as it ran before.

#[path = "../common/mod.rs"]
mod common;
mod contract;
mod effect;
mod found;
mod hook;
mod mirror;
mod snapshot;
mod step;
mod store;
mod system;

use std::collections::BTreeMap;
use std::sync::Mutex;
use std::thread;

use common::{Scratch, effort};
use mirror::Mirror;

const SEEDS: usize = 50;
const STEPS: usize = 600;
/// A short run may miss a rare event by chance, so it goes on for up to this many seeds to see it.
const SEEDS_TO_SEE_ALL: usize = 500;

/// A run in which one of these never happened has not tested the rules for it.
const EXPECTED: &[&str] = &[
    "evicted for Space",
    "evicted for Entries",
    "evicted for Expired",
    "evicted for Requested",
    "refused as Dirty",
    "refused as Full",
    "refused as FullOfDirty",
    "refused as OutOfRange",
    "refused as Store",
    "refused as Timeout",
    "refused as Vetoed",
    "a veto did not fail the call",
    "a store failure did not fail the call",
    "written back",
    "moved a clean entry",
    "moved a dirty entry",
    "purged",
    "the clock hid an entry",
    "the clock brought an entry back",
    "rebooted with dirty entries",
    "rebooted with expired entries",
    "the ring grew",
    "the ring grew with a wrapped log",
    "a full ring was raised",
    "an unused extent went into the ring",
    "the index grew alone",
    "the index grew over several steps",
    "the ring grew beside a next index",
    "overwrote an entry that has a twin",
    "removed an entry that has a twin",
    "moved an entry that has a twin",
    "evicted an entry that has a twin",
    "cleaned an entry that has a twin",
    "a limit was raised in place",
    "a fixed capacity was raised in place",
    "the index of a fixed cache grew",
    "an open changed the limits in place",
    "an open changed the policy",
    "an open made the cache smaller",
    "a clear gave the disk back",
    "grew to the limit",
    "grew with dirty entries",
    "grew in a transaction",
    "fifo moved an entry below the limit",
    "shrank",
    "a lower limit evicted",
    "backed up dirty entries",
    "a resize evicted",
    "copied an entry that only fifo would take",
];

#[test]
fn every_step_matches_the_model() {
    if let Ok(seed) = std::env::var("RINGCACHE_SEED") {
        run(seed.parse().unwrap()).unwrap();
        return;
    }
    let progress = Mutex::new(Progress::default());
    let work = || {
        while progress.lock().unwrap().start_another() {
            let seed = fastrand::u64(..);
            let (outcome, mut progress) = (run(seed), progress.lock().unwrap());
            match outcome {
                Ok(events) => events.into_iter().for_each(|(event, count)| {
                    *progress.events.entry(event).or_default() += count;
                }),
                Err(_) => progress.failed.push(format!("RINGCACHE_SEED={seed}")),
            }
        }
    };
    let cores = thread::available_parallelism().map_or(1, usize::from);
    thread::scope(|scope| (0..cores).for_each(|_| _ = scope.spawn(work)));

    let progress = progress.into_inner().unwrap();
    println!("{} seeds of {STEPS} steps: {:#?}", progress.seeds, progress.events);
    assert!(progress.failed.is_empty(), "failed with {}", progress.failed.join(" and "));
    assert_eq!(progress.unseen(), None, "this never happened");
}

#[test]
fn a_shrink_of_a_cache_at_its_entry_limit_evicts_nothing_ahead_of_need() {
    run(13_056_685_259_764_170_179).unwrap();
}

#[derive(Default)]
struct Progress {
    seeds: usize,
    events: BTreeMap<String, u64>,
    failed: Vec<String>,
}

impl Progress {
    fn start_another(&mut self) -> bool {
        let is_looking = self.seeds < SEEDS_TO_SEE_ALL && self.unseen().is_some();
        let starts = self.failed.is_empty() && (self.seeds < effort(SEEDS) || is_looking);
        self.seeds += usize::from(starts);
        starts
    }

    fn unseen(&self) -> Option<&'static str> {
        EXPECTED.iter().copied().find(|event| !self.events.contains_key(*event))
    }
}

/// Gives the number of times that each event happened.
fn run(seed: u64) -> thread::Result<BTreeMap<String, u64>> {
    let (scratch, mut random) = (Scratch::in_memory(), fastrand::Rng::with_seed(seed));
    system::simulate(seed, || {
        let mut mirror = Mirror::new(&scratch.path, random.u64(..));
        (0..STEPS).for_each(|_| mirror.step(random.u64(..)));
        mirror.finish()
    })
}
