//! Creating and replacing a file, killed at every system call.

use ringcache::{Cache, Policy};

use crate::common::trace::{Traced, traced};
use crate::common::{self, Scratch, assert_sound, sized};
use crate::warmed;

/// Runs `attempt` with a child that it must kill, after 0, 1, 2... system call boundaries.
/// Between two such boundaries the directory cannot change.
pub fn at_each_system_call(mut attempt: impl FnMut(&mut dyn FnMut(Traced))) {
    let mut finished = false;
    for boundaries in 0.. {
        attempt(&mut |mut child| {
            finished = !(0..boundaries).all(|_| child.run_to_system_call());
            child.0.kill();
        });
        if finished {
            return assert!(boundaries > 20);
        }
    }
}

/// Asserts the number of files that a kill has left. The portable forms build a file under a hidden
/// name, so there one more may be left, but only until the file is built again.
#[track_caller]
pub fn assert_files(scratch: &Scratch, expected: usize, may_have_leftover: bool) {
    let names = std::fs::read_dir(scratch.directory.path()).unwrap();
    let (hidden, plain): (Vec<_>, Vec<_>) = names
        .map(|entry| entry.unwrap().file_name().into_string().unwrap())
        .partition(|name| name.starts_with(".ringcache-"));
    assert_eq!(plain.len(), expected, "{plain:?}");
    assert!(hidden.len() <= usize::from(cfg!(portable) && may_have_leftover), "{hidden:?}");
}

#[test]
fn a_killed_create_leaves_a_whole_cache_or_nothing() {
    at_each_system_call(|kill| {
        let scratch = Scratch::in_memory();
        kill(traced(|| (), |()| drop(scratch.create(sized(4096, 16, Policy::Lru)))));
        assert_files(&scratch, usize::from(scratch.path.exists()), true);
        let cache = sized(4096, 16, Policy::Lru).open_or_create(&scratch.path).unwrap();
        assert_files(&scratch, 1, false);
        cache.put("key", "value").unwrap();
        assert_sound(&cache);
    });
}

#[test]
fn a_killed_resize_to_a_smaller_file_loses_nothing_and_splits_nothing() {
    at_each_system_call(|kill| {
        let scratch = Scratch::in_memory();
        let writer = scratch.create(sized(4096, 16, Policy::Lru));
        let reader = Cache::open_read_only(&scratch.path).unwrap();
        writer.put("old", "1").unwrap();
        kill(traced(|| warmed(&scratch), |cache| cache.resize(2048, None).unwrap()));

        let newcomer = Cache::open(&scratch.path).unwrap();
        newcomer.put("new", "2").unwrap();
        assert!(reader.contains("new").unwrap());
        writer.put("newer", "3").unwrap();
        for cache in [&writer, &reader, &newcomer] {
            assert_eq!(common::keys(cache), ["old", "new", "newer"]);
        }
    });
}
