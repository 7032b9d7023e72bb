//! Guards, deadlines, forks and deaths.

mod common;

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, OnceLock};
use std::thread;
use std::time::Duration;

use common::process::{Child, exit_with, idle, shared_words, spawn};
use common::{Scratch, assert_sound, eventually, keys, refusal, sized, text, volatile};
use nix::sys::signal::Signal;
use ringcache::{Cache, ErrorKind, Options, Policy, Verdict};

fn small() -> Options {
    sized(65_536, 100, Policy::Lru)
}

fn is_deadlock(kind: &ErrorKind) -> bool {
    matches!(kind, ErrorKind::Deadlock)
}

/// Whether another process could take the exclusive and the shared lock.
#[track_caller]
fn assert_available(cache: &Cache, expected: (bool, bool)) {
    spawn(|| {
        let exclusive = cache.try_lock().unwrap().is_some();
        assert_eq!((exclusive, cache.try_lock_shared().unwrap().is_some()), expected);
        assert_eq!(
            cache.with_lock_timeout(Duration::from_millis(10)).put("probe", "1").is_ok(),
            exclusive
        );
        cache.get("probe").unwrap();
    })
    .join();
}

#[test]
fn guards_exclude_what_they_should_until_dropped() {
    let cache = volatile(small());
    let exclusive = cache.lock().unwrap();
    assert_available(&cache, (false, false));
    drop(exclusive);
    let (first, second) = (cache.lock_shared().unwrap(), cache.lock_shared().unwrap());
    drop(first);
    assert_available(&cache, (false, true));
    drop(second);
    assert_available(&cache, (true, true));
}

#[test]
fn read_modify_write_transactions_under_the_guard_keep_their_invariant() {
    let cache = volatile(small());
    let number =
        |value: Option<&[u8]>| value.map_or(0, |it| i64::from_le_bytes(it.try_into().unwrap()));
    let transfer = || {
        for _ in 0..500 {
            let (mut guard, mut batch) = (cache.lock().unwrap(), cache.transaction());
            batch.put("from", (number(guard.get("from").unwrap()) - 1).to_le_bytes()).unwrap();
            batch.put("to", (number(guard.get("to").unwrap()) + 1).to_le_bytes()).unwrap();
            guard.commit(batch).unwrap();
            drop(guard);
            let view = cache.lock_shared().unwrap();
            assert_eq!(number(view.get("from").unwrap()), -number(view.get("to").unwrap()));
        }
    };
    [spawn(transfer), spawn(transfer), spawn(transfer)].into_iter().for_each(|child| child.join());
    assert_eq!(number(cache.get("to").unwrap().as_deref()), 1500);
}

#[test]
fn a_thread_that_would_wait_for_itself_gets_an_error() {
    let scratch = Scratch::in_memory();
    let cache = scratch.create(small().lock_timeout(None));
    let other = small().lock_timeout(None).open(&scratch.path).unwrap();
    let exclusive = cache.lock().unwrap();
    refusal(cache.put("key", "value"), is_deadlock);
    refusal(other.lock_shared(), is_deadlock);
    drop(exclusive);
    let shared = cache.lock_shared().unwrap();
    refusal(other.put("key", "value"), is_deadlock);
    refusal(cache.lock(), is_deadlock);
    refusal(cache.get_or_insert_with("key", || "value"), is_deadlock);
    drop(shared);
    other.put("key", "value").unwrap();
}

#[test]
fn busy_guards_of_either_kind_starve_no_writer() {
    let cache = volatile(small());
    let pause = || thread::sleep(Duration::from_millis(2));
    let share = || loop {
        let _guard = cache.lock_shared().unwrap();
        pause();
    };
    let hog = || loop {
        let _guard = cache.lock().unwrap();
        pause();
    };
    for rivals in [vec![spawn(share), spawn(share), spawn(share)], vec![spawn(hog)]] {
        for _ in 0..20 {
            pause();
            cache.put("key", "value").unwrap();
        }
        rivals.into_iter().for_each(|rival| rival.kill());
    }
}

#[test]
fn waiters_go_on_if_the_one_that_watches_the_lock_for_them_is_killed_or_stopped() {
    const WATCH: usize = 8624;
    for signal in [Signal::SIGKILL, Signal::SIGSTOP] {
        let scratch = Scratch::in_memory();
        let (cache, started) = (scratch.create(small()), &shared_words(1)[0]);
        let guard = cache.lock().unwrap();
        let mut watcher = spawn(|| cache.put("watcher", "").unwrap());
        eventually(|| std::fs::read(&scratch.path).unwrap()[WATCH..][..8] != [0; 8]);
        let others = Vec::from_iter((0..30).map(|number: u8| {
            spawn(|| {
                started.fetch_add(1, SeqCst);
                cache.put([number], "").unwrap();
            })
        }));
        eventually(|| started.load(SeqCst) == 30);
        watcher.signal(signal);
        watcher.wait();
        drop(guard);
        others.into_iter().for_each(Child::join);
        assert_eq!(cache.len().unwrap(), 30);
    }
}

#[test]
fn hundreds_of_busy_writers_all_get_their_turn_and_lose_no_count() {
    const WRITERS: u64 = 300;
    let (cache, [served, counted]) = (volatile(small()), shared_words(2)) else { unreachable!() };
    let guard = cache.lock().unwrap();
    let write = || {
        let mut count = 0;
        // None stops until the last has been served.
        while served.load(SeqCst) < WRITERS {
            cache.increment("count", 1).unwrap();
            count += 1;
            served.fetch_add((count == 1).into(), SeqCst);
        }
        counted.fetch_add(count, SeqCst);
    };
    let writers = Vec::from_iter((0..WRITERS).map(|_| spawn(write)));
    drop(guard);
    writers.into_iter().for_each(Child::join);
    assert_eq!(text(&cache, "count"), Some(counted.load(SeqCst).to_string()));
}

#[test]
fn a_second_shared_guard_neither_waits_for_nor_starves_a_writer_that_waits_for_the_first() {
    let cache = volatile(small());
    let first = cache.lock_shared().unwrap();
    let writer = spawn(|| cache.put("key", "value").unwrap());
    eventually(|| cache.inspect(1).unwrap().lock_holder().is_some());
    refusal(cache.lock_shared(), is_deadlock);
    drop(first);
    writer.join();
}

#[test]
fn a_killed_parent_frees_the_lock_though_its_child_idles_on() {
    for exclusive in [true, false] {
        let cache = volatile(small());
        let [grandchild] = shared_words(1) else { unreachable!() };
        let parent = spawn(|| {
            let _guards = (
                exclusive.then(|| cache.lock().unwrap()),
                (!exclusive).then(|| cache.lock_shared().unwrap()),
            );
            let _child = spawn(|| {
                grandchild.store(std::process::id().into(), SeqCst);
                idle()
            });
            idle()
        });
        eventually(|| grandchild.load(SeqCst) != 0);
        parent.kill();
        let written = cache.put("key", "value");
        let grandchild = nix::unistd::Pid::from_raw(grandchild.load(SeqCst) as i32);
        nix::sys::signal::kill(grandchild, Signal::SIGKILL).unwrap();
        written.unwrap();
        assert_eq!(cache.stats().unwrap().recoveries(), u64::from(exclusive));
    }
}

#[test]
fn a_child_that_drops_an_inherited_guard_or_transaction_releases_nothing() {
    let cache = volatile(small());
    let (mut guard, mut batch) = (cache.lock().unwrap(), cache.transaction());
    batch.put("staged", vec![1; 100]).unwrap();
    // SAFETY: as in `spawn`. Here both sides need the guard, which a closure would take.
    match unsafe { nix::unistd::fork() }.unwrap() {
        nix::unistd::ForkResult::Child => exit_with(|| {
            refusal(guard.put("child", "1"), |kind| matches!(kind, ErrorKind::InheritedGuard));
            refusal(guard.get("child"), |kind| matches!(kind, ErrorKind::InheritedGuard));
            drop((guard, batch));
        }),
        nix::unistd::ForkResult::Parent { child } => {
            assert_eq!(
                nix::sys::wait::waitpid(child, None).unwrap(),
                nix::sys::wait::WaitStatus::Exited(child, 0)
            );
        }
    }
    assert_available(&cache, (false, false));
    guard.commit(batch).unwrap();
    assert_eq!(keys(&cache), ["staged"]);
    drop(guard);

    let mut shared = Some(cache.lock_shared().unwrap());
    spawn(|| drop(shared.take())).join();
    assert_available(&cache, (false, true));
}

#[test]
fn opening_and_closing_the_file_in_another_thread_releases_nothing() {
    let scratch = Scratch::in_memory();
    let cache = scratch.create(small());
    let _guard = cache.lock().unwrap();
    thread::scope(|scope| {
        scope.spawn(|| {
            drop(std::fs::File::open(&scratch.path).unwrap());
            assert!(Cache::open(&scratch.path).unwrap().try_lock().unwrap().is_none());
        });
    });
    assert_available(&cache, (false, false));
}

#[test]
fn a_hook_may_read_but_not_write() {
    let handle = Arc::new(OnceLock::<Cache>::new());
    let inner = handle.clone();
    let cache = volatile(sized(4096, 1, Policy::Fifo).on_evict(move |eviction| {
        let cache = inner.get().unwrap();
        assert_eq!(cache.get(eviction.entry().key()).unwrap().unwrap(), eviction.entry().value());
        refusal(cache.put("from the hook", "1"), is_deadlock);
        Verdict::Evict
    }));
    handle.set(cache.clone()).unwrap();
    cache.put("a", "1").unwrap();
    cache.put("b", "2").unwrap();
    assert_eq!(keys(&cache), ["b"]);
}

#[test]
fn a_panic_in_a_hook_releases_the_lock_and_loses_nothing() {
    let cache = volatile(sized(4096, 1, Policy::Fifo).on_evict(|_| panic!("in the hook")));
    cache.put("a", "1").unwrap();
    assert!(catch_unwind(AssertUnwindSafe(|| cache.put("b", "2"))).is_err());
    assert_eq!(text(&cache, "a").unwrap(), "1");
    cache.put("a", "3").unwrap();
    assert_sound(&cache);
}

#[test]
fn a_guard_commits_the_transactions_of_its_own_file_and_no_others() {
    let (scratch, other) = (Scratch::in_memory(), common::volatile(Cache::options()));
    let cache = scratch.create(Cache::options().capacity(65_536));
    let staged_on = |cache: &Cache| {
        let mut transaction = cache.transaction();
        transaction.put("key", "value").map(|()| transaction).unwrap()
    };
    let (own, mut guard) = (staged_on(&Cache::open(&scratch.path).unwrap()), cache.lock().unwrap());
    refusal(guard.commit(staged_on(&other)), |kind| matches!(kind, ErrorKind::InvalidInput(_)));
    assert!(!cache.contains("key").unwrap() && !other.contains("key").unwrap());
    guard.commit(own).unwrap();
    assert!(cache.contains("key").unwrap());
}
