//! Programs that close descriptors which are not theirs.

use std::fs::{self, File};
use std::os::fd::AsRawFd;
use std::sync::Barrier;
use std::sync::atomic::Ordering::SeqCst;
use std::thread;

use nix::fcntl::{FcntlArg, fcntl};
use nix::libc;
use ringcache::Cache;
use ringcache::backing::{Backed, DirectoryStore, Mode};

use crate::common::process::{exit_with, spawn};
use crate::common::{Scratch, assert_sound, eventually, text};
use crate::{assert_guard_holds, small, use_fully, wait_a_second};

static LEDGER: [u8; 200_000] = [b'.'; 200_000];

fn close(numbers: std::ops::Range<i32>) {
    for number in numbers {
        // SAFETY: only in a child, which never drops the descriptors of its parent.
        unsafe { libc::close(number) };
    }
}

fn open_numbers() -> Vec<i32> {
    // SAFETY: this only asks whether the number is in use.
    (0..1024).filter(|&number| unsafe { libc::fcntl(number, libc::F_GETFD) } != -1).collect()
}

/// Closes all but the streams, as a daemon does, and gives each number to one other file.
fn give_away_descriptors(scratch: &Scratch) -> Vec<File> {
    let (path, count) = (scratch.path.with_extension("ledger"), open_numbers().pop().unwrap());
    close(3..1024);
    fs::write(&path, LEDGER).unwrap();
    (3..=count).map(|_| File::options().read(true).write(true).open(&path).unwrap()).collect()
}

fn assert_untouched(scratch: &Scratch, ledgers: &[File]) {
    let path = scratch.path.with_extension("ledger");
    let numbers = open_numbers();
    assert!(ledgers.iter().all(|it| numbers.contains(&it.as_raw_fd())), "one was closed");
    // SAFETY: all zeros are a valid `flock`, and cover the whole file.
    let mut lock = libc::flock { l_type: libc::F_WRLCK as i16, ..unsafe { std::mem::zeroed() } };
    fcntl(File::open(&path).unwrap(), FcntlArg::F_OFD_GETLK(&mut lock)).unwrap();
    assert_eq!(lock.l_type, libc::F_UNLCK as i16);
    assert!(fs::read(path).unwrap() == LEDGER);
}

#[test]
fn no_file_of_the_library_takes_the_number_of_a_closed_stream() {
    let scratch = Scratch::new();
    spawn(|| {
        close(0..3);
        let assert_closed = || assert!(open_numbers().iter().all(|&number| number > 2));
        let cache = scratch.create(Cache::options().max_capacity(64 << 20));
        let volatile = small().create_volatile(&scratch.directory).unwrap();
        let reader = Cache::open_read_only(&scratch.path).unwrap();
        let mut large = cache.transaction();
        large.put("large", vec![1; 5 << 20]).unwrap();
        let guard = volatile.lock_shared().unwrap();
        cache.get_or_insert_with("key", || (assert_closed(), "value").1).unwrap();
        large.commit().unwrap();
        let store = DirectoryStore::open(scratch.directory.path().join("store")).unwrap();
        let backed = Backed::options(Mode::WriteThrough).attach(cache.clone(), store).unwrap();
        backed.put("a", "b").unwrap();
        spawn(assert_closed).join();
        assert_closed();
        drop((reader, guard));
    })
    .join();
}

#[test]
fn a_daemon_that_closes_all_descriptors_goes_on_and_leaves_their_new_files_alone() {
    let scratch = Scratch::new();
    let cache = scratch.create(small());
    use_fully(&cache);
    spawn(|| {
        let ledgers = give_away_descriptors(&scratch);
        use_fully(&cache);
        cache.resize(2 << 20, None).and_then(|()| cache.repair()).unwrap();
        cache.put("from", "the daemon").unwrap();
        assert_untouched(&scratch, &ledgers);
    })
    .join();
    assert_eq!(text(&cache, "from").unwrap(), "the daemon");
    assert_sound(&cache);
}

#[test]
fn the_locks_of_such_a_daemon_hold_whether_or_not_it_has_written_since_its_fork() {
    let scratch = Scratch::new();
    let cache = scratch.create(small());
    assert_guard_holds(&cache, || close(3..1024));
    assert_guard_holds(&cache, || (use_fully(&cache), close(3..1024)).0);
}

#[test]
fn dropping_a_handle_closes_no_number_that_has_gone_to_another_file() {
    let scratch = Scratch::new();
    spawn(|| {
        let cache = scratch.create(small());
        use_fully(&cache);
        let ledgers = give_away_descriptors(&scratch);
        spawn(|| assert_untouched(&scratch, &ledgers)).join();
        drop(cache);
        assert_untouched(&scratch, &ledgers);
    })
    .join();
}

#[test]
fn nor_one_that_has_gone_to_another_handle_of_the_same_file() {
    let scratch = Scratch::new();
    spawn(|| {
        close(3..1024);
        let old = scratch.create(small());
        use_fully(&old);
        close(3..1024);
        let (new, numbers) = (Cache::open(&scratch.path).unwrap(), open_numbers());
        let guard = new.lock().unwrap();
        drop(old);
        assert_eq!(open_numbers(), numbers);
        spawn(|| assert!(new.try_lock().unwrap().is_none())).join();
        drop(guard);
    })
    .join();
}

#[test]
fn a_cache_that_cannot_be_opened_again_says_so_and_still_reads() {
    let scratch = Scratch::new();
    let cache = small().create_volatile(&scratch.directory).unwrap();
    cache.put("key", "value").unwrap();
    spawn(|| {
        let ledgers = give_away_descriptors(&scratch);
        wait_a_second();
        let message = cache.put("key", "other").unwrap_err().to_string();
        assert!(message.contains("open the cache after closing descriptors"), "{message}");
        assert_eq!(text(&cache, "key").unwrap(), "value");
        assert_untouched(&scratch, &ledgers);
    })
    .join();
}

#[test]
fn a_hundred_running_loaders_take_one_descriptor_between_them() {
    let scratch = Scratch::new();
    spawn(|| {
        let (cache, barrier) = (&scratch.create(small()), &Barrier::new(101));
        let before = open_numbers().len();
        thread::scope(|scope| {
            let load = || (barrier.wait(), barrier.wait(), "value").2;
            for key in 0..100u8 {
                scope.spawn(move || cache.get_or_insert_with([key], load).unwrap());
            }
            barrier.wait();
            let during = open_numbers().len();
            barrier.wait();
            assert!(during <= before + 1, "{before} became {during}");
        });
    })
    .join();
}

#[test]
fn a_cache_works_after_the_main_thread_has_exited() {
    let scratch = Scratch::new();
    spawn(|| {
        let path = scratch.path.clone();
        thread::spawn(move || {
            exit_with(|| {
                eventually(|| fs::read_to_string("/proc/self/stat").unwrap().contains(") Z "));
                let cache = small().create(&path).unwrap();
                use_fully(&cache);
                cache.resize(2 << 20, None).and_then(|()| cache.repair()).unwrap();
            })
        });
        // SAFETY: it ends this thread alone, from which the other borrows nothing.
        unsafe { libc::syscall(libc::SYS_exit, 0) };
    })
    .join();
    assert_eq!(Cache::open(&scratch.path).unwrap().stats().unwrap().capacity(), 2 << 20);
}

#[test]
#[cfg(not(portable))]
fn a_writer_does_not_look_dead_between_the_closing_and_its_next_look() {
    const FIRST_OWNER_BYTE: i64 = (1 << 60) + 1;
    let scratch = Scratch::in_memory();
    spawn(|| {
        let cache = scratch.create(small());
        cache.put("key", "value").unwrap();
        close(3..1024);
        let is_alive = || {
            // SAFETY: all zeros are a valid `flock`, and reach to the last byte.
            let mut lock: libc::flock = unsafe { std::mem::zeroed() };
            (lock.l_type, lock.l_start) = (libc::F_WRLCK as i16, FIRST_OWNER_BYTE);
            fcntl(File::open(&scratch.path).unwrap(), FcntlArg::F_OFD_GETLK(&mut lock)).unwrap();
            lock.l_type != libc::F_UNLCK as i16
        };
        assert!(is_alive());
        // Another handle notices first.
        let other = Cache::open(&scratch.path).unwrap();
        assert!(is_alive());
        drop((cache, other));
        assert!(!is_alive());
    })
    .join();
}

#[test]
fn a_daemon_that_only_reads_follows_a_deletion() {
    let scratch = Scratch::new();
    let cache = scratch.create(small().mode(0o640));
    cache.put("key", "value").unwrap();
    spawn(|| {
        close(3..1024);
        fs::remove_file(&scratch.path).unwrap();
        wait_a_second();
        assert_eq!(text(&cache, "key"), None);
    })
    .join();
    assert_eq!(std::os::unix::fs::MetadataExt::mode(&scratch.path.metadata().unwrap()), 0o100_640);
}

#[test]
fn an_open_that_is_short_of_descriptors_fails_and_does_not_make_do() {
    let scratch = Scratch::new();
    scratch.create(small()).put("key", "value").unwrap();
    spawn(|| {
        close(3..1024);
        let open_with = |limit| {
            nix::sys::resource::setrlimit(nix::sys::resource::Resource::RLIMIT_NOFILE, limit, 64)
                .unwrap();
            Cache::open(&scratch.path)
                .inspect_err(|it| assert_eq!(it.raw_os_error(), Some(libc::EMFILE)))
        };
        let cache = (3..10).find_map(|limit| open_with(limit).ok()).unwrap();
        assert_eq!(cache.stats().unwrap().recoveries(), 0);
        let _guard = cache.lock().unwrap();
        drop(File::open(&scratch.path).unwrap());
        spawn(|| assert!(cache.try_lock().unwrap().is_none())).join();
    })
    .join();
}

#[test]
fn a_child_that_ran_no_fork_handlers_and_closed_all_keeps_no_lock_of_its_dead_parent() {
    let scratch = Scratch::new();
    let [is_closed, is_done] = crate::common::process::shared_words(2) else { unreachable!() };
    let parent = spawn(|| {
        let cache = scratch.create(small());
        let _guard = cache.lock().unwrap();
        // SAFETY: the child makes only system calls, and ends without returning.
        if unsafe { libc::syscall(libc::SYS_clone, libc::SIGCHLD, 0, 0, 0, 0) } == 0 {
            close(3..1024);
            is_closed.store(1, SeqCst);
            exit_with(|| eventually(|| is_done.load(SeqCst) == 1));
        }
        crate::common::process::idle();
    });
    eventually(|| is_closed.load(SeqCst) == 1);
    parent.kill();
    let put = small().open(&scratch.path).and_then(|cache| cache.put("key", "value"));
    is_done.store(1, SeqCst);
    put.unwrap();
}
