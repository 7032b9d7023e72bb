//! Growth, shrinking and backups, killed or overtaken at every system call.

use std::path::Path;
use std::time::Duration;

use ringcache::backing::Mode;
use ringcache::{Cache, ErrorKind, Policy, Value};

use crate::common::model::{Op, State, Workload, Write};
use crate::common::store::{Version, WordStore, in_one_thread, write};
use crate::common::trace::traced;
use crate::common::{self, Scratch, assert_sound, effort, seed, text};
use crate::files::{assert_files, at_each_system_call};
use crate::warmed;

/// It takes a longer file than a new cache has.
static LARGE: [u8; 70_000] = [7; 70_000];

fn growing(scratch: &Scratch, policy: Policy) -> Cache {
    let options = Cache::options().capacity(4096).max_capacity(1 << 30);
    let cache = scratch.create(options.policy(policy));
    cache.put("old", "1").unwrap();
    cache
}

fn capacity(cache: &Cache) -> u64 {
    cache.stats().unwrap().capacity()
}

/// Kills `change` on a cache that `prepare` has filled. Whichever handle comes first afterwards,
/// all must find one of the `outcomes`, go on in one file, and be able to grow it.
fn loses_nothing_and_splits_nothing(
    prepare: impl Fn(&Cache),
    change: impl Fn(&Cache),
    outcomes: &[&[&str]],
) {
    let (mut turn, mut capacities) = (0, Vec::new());
    let mut seen = vec![false; outcomes.len()];
    at_each_system_call(|kill| {
        turn += 1;
        let scratch = Scratch::in_memory();
        let writer = growing(&scratch, Policy::ALL[turn % Policy::ALL.len()]);
        prepare(&writer);
        let reader = Cache::open_read_only(&scratch.path).unwrap();
        kill(traced(|| warmed(&scratch), &change));

        let newcomer = Cache::open(&scratch.path).unwrap();
        // A system call has two boundaries, so each state of the directory gets both orders.
        let [first, second] =
            if turn % 2 == 0 { [&writer, &newcomer] } else { [&newcomer, &writer] };
        assert_eq!(text(&reader, "old").unwrap(), "1");
        first.put("new", "2").unwrap();
        assert!(reader.contains("new").unwrap() && second.contains("new").unwrap());
        capacities.push(capacity(first));
        second.put("newer", vec![0; capacity(second) as usize / 2]).unwrap();

        let state = State::of(&reader);
        let keys = state.0.iter().map(|item| str::from_utf8(&item.key).unwrap());
        let keys = Vec::from_iter(keys.filter(|key| !["old", "new", "newer"].contains(key)));
        assert_eq!(state.0.len(), keys.len() + 3);
        seen[outcomes.iter().position(|it| *it == keys).unwrap_or_else(|| panic!("{keys:?}"))] =
            true;
        for cache in [&writer, &newcomer] {
            assert_eq!(State::of(cache), state);
            assert_sound(cache);
        }
    });
    assert!(capacities.first() != capacities.last() && !seen.contains(&false));
}

#[test]
fn a_killed_put_that_grows_the_cache_loses_nothing_and_splits_nothing() {
    // After a sync, growth must leave alone what the mark protects.
    let preparations: [fn(&Cache); 2] = [|_| {}, |cache| cache.sync().unwrap()];
    for prepare in preparations {
        let put = |cache: &Cache| cache.put("large", LARGE).unwrap();
        loses_nothing_and_splits_nothing(prepare, put, &[&[], &["large"]]);
    }
}

#[test]
fn a_guard_that_is_killed_while_it_grows_the_cache_loses_nothing_and_splits_nothing() {
    let puts = |cache: &Cache| {
        let mut guard = cache.lock().unwrap();
        guard.put("small", "").and_then(|()| guard.put("large", LARGE)).unwrap();
    };
    loses_nothing_and_splits_nothing(|_| {}, puts, &[&[], &["small"], &["small", "large"]]);
}

#[test]
fn a_killed_transaction_that_grows_the_cache_is_all_or_nothing() {
    let commit = |cache: &Cache| {
        let mut batch = cache.transaction();
        batch.put("small", "").and_then(|()| batch.put("large", LARGE)).unwrap();
        batch.commit().unwrap();
    };
    loses_nothing_and_splits_nothing(|_| {}, commit, &[&[], &["small", "large"]]);
}

#[test]
fn a_killed_shrink_loses_nothing_and_splits_nothing() {
    let prepare = |cache: &Cache| {
        cache.put("removed", LARGE).and_then(|()| cache.remove("removed")).unwrap();
        cache.put("kept", "").unwrap();
    };
    loses_nothing_and_splits_nothing(prepare, |cache| cache.shrink().unwrap(), &[&["kept"]]);
}

#[test]
fn a_killed_write_back_put_that_grows_the_cache_loses_no_dirty_entry() {
    let store = WordStore::new(2);
    let [small, large] = [16, 70_000].map(|len| Some(Version { number: 1, len }));
    let attach = |cache| in_one_thread(Mode::WriteBack).attach(cache, store).unwrap();
    at_each_system_call(|kill| {
        store.restore(&vec![None; 2]);
        let scratch = Scratch::in_memory();
        let cache = growing(&scratch, Policy::Lru);
        write(&attach(cache.clone()), 0, small).unwrap();
        kill(traced(|| attach(warmed(&scratch)), |backed| write(backed, 1, large).unwrap()));
        let served = store.read_through(&cache);
        assert!(served == [small, None] || served == [small, large], "{served:?}");
        assert_eq!(store.drain(&cache), served);
    });
}

#[test]
fn a_killed_backup_leaves_a_whole_one_or_nothing() {
    let mut was_made = Vec::new();
    at_each_system_call(|kill| {
        let scratch = Scratch::in_memory();
        let (cache, path) = (growing(&scratch, Policy::Lru), scratch.path.with_extension("backup"));
        cache.put("large", LARGE).unwrap();
        let state = State::of(&cache);
        kill(traced(|| warmed(&scratch), |cache| cache.backup(&path).unwrap()));

        was_made.push(path.exists());
        assert_files(&scratch, 1 + usize::from(path.exists()), true);
        if !path.exists() {
            cache.backup(&path).unwrap();
        }
        assert_files(&scratch, 2, false);
        assert_eq!(State::of(&cache), state);
        cache.put("later", "").unwrap();
        let backup = Cache::open(&path).unwrap();
        assert_eq!(State::of(&backup), state);
        assert_sound(&backup);
    });
    assert!(was_made.is_sorted() && was_made.first() != was_made.last());
}

#[test]
fn a_shrink_removes_the_copy_that_a_killed_shrink_has_left() {
    at_each_system_call(|kill| {
        let scratch = Scratch::in_memory();
        let cache = growing(&scratch, Policy::Lru);
        let swell = || cache.put("large", LARGE).and_then(|()| cache.remove("large")).unwrap();
        swell();
        kill(traced(|| warmed(&scratch), |cache| cache.shrink().unwrap()));
        swell();
        cache.shrink().unwrap();
        let names = std::fs::read_dir(scratch.directory.path()).unwrap();
        assert_eq!(Vec::from_iter(names.map(|it| it.unwrap().file_name())), ["test.cache"]);
    });
}

/// Stops `copy` at each of its system calls, and meanwhile writes whatever the locks allow. Gives
/// each state that the cache has had since `copy` began, less the key "large".
fn overtake(scratch: &Scratch, seed: u64, copy: impl Fn(&Cache)) -> Vec<State> {
    let mut random = fastrand::Rng::with_seed(seed);
    let options = Cache::options().capacity(512).max_capacity(1 << 30).sparse(random.bool());
    let options = options.policy(*random.choice(Policy::ALL).unwrap());
    let cache = scratch.create(options.lock_timeout(Duration::ZERO));
    let mut workload = Workload::new(random.u64(..), random.choice([4, 30]).unwrap(), 4000);
    // The most let the writer lap the copier.
    let (most_writes, is_guarded) = (random.choice([1, 4, 40]).unwrap(), random.u8(..4) == 0);
    let mut write = |state: &State| {
        let op = workload.op();
        let result = match &op {
            Op::EvictNext => return None,
            Op::Write(Write::Put(item)) if is_guarded && item.expiry.is_none() => {
                let value = Value::new(&item.value).stamp(item.stamp);
                cache.lock().and_then(|mut guard| guard.put(&item.key, value))
            }
            _ => op.try_run(&cache, state),
        };
        match result {
            Err(error) if matches!(error.kind(), ErrorKind::Timeout { .. }) => None,
            result => result.map(|()| Some(state.after(&op))).unwrap(),
        }
    };
    let start = (0..40).fold(State::default(), |state, _| write(&state).unwrap_or(state));
    cache.put("large", [0; 200_000]).and_then(|()| cache.remove("large")).unwrap();

    // A copier that has to sync makes system calls after its first round, and so must catch up.
    if random.u8(..4) > 0 {
        cache.sync().unwrap();
    }

    let (mut child, mut history) = (traced(|| warmed(scratch), copy), vec![start]);
    // The writer gives up in the end, or a copier that has to start again might never finish.
    while child.run_to_system_call() {
        for _ in 0..if history.len() < 1000 { random.usize(..=most_writes) } else { 0 } {
            history.extend(write(history.last().unwrap()));
        }
    }
    for path in [scratch.path.clone(), scratch.copy_of(&scratch.bytes())] {
        assert_eq!(without_large(&path).by_key(), history.last().unwrap().by_key(), "{path:?}");
    }
    history
}

fn without_large(path: &Path) -> State {
    let cache = Cache::open(path).unwrap();
    assert_sound(&cache);
    State(State::of(&cache).0.into_iter().filter(|item| item.key != b"large").collect())
}

#[test]
fn what_is_written_between_the_system_calls_of_a_growth_or_a_shrink_is_kept() {
    let mut random = fastrand::Rng::with_seed(seed());
    let grow = |cache: &Cache| cache.put("large", vec![0; capacity(cache) as usize / 2]).unwrap();
    for _ in 0..effort(8) {
        overtake(&Scratch::in_memory(), random.u64(..), grow);
        overtake(&Scratch::in_memory(), random.u64(..), |cache| cache.shrink().unwrap());
    }
}

#[test]
fn a_backup_that_is_overtaken_between_its_system_calls_holds_the_state_of_one_instant() {
    let mut random = fastrand::Rng::with_seed(seed());
    for _ in 0..effort(8) {
        let scratch = Scratch::in_memory();
        let path = scratch.path.with_extension("backup");
        let history = overtake(&scratch, random.u64(..), |cache| cache.backup(&path).unwrap());
        let backup = without_large(&path);
        assert!(history.iter().any(|state| state.by_key() == backup.by_key()), "{backup:?}");
    }
}

#[test]
fn a_backup_that_is_overtaken_by_growth_of_the_ring_and_the_index_holds_the_state_of_one_instant() {
    let sizes = |cache: &Cache| cache.stats().map(|it| (it.capacity(), it.index_slots())).unwrap();
    let mut overtaken = 0;
    for boundaries in 0.. {
        let scratch = Scratch::in_memory();
        let path = scratch.path.with_extension("backup");
        let cache = growing(&scratch, Policy::ALL[boundaries % Policy::ALL.len()]);
        let cache = cache.with_lock_timeout(Duration::ZERO);
        let mut child = traced(|| warmed(&scratch), |cache| cache.backup(&path).unwrap());
        if !(0..boundaries).all(|_| child.run_to_system_call()) {
            break;
        }
        let (before, mut keys) = (sizes(&cache), vec!["old".to_owned()]);
        if cache.try_lock().unwrap().is_some() {
            keys.extend((0..120).map(|number| number.to_string()));
            keys[1..].iter().for_each(|key| cache.put(key, key.repeat(600)).unwrap());
            assert!(sizes(&cache).0 > 2 * 65_536 && sizes(&cache).1 > before.1);
            overtaken += usize::from(!path.exists());
        }
        while child.run_to_system_call() {}

        // The backup stood still during the puts, so its instant is before all of them or after.
        let backup = Cache::open(&path).unwrap();
        let is_later = State::of(&backup).by_key() == State::of(&cache).by_key();
        assert!(is_later || common::keys(&backup) == ["old"], "{:?}", State::of(&backup));
        assert_eq!(cache.len().unwrap(), keys.len() as u64);
        assert_sound(&backup);
    }
    assert!(overtaken > 10);
}
