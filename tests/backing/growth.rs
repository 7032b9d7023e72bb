//! Loaders and calls to the store, while the cache grows or moves to another file.

use std::io;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::thread;
use std::time::Duration;

use ringcache::backing::{Backed, Mode, Store};
use ringcache::{Cache, ErrorKind, Policy};

use crate::common::process::{idle, shared_words, spawn};
use crate::common::{
    Scratch, assert_sound, describing, effort, eventually, seed, text, version_of,
};
use crate::{AfterWrite, Watched};

fn growing(scratch: &Scratch, policy: Policy) -> Cache {
    scratch.create(Cache::options().capacity(512).max_capacity(1 << 30).policy(policy))
}

fn open(scratch: &Scratch) -> Cache {
    Cache::open(&scratch.path).unwrap()
}

/// Makes the ring and the index grow, with more than the present ones can take.
fn outgrow(cache: &Cache) {
    let (before, mut batch) = (cache.stats().unwrap(), cache.transaction());
    let keys = || (0..before.index_slots()).map(|key| format!("filler {key}"));
    keys().for_each(|key| batch.put(key, "").unwrap());
    batch.put("large", vec![7; before.capacity() as usize]).and_then(|()| batch.commit()).unwrap();
    let after = cache.stats().unwrap();
    assert!(after.capacity() > before.capacity() && after.index_slots() > before.index_slots());
    keys().for_each(|key| assert!(cache.remove(key).unwrap()));
}

/// Gives a rival the time to do what it must not. A rival that is late only weakens the test.
fn linger() {
    thread::sleep(Duration::from_millis(30));
}

/// A store that forked children share. It counts each write that overlaps another for its key, or
/// that is older than the one before.
#[derive(Clone, Copy)]
struct Strict {
    versions: &'static [AtomicU64],
    writing: &'static [AtomicU64],
    overlaps: &'static AtomicU64,
    reversals: &'static AtomicU64,
}

impl Strict {
    fn new(keys: usize) -> Self {
        let [overlaps, reversals] = [(); 2].map(|()| &shared_words(1)[0]);
        Self { versions: shared_words(keys), writing: shared_words(keys), overlaps, reversals }
    }

    fn value(key: u8, version: u64) -> Vec<u8> {
        describing(key.into(), version, (version * 997 % 1500) as usize)
    }
}

impl Store for Strict {
    fn fetch(&self, key: &[u8]) -> io::Result<Option<Vec<u8>>> {
        let version = self.versions[usize::from(key[0])].load(SeqCst);
        // What was fetched has time to go stale.
        thread::sleep(Duration::from_micros(100));
        Ok(Some(Self::value(key[0], version)))
    }

    fn store(&self, key: &[u8], value: &[u8]) -> io::Result<()> {
        let (index, version) = (usize::from(key[0]), version_of(key[0].into(), value));
        self.overlaps.fetch_add(self.writing[index].swap(1, SeqCst), SeqCst);
        thread::sleep(Duration::from_micros(100));
        let older = self.versions[index].swap(version, SeqCst);
        self.reversals.fetch_add(u64::from(version < older), SeqCst);
        self.writing[index].store(0, SeqCst);
        Ok(())
    }

    fn delete(&self, _: &[u8]) -> io::Result<()> {
        Err(io::ErrorKind::Unsupported.into())
    }

    fn sync(&self) -> io::Result<()> {
        Ok(())
    }
}

/// Four processes write through `modes` and read, while this one keeps growing and shrinking the file.
fn keeps_each_key_in_order(modes: &[Mode]) {
    const KEYS: u8 = 6;
    let mut random = fastrand::Rng::with_seed(seed());
    let scratch = Scratch::in_memory();
    let cache = growing(&scratch, *random.choice(Policy::ALL).unwrap());
    let store = Strict::new(KEYS.into());
    let (acknowledged, turns) = (shared_words(KEYS.into()), shared_words(KEYS.into()));
    let [stop, writes] = shared_words(2) else { unreachable!() };

    let work = |seed: u64| {
        let attach = |&mode| Backed::options(mode).attach(open(&scratch), store).unwrap();
        let handles = Vec::from_iter(modes.iter().map(attach));
        let mut random = fastrand::Rng::with_seed(seed);
        while stop.load(SeqCst) == 0 {
            let (key, backed) = (random.u8(..KEYS), random.choice(&handles).unwrap());
            let (newest, turn) = (&acknowledged[usize::from(key)], &turns[usize::from(key)]);
            match random.u8(..10) {
                0 => backed.write_back().unwrap(),
                // A dirty key is refused, and any other must be fetched again.
                1 => {
                    let error = backed.cache().remove([key]).err();
                    assert!(error.is_none_or(|it| matches!(it.kind(), ErrorKind::Dirty)));
                }
                2..5 => {
                    let least = newest.load(SeqCst);
                    let found = version_of(key.into(), &backed.get([key]).unwrap().unwrap());
                    assert!(found >= least, "key {key} went back from {least} to {found}");
                }
                // Writers take turns at a key, so that its versions have one order.
                _ if turn.swap(1, SeqCst) == 0 => {
                    let version = newest.load(SeqCst) + 1;
                    backed.put([key], Strict::value(key, version)).unwrap();
                    newest.store(version, SeqCst);
                    turn.store(0, SeqCst);
                    writes.fetch_add(1, SeqCst);
                }
                _ => {}
            }
        }
    };
    let mut workers = [(); 4].map(|()| random.u64(..)).map(|seed| spawn(|| work(seed)));
    for _ in 0..effort(40) {
        let before = writes.load(SeqCst);
        (0..random.u8(1..3)).for_each(|_| outgrow(&cache));
        cache.remove("large").and_then(|_| cache.shrink()).unwrap();
        eventually(|| {
            workers.iter_mut().for_each(|worker| worker.assert_running());
            writes.load(SeqCst) > before + 5
        });
    }
    stop.store(1, SeqCst);
    workers.into_iter().for_each(|worker| worker.join());

    Backed::options(Mode::WriteBack).attach(cache.clone(), store).unwrap().drain().unwrap();
    let loaded = |words: &[AtomicU64]| Vec::from_iter(words.iter().map(|it| it.load(SeqCst)));
    assert_eq!(store.overlaps.load(SeqCst), 0, "writes of one key overlapped");
    assert_eq!(store.reversals.load(SeqCst), 0, "the store got an older value after a newer");
    assert_eq!(loaded(store.versions), loaded(acknowledged));
    assert_sound(&cache);
}

#[test]
fn write_back_keeps_each_key_in_order_through_growth_and_shrinking() {
    keeps_each_key_in_order(&[Mode::WriteBack]);
}

#[test]
fn write_through_keeps_each_key_in_order_through_growth_and_shrinking() {
    keeps_each_key_in_order(&[Mode::WriteThrough]);
}

#[test]
fn both_together_keep_each_key_in_order_through_growth_and_shrinking() {
    keeps_each_key_in_order(&[Mode::WriteBack, Mode::WriteThrough]);
}

#[test]
fn a_call_to_the_store_that_began_before_growth_holds_up_one_after_it() {
    for modes in [Mode::WriteBack, Mode::WriteThrough]
        .into_iter()
        .flat_map(|first| [[first, Mode::WriteBack], [first, Mode::WriteThrough]])
    {
        let (scratch, store) = (Scratch::in_memory(), Watched::new());
        let cache = growing(&scratch, Policy::Lru);
        let write = |mode, value: &str| {
            let backed = Backed::options(mode).attach(open(&scratch), store.clone()).unwrap();
            backed.put("key", value).and_then(|()| backed.write_back()).unwrap();
        };
        let gate = store.gate.write().unwrap();
        thread::scope(|scope| {
            scope.spawn(|| write(modes[0], "older"));
            eventually(|| store.calls.load(SeqCst) == 1);
            (0..2).for_each(|_| outgrow(&cache));
            scope.spawn(|| write(modes[1], "newer"));
            linger();
            let calls = store.calls.load(SeqCst);
            drop(gate);
            assert_eq!(calls, 1, "{modes:?}");
        });
        assert_eq!(store.durable("key").unwrap(), b"newer", "{modes:?}");
        assert!(text(&cache, "key").is_none_or(|it| it == "newer"), "{modes:?}");
        assert_eq!(cache.stats().unwrap().dirty_entries(), 0);
    }
}

#[test]
fn a_write_back_marks_clean_what_it_sent_and_no_more_though_the_cache_grew_meanwhile() {
    let (scratch, store) = (Scratch::in_memory(), Watched::new());
    let cache = growing(&scratch, Policy::Lru);
    let options = Backed::options(Mode::WriteBack);
    let other = options.attach(open(&scratch), store.clone()).unwrap();
    ["rewritten", "sent"].iter().for_each(|key| other.put(key, "1").unwrap());
    let has_grown = AtomicBool::new(false);
    let meddling = AfterWrite(store.clone(), move || {
        if !has_grown.swap(true, SeqCst) {
            outgrow(other.cache());
            other.put("rewritten", "2").unwrap();
            outgrow(other.cache());
        }
        Ok(())
    });
    options.attach(cache, meddling).unwrap().drain().unwrap();
    assert_eq!(store.durable("rewritten").unwrap(), b"2");
    assert_eq!(store.calls.load(SeqCst), 3);
}

#[test]
fn a_loader_stays_the_only_one_while_another_handle_grows_the_cache() {
    let scratch = Scratch::in_memory();
    let cache = growing(&scratch, Policy::Lru);
    let [is_loading, may_finish] = shared_words(2) else { unreachable!() };
    let loader = spawn(|| {
        let load = || {
            is_loading.store(1, SeqCst);
            eventually(|| may_finish.load(SeqCst) == 1);
            "first"
        };
        assert_eq!(open(&scratch).get_or_insert_with("key", load).unwrap(), b"first");
    });
    eventually(|| is_loading.load(SeqCst) == 1);
    // One rival begins to wait at each size.
    let rivals = [(); 3].map(|()| {
        outgrow(&cache);
        let rival = spawn(|| {
            assert_eq!(open(&scratch).get_or_insert_with("key", || "second").unwrap(), b"first");
        });
        linger();
        rival
    });
    may_finish.store(1, SeqCst);
    rivals.into_iter().chain([loader]).for_each(|child| child.join());
    assert_eq!(text(&cache, "key").unwrap(), "first");
}

#[test]
fn another_loader_takes_over_from_one_that_died_before_growth() {
    let scratch = Scratch::in_memory();
    let (cache, is_loading) = (growing(&scratch, Policy::Lru), &shared_words(1)[0]);
    let loader = spawn(|| {
        let load = || -> &str {
            is_loading.store(1, SeqCst);
            idle()
        };
        open(&scratch).get_or_insert_with("key", load).unwrap();
    });
    eventually(|| is_loading.load(SeqCst) == 1);
    outgrow(&cache);
    loader.kill();
    assert_eq!(cache.get_or_insert_with("key", || "second").unwrap(), b"second");
    assert_eq!(text(&cache, "key").unwrap(), "second");
}

#[test]
fn a_write_before_or_after_growth_cancels_a_load() {
    for writes_first in [false, true] {
        let scratch = Scratch::in_memory();
        let (cache, other) = (growing(&scratch, Policy::Lru), open(&scratch));
        let load = || {
            for is_write in [writes_first, !writes_first] {
                if is_write { assert!(!other.remove("key").unwrap()) } else { outgrow(&other) }
            }
            "stale"
        };
        assert_eq!(cache.get_or_insert_with("key", load).unwrap(), b"stale");
        assert_eq!(text(&cache, "key"), None);
    }
}

#[test]
fn a_write_through_does_not_wait_for_a_loader_that_grows_the_cache_but_cancels_it() {
    let (scratch, store) = (Scratch::in_memory(), Watched::new());
    let cache = growing(&scratch, Policy::Lru);
    let through = Backed::options(Mode::WriteThrough);
    let through = through.attach(open(&scratch), store.clone()).unwrap();
    thread::scope(|scope| {
        let load = || {
            scope.spawn(|| through.put("key", "written").unwrap());
            for _ in 0..2 {
                linger();
                outgrow(&cache);
            }
            eventually(|| text(&cache, "key").is_some());
            vec![1; 4 << 20]
        };
        assert_eq!(cache.get_or_insert_with("key", load).unwrap().len(), 4 << 20);
    });
    assert_eq!(store.durable("key").unwrap(), b"written");
    assert_eq!(text(&cache, "key").unwrap(), "written");
}

/// Holds `replace` between its copy and its last stretch, by a call to the store, until `meanwhile`
/// calls its argument. That call then returns once the file has been replaced.
fn during_a_replacement(
    cache: &Cache,
    replace: impl FnOnce() + Send,
    meanwhile: impl FnOnce(&mut dyn FnMut()),
) {
    let store = Watched::new();
    let through = Backed::options(Mode::WriteThrough).attach(cache.clone(), store.clone()).unwrap();
    thread::scope(|scope| {
        let gate = store.gate.write().unwrap();
        scope.spawn(|| through.put("held", vec![0; 300_000]).unwrap());
        eventually(|| store.calls.load(SeqCst) == 1);
        let mut held = Some((gate, scope.spawn(replace)));
        (0..5).for_each(|_| linger());
        meanwhile(&mut || {
            if let Some((gate, replacement)) = held.take() {
                drop(gate);
                replacement.join().unwrap();
            }
        });
    });
}

#[test]
fn remove_where_removes_an_entry_that_a_resize_has_carried_over() {
    let scratch = Scratch::in_memory();
    let cache = scratch.create(Cache::options().capacity(2 << 20));
    cache.put("key", "old").unwrap();
    during_a_replacement(
        &cache,
        || cache.resize(3 << 19, None).unwrap(),
        |finish| {
            cache.put("key", "new").unwrap();
            let chosen = cache.remove_where(|entry| {
                finish();
                entry.key() == b"key"
            });
            assert_eq!((chosen.unwrap(), text(&cache, "key")), (1, None));
        },
    );
}

#[test]
fn overwrites_during_a_resize_to_a_smaller_file_evict_nothing_that_fits() {
    let scratch = Scratch::in_memory();
    let cache = scratch.create(Cache::options().capacity(16 << 20));
    let put = |key: u32| cache.put(key.to_le_bytes(), [0; 1000]).unwrap();
    (0..2400).for_each(put);
    during_a_replacement(
        &cache,
        || cache.resize(4 << 20, None).unwrap(),
        |finish| {
            (100..2400).for_each(put);
            finish();
        },
    );
    assert_eq!(cache.len().unwrap(), 2401);
}
