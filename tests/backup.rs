//! Backups and resizes while others write.

mod common;

use std::os::unix::fs::MetadataExt;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::thread;

use common::{Scratch, assert_sound, describing, keys, refusal, seed, sized, version_of};
use ringcache::{Cache, ErrorKind, Policy, Verdict};

const MIB: u64 = 1 << 20;

/// Runs `work` while another thread calls `write` with 1, 2 and so on. `work` is given the last
/// number for which that has returned.
fn while_writing(mut write: impl FnMut(u64) + Send, work: impl FnOnce(&AtomicU64)) {
    struct Stop<'a>(&'a AtomicBool);
    impl Drop for Stop<'_> {
        fn drop(&mut self) {
            self.0.store(true, SeqCst);
        }
    }
    let (stop, done) = (AtomicBool::new(false), AtomicU64::new(0));
    thread::scope(|scope| {
        scope.spawn(|| {
            for step in (1..).take_while(|_| !stop.load(SeqCst)) {
                write(step);
                done.store(step, SeqCst);
            }
        });
        let _stop = Stop(&stop);
        work(&done);
    });
}

#[test]
fn a_backup_holds_the_state_of_one_instant() {
    const KEYS: u64 = 5000;
    for (policy, read_only) in [(Policy::Lru, false), (Policy::None, false), (Policy::Lfu, true)] {
        let scratch = Scratch::in_memory();
        let cache = scratch.create(sized(4 * MIB, 10_000, policy));
        let write = |step: u64| {
            cache.put((step % KEYS).to_le_bytes(), describing(step % KEYS, step, 400)).unwrap()
        };
        (0..KEYS).for_each(write);
        let handle = Cache::options().read_only(read_only).open(cache.path().unwrap()).unwrap();
        while_writing(
            |step| write(KEYS - 1 + step),
            |done| {
                for _ in 0..10 {
                    let (path, before) = (scratch.path.with_extension("copy"), done.load(SeqCst));
                    while let Err(error) = handle.backup(&path) {
                        assert!(read_only && matches!(error.kind(), ErrorKind::Gone), "{error}");
                    }
                    let copy = Cache::open(&path).unwrap();
                    let version =
                        |key: u64| version_of(key, &copy.get(key.to_le_bytes()).unwrap().unwrap());
                    let mut versions = Vec::from_iter((0..KEYS).map(version));
                    versions.sort_unstable();
                    assert!(
                        versions[0] >= before
                            && versions[KEYS as usize - 1] == versions[0] + KEYS - 1
                    );
                    assert_sound(&copy);
                    std::fs::remove_file(path).unwrap();
                }
            },
        );
    }
}

/// Removing a key that has been evicted writes no record, so the copier must notice the eviction.
#[test]
fn a_key_that_was_evicted_and_removed_meanwhile_does_not_come_back_in_a_resize() {
    for policy in [Policy::Fifo, Policy::Lru, Policy::Lfu] {
        let (scratch, mut random) = (Scratch::in_memory(), fastrand::Rng::with_seed(seed()));
        let cache = scratch.create(sized(2 * MIB, 100_000, policy));
        let mut absent = Vec::new();
        let write = |step: u64| {
            cache.put(step.to_le_bytes(), [0; 200]).unwrap();
            cache.get(random.u64(..step).to_le_bytes()).unwrap();
            let old = step.saturating_sub(random.u64(4000..10_000)).to_le_bytes();
            if !cache.contains(old).unwrap() && !cache.remove(old).unwrap() {
                absent.push(old);
            }
            if let Some(key) = random.choice(&absent[absent.len().saturating_sub(500)..]) {
                assert!(!cache.contains(key).unwrap(), "{policy}");
            }
        };
        while_writing(write, |done| {
            for capacity in [2 * MIB, MIB, 2 * MIB].repeat(4) {
                let start = done.load(SeqCst);
                common::eventually(|| done.load(SeqCst) > start + 10_000);
                cache.resize(capacity, None).unwrap();
            }
        });
        assert!(absent.len() > 1000 && !absent.iter().any(|key| cache.contains(key).unwrap()));
        assert_sound(&cache);
    }
}

#[test]
fn a_backup_has_the_shape_and_the_pending_log_of_its_cache_and_needs_no_recovery() {
    let scratch = Scratch::in_memory();
    let cache =
        scratch.create(sized(MIB, 77, Policy::Gdsf).mode(0o640).on_evict(|_| Verdict::Veto));
    ["a", "a", "b"].iter().for_each(|key| cache.append(key, "value").unwrap());
    let mut batch = cache.transaction();
    batch
        .remove("b")
        .and_then(|()| batch.put("c", ""))
        .and_then(|()| batch.commit_to_log())
        .unwrap();
    let path = scratch.path.with_extension("copy");
    cache.backup(&path).unwrap();

    let copy = Cache::open_read_only(&path).unwrap();
    let stats = copy.stats().unwrap();
    assert_eq!((stats.capacity(), stats.max_entries(), stats.policy()), (MIB, 77, Policy::Gdsf));
    assert_eq!(keys(&copy), ["a", "a", "c"]);
    assert!(copy.inspect(1).unwrap().checkpointed() && cache.needs_replay().unwrap());
    assert_eq!(path.metadata().unwrap().mode() & 0o777, 0o640);
}

#[test]
fn a_backup_replaces_no_file_and_names_the_one_that_it_cannot_make() {
    let scratch = Scratch::in_memory();
    let cache = scratch.create(sized(MIB, 100, Policy::Lru));
    cache.put("key", "value").unwrap();
    assert!(refusal(cache.backup(&scratch.path), |_| true).contains("already exists"));
    assert!(refusal(cache.backup(scratch.path.join("copy")), |_| true).contains("/copy: "));
    assert_eq!(keys(&cache), ["key"]);
}
