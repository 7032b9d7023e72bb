//! Growing caches that release 0.2.0 wrote, which the present code must open and grow further.
//!
//! Each module has the history that wrote one cache in `tests/fixtures/version-1`, and the content
//! that it must give. The same history, run today, must give that content too.

use std::fs;
use std::path::{Path, PathBuf};
use std::time::{Duration, UNIX_EPOCH};

use ringcache::{Cache, Options, Policy, Shards, Value};

use crate::common::model::{Item, State};
use crate::common::{Scratch, assert_sound};

const FIRST_CAPACITY: u64 = 16 << 10;
/// It is no default, so that a limit which was lost cannot pass for one which was kept.
const MAX_CAPACITY: u64 = 48 << 20;
const FAR_FUTURE: Duration = Duration::from_secs(1 << 33);

/// A cache file, or a directory of shards.
struct Golden {
    name: &'static str,
    policy: Policy,
    /// Opens or creates the cache at a path, and gives a handle for each of its files.
    open: fn(Options, &Path) -> Vec<Cache>,
    history: fn(&[Cache]),
    content: fn() -> Vec<Item>,
    /// Asserts what gets cannot show. It has a copy of its own, which it may change.
    assert_hidden_state: fn(&[Cache]),
}

impl Golden {
    fn released(&self) -> PathBuf {
        Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/fixtures/version-1").join(self.name)
    }

    /// Runs the history on a new cache, and gives a copy of the result. With `RINGCACHE_GOLDEN` set
    /// to a directory, it also saves the result there, for a new format version.
    fn written_today(&self) -> Scratch {
        let scratch = Scratch::in_memory();
        let options = Cache::options().capacity(FIRST_CAPACITY).max_capacity(MAX_CAPACITY);
        let caches = (self.open)(options.policy(self.policy), &scratch.path);
        (self.history)(&caches);
        if let Ok(directory) = std::env::var("RINGCACHE_GOLDEN") {
            copy(&scratch.path, &Path::new(&directory).join(self.name));
        }
        fresh_copy(&scratch.path)
    }

    fn assert_opens_whole_and_grows(&self, original: &Path) {
        self.assert_a_copy_opens_whole(original, &(self.content)());

        // Small values move the log on before the cache grows. A value that is larger than the
        // ring makes the cache grow at once, with its log as the history left it.
        for (count, len) in [(3000, 1000), (15, 200_000)] {
            let scratch = fresh_copy(original);
            let caches = (self.open)(Cache::options(), &scratch.path);
            let added = numbered('n', count, len);
            put_all(&caches, &added);
            let expected = [(self.content)(), added].concat();
            self.assert_holds(&caches, &expected);
            self.assert_a_copy_opens_whole(&scratch.path, &expected);
            (self.assert_hidden_state)(&caches);
        }
    }

    fn assert_a_copy_opens_whole(&self, original: &Path, expected: &[Item]) {
        let scratch = fresh_copy(original);
        self.assert_holds(&(self.open)(Cache::options().read_only(true), &scratch.path), expected);
        let caches = (self.open)(Cache::options(), &scratch.path);
        self.assert_holds(&caches, expected);
        (self.assert_hidden_state)(&caches);
    }

    #[track_caller]
    fn assert_holds(&self, caches: &[Cache], expected: &[Item]) {
        let expected = State(expected.to_vec());
        let walked = State(caches.iter().flat_map(|cache| State::of(cache).0).collect());
        assert_eq!(walked.by_key(), expected.by_key());
        for (key, items) in expected.by_key() {
            let (found, newest) = (cache_for(caches, key).get(key).unwrap(), items.last().unwrap());
            assert!(found.as_ref() == Some(&newest.value), "a get does not give {newest:?}");
        }
        for cache in caches {
            let (stats, share) = (cache.stats().unwrap(), MAX_CAPACITY / caches.len() as u64);
            assert_eq!((stats.policy(), stats.max_capacity()), (self.policy, share));
            assert_sound(cache);
        }
    }
}

fn open_file(options: Options, path: &Path) -> Vec<Cache> {
    vec![options.open_or_create(path).unwrap()]
}

fn cache_for<'a>(caches: &'a [Cache], key: &[u8]) -> &'a Cache {
    &caches[Shards::route(key, caches.len())]
}

fn copy(from: &Path, to: &Path) {
    if from.is_dir() {
        fs::create_dir(to).unwrap();
        for entry in fs::read_dir(from).unwrap() {
            let name = entry.unwrap().file_name();
            copy(&from.join(&name), &to.join(&name));
        }
    } else {
        fs::write(to, fs::read(from).unwrap()).unwrap();
    }
}

/// A copy is recovered when it is opened, as the original would be after a reboot.
fn fresh_copy(original: &Path) -> Scratch {
    let scratch = Scratch::in_memory();
    copy(original, &scratch.path);
    scratch
}

fn item(key: &str, value: &str) -> Item {
    Item { key: key.into(), value: value.into(), stamp: 0, expiry: None }
}

/// Each value repeats its key. No random generator has a part in it, since a later version of one
/// could give other bytes than the files have.
fn numbered(prefix: char, count: usize, len: usize) -> Vec<Item> {
    let keys = (0..count).map(|number| format!("{prefix}{number}"));
    keys.map(|key| Item { value: key.bytes().cycle().take(len).collect(), ..item(&key, "") })
        .collect()
}

fn put_all(caches: &[Cache], items: &[Item]) {
    for item in items {
        let value = Value::new(&item.value).stamp(item.stamp).expiry(item.expiry);
        cache_for(caches, &item.key).put(&item.key, value).unwrap();
    }
}

mod wrapped {
    use super::*;

    const GOLDEN: Golden = Golden {
        name: "grown-wrapped.cache",
        policy: Policy::Lfu,
        open: open_file,
        history,
        content,
        assert_hidden_state: |_| (),
    };

    fn stamped() -> Item {
        Item { stamp: 7, expiry: Some(UNIX_EPOCH + FAR_FUTURE), ..item("stamped", "kept") }
    }

    fn history(caches: &[Cache]) {
        let cache = &caches[0];
        put_all(caches, &[stamped(), item("removed", "gone"), item("several", "first")]);
        cache.append("several", "second").unwrap();
        // The first round makes the cache grow, and the rest take the log round the ring.
        for len in 495..=500 {
            put_all(caches, &numbered('k', 70, len));
        }
        cache.remove("removed").unwrap();
        cache.put("expired", Value::new("gone").expiry(UNIX_EPOCH)).unwrap();
    }

    fn content() -> Vec<Item> {
        let named = vec![stamped(), item("several", "first"), item("several", "second")];
        [named, numbered('k', 70, 500)].concat()
    }

    #[test]
    fn a_released_log_that_wraps_a_grown_ring_opens_whole_and_grows() {
        let scratch = fresh_copy(&GOLDEN.released());
        let cache = Cache::open_read_only(&scratch.path).unwrap();
        let inspection = cache.inspect(1).unwrap();
        assert!(cache.stats().unwrap().capacity() > FIRST_CAPACITY);
        assert!(inspection.head_offset() < inspection.tail_offset());
        assert!(inspection.needs_recovery());

        GOLDEN.assert_opens_whole_and_grows(&GOLDEN.released());
    }

    #[test]
    fn the_same_history_gives_the_same_content_today() {
        GOLDEN.assert_opens_whole_and_grows(&GOLDEN.written_today().path);
    }
}

mod dirty_and_pending {
    use ringcache::backing::{Backed, Mode};

    use super::*;
    use crate::common::volatile;

    const GOLDEN: Golden = Golden {
        name: "grown-pending.cache",
        policy: Policy::Fifo,
        open: open_file,
        history,
        content,
        assert_hidden_state: assert_the_dirty_entries_drain,
    };

    fn dirty() -> Vec<Item> {
        numbered('d', 40, 500)
    }

    /// The watermarks are out of reach, so that no entry is written back in the background.
    fn write_back(cache: &Cache, store: &Cache) -> Backed {
        let options = Backed::options(Mode::WriteBack).watermarks(99, 100);
        options.attach(cache.clone(), store.clone()).unwrap()
    }

    fn history(caches: &[Cache]) {
        let cache = &caches[0];
        let backed = write_back(cache, &volatile(Cache::options().capacity(1 << 20)));
        backed.put("clean", "written back").unwrap();
        backed.write_back().unwrap();
        for item in dirty() {
            backed.put(&item.key, &item.value).unwrap();
        }
        backed.remove("tombstone").unwrap();

        put_all(caches, &["removed", "replaced", "several"].map(|key| item(key, "old")));
        let mut batch = cache.transaction();
        batch.put("added", "new").unwrap();
        batch.remove("removed").unwrap();
        batch.put("replaced", "new").unwrap();
        batch.append("several", "new").unwrap();
        batch.commit_to_log().unwrap();
        cache.sync().unwrap();
        assert!(cache.needs_replay().unwrap());
    }

    fn content() -> Vec<Item> {
        let named = vec![
            item("added", "new"),
            item("clean", "written back"),
            item("replaced", "new"),
            item("several", "old"),
            item("several", "new"),
        ];
        [named, dirty()].concat()
    }

    fn assert_the_dirty_entries_drain(caches: &[Cache]) {
        let (cache, store) = (&caches[0], volatile(Cache::options().capacity(1 << 20)));
        // The removal counts as a dirty entry too.
        assert_eq!(cache.stats().unwrap().dirty_entries(), dirty().len() as u64 + 1);
        store.put("tombstone", "in the store").unwrap();
        write_back(cache, &store).drain().unwrap();
        assert_eq!(State::of(&store).by_key(), State(dirty()).by_key());
        assert_sound(cache);
    }

    #[test]
    fn released_dirty_entries_and_a_pending_log_last_through_growth() {
        GOLDEN.assert_opens_whole_and_grows(&GOLDEN.released());
    }

    #[test]
    fn the_same_history_gives_the_same_content_today() {
        GOLDEN.assert_opens_whole_and_grows(&GOLDEN.written_today().path);
    }
}

mod shards {
    use super::*;

    const GOLDEN: Golden = Golden {
        name: "grown.shards",
        policy: Policy::Gdsf,
        open: |options, path| options.open_or_create_shards(path, 3).unwrap().caches().to_vec(),
        history,
        content,
        assert_hidden_state: |_| (),
    };

    fn history(caches: &[Cache]) {
        put_all(caches, &content());
        caches.iter().for_each(|cache| cache.sync().unwrap());
    }

    fn content() -> Vec<Item> {
        numbered('k', 90, 300)
    }

    #[test]
    fn released_shards_open_whole_and_grow() {
        GOLDEN.assert_opens_whole_and_grows(&GOLDEN.released());
    }

    #[test]
    fn released_shards_tell_their_number_and_find_each_key() {
        let scratch = fresh_copy(&GOLDEN.released());
        let shards = Cache::options().open_shards(&scratch.path).unwrap();
        assert_eq!(shards.caches().len(), 3);
        for item in content() {
            assert_eq!(shards.get(&item.key).unwrap(), Some(item.value));
        }
    }

    #[test]
    fn the_same_history_gives_the_same_content_today() {
        GOLDEN.assert_opens_whole_and_grows(&GOLDEN.written_today().path);
    }
}
