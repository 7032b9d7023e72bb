//! Busy writers, killed at random while others carry on.

use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use ringcache::Policy;

use crate::common::process::{shared_words, spawn};
use crate::common::{Scratch, assert_sound, describing, effort, seed, sized, version_of};

#[test]
fn random_kills_under_load_lose_no_acknowledged_write() {
    const WRITERS: u64 = 3;
    let mut random = fastrand::Rng::with_seed(seed());
    for &policy in Policy::ALL {
        let scratch = Scratch::in_memory();
        let cache = scratch.create(sized(65_536, 64, policy));
        let acknowledged = shared_words(WRITERS as usize);
        let pair = |writer: u64| [2 * writer, 2 * writer + 1];
        let version =
            |key: u64| cache.get(key.to_le_bytes()).unwrap().map(|value| version_of(key, &value));

        // Each writer keeps two keys at one version, in transactions.
        let start = |writer: u64, seed: u64| {
            spawn(|| {
                let mut random = fastrand::Rng::with_seed(seed);
                for version in acknowledged[writer as usize].load(SeqCst) + 2.. {
                    let mut batch = cache.transaction();
                    for key in pair(writer) {
                        batch
                            .put(
                                key.to_le_bytes(),
                                describing(key, version, random.usize(50..1000)),
                            )
                            .unwrap();
                    }
                    batch.commit().unwrap();
                    acknowledged[writer as usize].store(version, SeqCst);
                    cache.put("noise", describing(9, version, random.usize(50..1000))).unwrap();
                }
            })
        };
        let reader = spawn(|| {
            for writer in (0..WRITERS).cycle() {
                let floor = acknowledged[writer as usize].load(SeqCst);
                let [first, second] = pair(writer).map(version);
                // Only fifo evicts here, and only a key that has not been written for a lap.
                let evicted = policy == Policy::Fifo && (first.is_none() || second.is_none());
                assert!(
                    evicted || floor <= first.unwrap_or(0) && first <= second,
                    "{floor} {first:?} {second:?}"
                );
            }
        });
        let mut writers: Vec<_> =
            (0..WRITERS).map(|writer| Some(start(writer, random.u64(..)))).collect();
        for _ in 0..effort(40) {
            std::thread::sleep(Duration::from_micros(random.u64(..4000)));
            let writer = random.u64(..WRITERS);
            writers[writer as usize].take().unwrap().kill();
            let floor = acknowledged[writer as usize].load(SeqCst);
            let guard = cache.lock().unwrap();
            let [first, second] = pair(writer).map(version);
            let evicted = policy == Policy::Fifo && first.is_none();
            assert!(
                evicted || first == second && floor <= first.unwrap_or(0),
                "{floor} {first:?} {second:?}"
            );
            assert_sound(&cache);
            acknowledged[writer as usize].store(second.unwrap_or(floor), SeqCst);
            drop(guard);
            writers[writer as usize] = Some(start(writer, random.u64(..)));
        }
        reader.kill();
        assert!(acknowledged.iter().all(|version| version.load(SeqCst) > 0));
    }
    println!("{} kills at random", effort(40) * Policy::ALL.len());
}
