//! Creating, opening and replacing the file.

mod common;

use std::fs::{self, File};
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::sync::atomic::Ordering::SeqCst;

use common::process::{shared_words, spawn};
use common::{Scratch, assert_sound, eventually, keys, refusal, sized, text};
use ringcache::{Autosync, Cache, ErrorKind, Options, Policy};

fn small() -> Options {
    sized(65_536, 1000, Policy::Lru)
}

#[test]
fn a_new_file_is_private_and_preallocated_unless_asked_otherwise() {
    for (options, mode, allocated) in [
        (Cache::options(), 0o600, true),
        (Cache::options().capacity(64 << 20).mode(0o664).sparse(true), 0o664, false),
    ] {
        let scratch = Scratch::new();
        scratch.create(options);
        let metadata = scratch.path.metadata().unwrap();
        assert_eq!(
            (metadata.mode() & 0o777, metadata.blocks() * 512 >= metadata.len()),
            (mode, allocated)
        );
    }
}

#[test]
fn an_existing_file_keeps_its_content_and_what_the_options_do_not_name() {
    let scratch = Scratch::new();
    scratch.create(small()).put("key", "value").unwrap();
    refusal(Cache::options().create(&scratch.path), |kind| {
        matches!(kind, ErrorKind::AlreadyExists)
    });
    let cache = Cache::options().open_or_create(&scratch.path).unwrap();
    let stats = cache.stats().unwrap();
    assert_eq!(
        (stats.capacity(), stats.max_entries(), stats.policy()),
        (65_536, 1000, Policy::Lru)
    );
    assert_eq!(keys(&cache), ["key"]);
}

#[test]
fn racing_creators_all_get_the_same_cache() {
    for _ in 0..10 {
        let scratch = Scratch::in_memory();
        let increment =
            || _ = small().open_or_create(&scratch.path).unwrap().increment("n", 1).unwrap();
        Vec::from_iter((0..12).map(|_| spawn(increment)))
            .into_iter()
            .for_each(|child| child.join());
        assert_eq!(text(&Cache::open(&scratch.path).unwrap(), "n").unwrap(), "12");
        assert_eq!(fs::read_dir(scratch.directory.path()).unwrap().count(), 1);
    }
}

#[test]
fn a_cache_is_created_in_an_open_file_only_if_that_is_empty() {
    let scratch = Scratch::new();
    let open = || {
        File::options()
            .read(true)
            .write(true)
            .create(true)
            .truncate(false)
            .open(&scratch.path)
            .unwrap()
    };
    small().create_file(open()).unwrap().put("key", "value").unwrap();
    refusal(small().create_file(open()), |kind| matches!(kind, ErrorKind::Unsupported(_)));
    assert_eq!(keys(&Cache::options().open_file(open()).unwrap()), ["key"]);
}

#[test]
fn a_volatile_cache_has_no_name_and_is_shared_with_children() {
    let scratch = Scratch::new();
    let cache = small().create_volatile(scratch.directory.path()).unwrap();
    spawn(|| cache.put("key", "from the child").unwrap()).join();
    assert_eq!(text(&cache, "key").unwrap(), "from the child");
    assert_eq!(fs::read_dir(scratch.directory.path()).unwrap().count(), 0);
}

#[test]
fn a_file_that_is_no_usable_cache_is_named_as_such_and_left_untouched() {
    let scratch = Scratch::in_memory();
    scratch.create(small());
    let whole = scratch.bytes();
    let with_both_copies = |offset: usize, byte: u8| {
        let mut bytes = whole.clone();
        for copy in [0, 60 << 10] {
            bytes[copy + offset] = byte;
            let seal = common::spec::seal(&bytes[copy..]);
            bytes[copy + 120..copy + 128].copy_from_slice(&seal.to_le_bytes());
        }
        bytes
    };
    let cases: [(&[u8], &str); 8] = [
        (b"\n", "not a ringcache file"),
        (&[b'x'; 200_000], "not a ringcache file"),
        (b"\0DCache\x81 and more", "ringcache import"),
        (&whole[..20], "cut short"),
        (&whole[..5000], "cut short"),
        (&whole[..whole.len() - 1], "cut short"),
        (&with_both_copies(8, 3), "version 3 is newer"),
        (&with_both_copies(16, 4), "needs features 0x4"),
    ];
    for (bytes, cause) in cases {
        let path = scratch.copy_of(bytes);
        for opened in
            [Cache::open(&path), Cache::open_read_only(&path), small().open_or_create(&path)]
        {
            assert!(refusal(opened, |_| true).contains(cause), "{cause}");
        }
        assert!(fs::read(path).unwrap() == bytes);
    }

    let unknown_to_writers = scratch.copy_of(&with_both_copies(24, 4));
    refusal(Cache::open(&unknown_to_writers), |kind| {
        matches!(kind, ErrorKind::UnknownFeatures { .. })
    });
    assert!(Cache::open_read_only(&unknown_to_writers).is_ok());
    assert!(Cache::open(scratch.copy_of(&with_both_copies(32, 4))).is_ok());
}

#[test]
fn a_read_only_handle_needs_no_write_permission_and_changes_nothing() {
    let scratch = Scratch::in_memory();
    scratch.create(small().mode(0o444)).put("key", "value").unwrap();
    fs::set_permissions(scratch.directory.path(), fs::Permissions::from_mode(0o755)).unwrap();
    let (before, copy) = (scratch.bytes(), scratch.copy_of(&scratch.bytes()));
    spawn(|| {
        if nix::unistd::geteuid().is_root() {
            nix::unistd::setuid(65_534.into()).unwrap();
        }
        assert!(Cache::open(&scratch.path).is_err());
        for path in [&scratch.path, &copy] {
            let cache = Cache::open_read_only(path).unwrap();
            assert_eq!(
                (text(&cache, "key").unwrap(), text(&cache, "other")),
                ("value".into(), None)
            );
            assert_eq!(cache.check().unwrap().needs_recovery(), *path == copy);
            for result in [
                cache.put("key", "new"),
                cache.sync(),
                cache.repair(),
                cache.lock_shared().map(drop),
            ] {
                refusal(result, |kind| matches!(kind, ErrorKind::ReadOnly));
            }
        }
    })
    .join();
    assert!(scratch.bytes() == before && fs::read(copy).unwrap() == before);
}

#[test]
fn a_private_recovery_gives_way_to_a_real_one() {
    let scratch = Scratch::in_memory();
    scratch.create(small()).put("key", "old").unwrap();
    let copy = scratch.copy_of(&scratch.bytes());
    let reader = Cache::open_read_only(&copy).unwrap();
    assert_eq!(text(&reader, "key").unwrap(), "old");
    let (mut overtaken, writer) = (reader.iter().unwrap(), Cache::open(&copy).unwrap());
    writer.put("key", "new").unwrap();
    assert_eq!(text(&reader, "key").unwrap(), "new");

    (0..100).for_each(|_| writer.put("filler", [0; 1000]).unwrap());
    let message = refusal(overtaken.next().unwrap(), |kind| matches!(kind, ErrorKind::Gone));
    assert!(message.contains("test.copy"), "{message}");
    assert!(overtaken.next().is_none());
}

#[test]
fn resizing_under_load_loses_no_acknowledged_write() {
    let scratch = Scratch::in_memory();
    let cache = scratch.create(small().mode(0o640));
    let [stop, acknowledged] = shared_words(2) else { unreachable!() };
    let writer = || {
        while stop.load(SeqCst) == 0 {
            cache.increment("n", 1).unwrap();
            acknowledged.fetch_add(1, SeqCst);
        }
    };
    let reader = || {
        let reader = Cache::open_read_only(&scratch.path).unwrap();
        while stop.load(SeqCst) == 0 {
            let floor = acknowledged.load(SeqCst);
            assert!(text(&reader, "n").map_or(0, |n| n.parse().unwrap()) >= floor);
        }
    };
    let children = [spawn(writer), spawn(writer), spawn(reader)];
    for round in 0..40 {
        let floor = acknowledged.load(SeqCst);
        eventually(|| acknowledged.load(SeqCst) > floor);
        cache.resize([4096, 1 << 20][round % 2], None).unwrap();
    }
    stop.store(1, SeqCst);
    children.into_iter().for_each(|child| child.join());
    assert_eq!(text(&cache, "n").unwrap(), acknowledged.load(SeqCst).to_string());
    assert_eq!(
        (cache.stats().unwrap().capacity(), scratch.path.metadata().unwrap().mode() & 0o777),
        (1 << 20, 0o640)
    );
}

#[test]
fn shrinking_evicts_by_policy_or_else_fails_whole() {
    for policy in [Policy::Fifo, Policy::Lru, Policy::None] {
        let scratch = Scratch::in_memory();
        let cache = scratch.create(sized(65_536, 8, policy));
        ["a", "b", "c", "d"].iter().for_each(|key| cache.put(key, "value").unwrap());
        cache.get("a").unwrap();
        let resized = cache.resize(4096, Some(3));
        let mut kept = keys(&cache);
        kept.sort();
        let expected = match policy {
            Policy::Fifo => "bcd",
            Policy::Lru => "acd",
            _ => "abcd",
        };
        assert_eq!((kept.concat().as_str(), resized.is_ok()), (expected, policy != Policy::None));
        assert_sound(&cache);
    }
}

#[test]
fn values_appended_after_a_resize_are_still_the_newest() {
    let scratch = Scratch::in_memory();
    let cache = scratch.create(small());
    (0..200).for_each(|_| cache.put("filler", [0; 1000]).unwrap());
    cache.append("key", "before").unwrap();
    cache.resize(4096, None).unwrap();
    cache.append("key", "after").unwrap();
    assert_eq!(text(&cache, "key").unwrap(), "after");
}

#[test]
fn handles_follow_a_forced_create_at_once() {
    let scratch = Scratch::in_memory();
    let old = scratch.create(small());
    old.put("old", "1").unwrap();
    small().replace(&scratch.path).unwrap().put("new", "2").unwrap();
    assert_eq!(keys(&old), ["new"]);
}

#[test]
fn handles_follow_the_path_when_a_stranger_moves_a_file_over_it() {
    let (scratch, other) = (Scratch::in_memory(), Scratch::in_memory());
    let handles = [scratch.create(small()), Cache::open_read_only(&scratch.path).unwrap()];
    other.create(small()).put("moved", "1").unwrap();
    fs::rename(&other.path, &scratch.path).unwrap();
    eventually(|| handles.iter().all(|cache| cache.contains("moved").unwrap()));
}

#[test]
fn handles_meet_again_in_a_new_file_when_a_stranger_deletes_theirs() {
    let scratch = Scratch::in_memory();
    let (first, second) = (scratch.create(small()), Cache::open(&scratch.path).unwrap());
    first.put("old", "1").unwrap();
    fs::remove_file(&scratch.path).unwrap();
    eventually(|| !first.contains("old").unwrap());
    second.put("new", "2").unwrap();
    assert_eq!(keys(&first), ["new"]);
    assert_eq!(Cache::open(&scratch.path).unwrap().stats().unwrap().capacity(), 65_536);
}

#[test]
fn a_forced_create_that_races_a_resize_leaves_one_cache() {
    for _ in 0..30 {
        let scratch = Scratch::in_memory();
        let cache = scratch.create(small().capacity(16_384));
        let guard = cache.lock().unwrap();
        let rivals = [
            spawn(|| cache.resize(8192, None).unwrap()),
            spawn(|| drop(small().replace(&scratch.path).unwrap())),
        ];
        std::thread::sleep(std::time::Duration::from_millis(5));
        drop(guard);
        cache.put("early", "1").unwrap();
        cache.resize(4096, None).unwrap();
        rivals.into_iter().for_each(|rival| rival.join());
        cache.put("late", "2").unwrap();
        assert!(Cache::open(&scratch.path).unwrap().contains("late").unwrap());
    }
}

#[test]
fn a_handle_with_no_path_refuses_a_file_that_was_replaced() {
    let scratch = Scratch::in_memory();
    let named = scratch.create(small());
    let file = File::options().read(true).write(true).open(&scratch.path).unwrap();
    let unnamed = Cache::options().open_file(file).unwrap();
    named.repair().unwrap();
    assert!(refusal(unnamed.put("key", "value"), |_| true).contains("was replaced"));
}

#[test]
fn durable_puts_stay_inside_a_file_that_was_opened_for_appending() {
    let scratch = Scratch::new();
    drop(scratch.create(small()));
    let len = scratch.bytes().len();
    let file = File::options().read(true).append(true).open(&scratch.path).unwrap();
    let cache = small().autosync(Autosync::EveryWrite).open_file(file).unwrap();
    for key in ["a", "b", "c"] {
        cache.put(key, "value").unwrap();
    }
    assert_eq!(keys(&cache), ["a", "b", "c"]);
    assert_eq!(scratch.bytes().len(), len);
}

#[test]
fn durable_puts_work_under_a_limit_on_file_size() {
    use nix::sys::resource::{Resource, setrlimit};
    let scratch = Scratch::new();
    let cache = scratch.create(small().autosync(Autosync::EveryWrite));
    spawn(|| {
        setrlimit(Resource::RLIMIT_FSIZE, 4096, 4096).unwrap();
        ["a", "b", "c"].iter().for_each(|key| cache.put(key, "value").unwrap());
    })
    .join();
    assert_eq!(keys(&cache), ["a", "b", "c"]);
}

#[test]
fn removal_by_predicate_takes_nothing_from_a_file_that_replaces_the_one_judged() {
    let scratch = Scratch::in_memory();
    let cache = scratch.create(small());
    cache.put("key", "old").unwrap();
    let replace = || small().replace(&scratch.path).and_then(|new| new.put("key", "new"));
    assert_eq!(cache.remove_where(|_| replace().is_ok()).unwrap(), 0);
    assert_eq!(text(&cache, "key").unwrap(), "new");
}

#[test]
fn racers_to_an_empty_file_all_get_one_cache_with_its_mode() {
    use std::os::unix::fs::PermissionsExt;
    let directory = tempfile::tempdir().unwrap();
    for round in 0..10 {
        let path = &directory.path().join(round.to_string());
        std::fs::write(path, "").unwrap();
        std::fs::set_permissions(path, std::fs::Permissions::from_mode(0o640)).unwrap();
        assert!(Cache::open(path).is_err());
        let count = || Cache::options().capacity(4096).open_or_create(path)?.increment("n", 1);
        std::thread::scope(|scope| (0..6).for_each(|_| drop(scope.spawn(|| count().unwrap()))));
        assert_eq!(count().unwrap(), 7);
        assert_eq!(path.metadata().unwrap().permissions().mode() & 0o777, 0o640);
    }
}
