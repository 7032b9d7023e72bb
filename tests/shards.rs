//! Several files that act as one cache.

mod common;

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::pin::pin;
use std::task::{Context, Poll, Waker};

use common::process::{shared_words, spawn};
use common::refusal;
use ringcache::{Cache, ErrorKind, Options, Shards};

fn small() -> Options {
    Cache::options().capacity(4 << 20)
}

#[test]
fn a_keys_shard_is_what_the_specification_says() {
    for (key, count) in (1..200).map(|number| (format!("key {number}"), number)) {
        let hash = xxhash_rust::xxh3::xxh3_64_with_seed(key.as_bytes(), 0x6472_6873_676e_6972);
        assert_eq!(Shards::route(&key, count), ((u128::from(hash) * count as u128) >> 64) as usize);
    }
}

#[test]
fn shards_act_as_one_cache_and_each_is_an_ordinary_one() {
    let directory = tempfile::tempdir().unwrap();
    let path = directory.path().join("new/shards");
    let shards = small().open_or_create_shards(&path, 4).unwrap();
    let keys = Vec::from_iter((0..200).map(|number| number.to_string()));
    keys[1..].iter().for_each(|key| shards.put(key, key).unwrap());
    shards.sync().unwrap();

    let reader = Cache::options().read_only(true).open_shards(&path).unwrap();
    let expected = keys.iter().map(|key| (key != "0").then(|| key.clone().into_bytes()));
    assert_eq!(reader.get_many(&keys).unwrap(), Vec::from_iter(expected));
    assert_eq!((reader.iter().unwrap().count(), reader.len().unwrap()), (199, 199));
    assert!(reader.caches().iter().all(|cache| cache.len().unwrap() > 25));
    let file = path.join(format!("{}-of-4.cache", Shards::route("7", 4)));
    assert_eq!(Cache::open(file).unwrap().get("7").unwrap().unwrap(), b"7");

    assert_eq!(shards.get_or_insert_with("0", || "made").unwrap(), b"made");
    let stats = shards.stats().unwrap();
    assert_eq!((stats.capacity(), stats.max_entry_bytes()), (4 << 20, 1 << 18));
    assert_eq!((stats.puts(), stats.hits(), stats.misses()), (200, 1, 1));
    shards.clear().unwrap();
    assert!(reader.is_empty().unwrap());
}

/// The names of the public methods of `Cache` that take a key, in the source under `path`.
fn calls_on_one_key(path: &Path) -> Vec<String> {
    if let Ok(entries) = path.read_dir() {
        return entries.flat_map(|entry| calls_on_one_key(&entry.unwrap().path())).collect();
    }
    let source = fs::read_to_string(path).unwrap().replace("pub async fn ", "pub fn ");
    let mut names = Vec::new();
    for rest in source.split("\nimpl Cache {").skip(1) {
        let (block, _) = rest.split_once("\n}").unwrap();
        for method in block.split("pub fn ").skip(1) {
            let (signature, _) = method.split_once('{').unwrap();
            if signature.contains(" key: ") {
                names.push(signature.split(['(', '<']).next().unwrap().to_owned());
            }
        }
    }
    names
}

#[test]
fn shards_have_every_call_on_one_key_that_a_cache_has() {
    let mut calls = calls_on_one_key(&Path::new(env!("CARGO_MANIFEST_DIR")).join("src/cache"));
    assert!(calls.len() >= 29, "only these calls were found: {calls:?}");
    let shards = include_str!("../src/shards/mod.rs").replace('<', "(");
    calls.retain(|name| !shards.contains(&format!(" {name}(")));
    assert!(calls.is_empty(), "Shards lacks {calls:?}");
}

#[test]
fn loaders_and_updates_go_to_the_keys_own_shard() {
    let directory = tempfile::tempdir().unwrap();
    let shards = small().open_or_create_shards(&directory, 4).unwrap();
    for key in (0..20).map(|number| number.to_string()) {
        let load = pin!(shards.get_or_insert_async(&key, async { "made" }));
        assert!(matches!(load.poll(&mut Context::from_waker(Waker::noop())), Poll::Ready(Ok(_))));
        shards.update(&key, |old| old.map(<[u8]>::to_ascii_uppercase)).unwrap();
        assert_eq!(shards.cache_for(&key).get(&key).unwrap().unwrap(), b"MADE");
    }
}

#[test]
fn another_number_of_shards_is_refused_even_if_the_number_has_been_deleted() {
    let directory = tempfile::tempdir().unwrap();
    small().open_or_create_shards(&directory, 4).unwrap().put("key", "value").unwrap();
    for _ in 0..2 {
        let opened = small().open_or_create_shards(&directory, 8);
        let message = refusal(opened, |kind| matches!(kind, ErrorKind::InvalidInput(_)));
        assert!(message.contains("has 4 shards, not 8"), "{message}");
        fs::remove_file(directory.path().join("shards")).unwrap();
    }
    assert!(small().open_or_create_shards(&directory, 4).unwrap().contains("key").unwrap());
    assert!(small().open_or_create_shards(directory.path().join("none"), 0).is_err());
}

#[test]
fn racing_creators_agree_on_one_number() {
    use std::sync::atomic::Ordering::SeqCst;
    for round in 0..10 {
        let (parent, winners) = (tempfile::tempdir().unwrap(), shared_words(1));
        let directory = parent.path().join(if round % 2 == 0 { "new" } else { "" });
        let race = |count| {
            if let Ok(shards) = small().open_or_create_shards(&directory, count) {
                shards.increment("opened", 1).unwrap();
                winners[0].fetch_add(1, SeqCst);
            }
        };
        [2, 3, 2, 3].map(|count| spawn(|| race(count))).into_iter().for_each(|it| it.join());
        let shards = Cache::options().open_shards(&directory).unwrap();
        assert_eq!((winners[0].load(SeqCst), shards.increment("opened", 0).unwrap()), (2, 2));
        assert_eq!(fs::read_dir(&directory).unwrap().count(), 1 + shards.caches().len());
        assert!(directory == parent.path() || fs::read_dir(&parent).unwrap().count() == 1);
    }
}

#[test]
fn a_directory_with_the_files_of_two_numbers_is_refused() {
    let directory = tempfile::tempdir().unwrap();
    fs::write(directory.path().join("1-of-5000.cache"), "no number of shards").unwrap();
    small().open_or_create_shards(&directory, 4).unwrap();
    small().create(directory.path().join("0-of-8.cache")).unwrap();
    for opened in [small().open_or_create_shards(&directory, 4), small().open_shards(&directory)] {
        let message = refusal(opened, |kind| matches!(kind, ErrorKind::InvalidInput(_)));
        assert!(message.contains("both 4 and 8 shards"), "{message}");
    }
}

#[test]
fn a_new_directory_is_open_to_those_who_may_use_its_files() {
    let parent = tempfile::tempdir().unwrap();
    for (mode, expected) in [(0o600, 0o700), (0o660, 0o770), (0o644, 0o755)] {
        let directory = parent.path().join(format!("{mode:o}/shards"));
        small().mode(mode).open_or_create_shards(&directory, 2).unwrap();
        assert_eq!(directory.metadata().unwrap().mode() & 0o777, expected);
    }
}

#[test]
fn a_missing_shard_is_made_like_the_others() {
    let directory = tempfile::tempdir().unwrap();
    let first = small().policy(ringcache::Policy::Adaptive).open_or_create_shards(&directory, 4);
    let shape = |cache: &Cache| cache.stats().map(|it| (it.capacity(), it.policy())).unwrap();
    let expected = shape(&first.unwrap().caches()[0]);
    for name in ["0-of-4.cache", "2-of-4.cache"] {
        fs::remove_file(directory.path().join(name)).unwrap();
    }
    let shards = Cache::options().open_or_create_shards(&directory, 4).unwrap();
    assert_eq!(Vec::from_iter(shards.caches().iter().map(shape)), [expected; 4]);
}

#[test]
fn a_dangling_link_gets_its_target() {
    let scratch = common::Scratch::in_memory();
    std::os::unix::fs::symlink("target", &scratch.path).unwrap();
    assert_eq!(small().open_or_create_shards(&scratch.path, 2).unwrap().caches().len(), 2);
    assert!(scratch.directory.path().join("target/1-of-2.cache").exists());
}
