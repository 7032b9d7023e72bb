//! Files that release 0.1.0 left with work unfinished, opened by the present code.
//!
//! Each module has the history that wrote one file in `tests/fixtures/version-1`, and the content
//! that it must give. The same history, run today, must give that content too.

use std::path::Path;

use ringcache::{Cache, Policy};

use crate::common::{Scratch, assert_sound, describing, sized, text, volatile};

/// Each entry's key and value as text, sorted by key, with a key's values oldest first.
fn content(cache: &Cache) -> Vec<String> {
    let mut pairs = Vec::from_iter(cache.iter().unwrap().map(|entry| entry.unwrap().into_pair()));
    pairs.sort_by(|(left, _), (right, _)| left.cmp(right));
    pairs
        .iter()
        .map(|(key, value)| format!("{}={}", key.escape_ascii(), value.escape_ascii()))
        .collect()
}

/// Runs `history` on a new cache. With `RINGCACHE_GOLDEN` set to a directory, it also saves the
/// file there, for a new format version.
fn written_today(name: &str, policy: Policy, history: fn(&Cache)) -> Vec<u8> {
    let scratch = Scratch::in_memory();
    let cache = scratch.create(sized(20_000, 50, policy));
    // Going round the ring first makes positions in the log differ from offsets in the file.
    (0..70).for_each(|version| cache.put("filler", describing(0, version, 1000)).unwrap());
    cache.remove("filler").unwrap();
    history(&cache);
    cache.sync().unwrap();
    if let Ok(directory) = std::env::var("RINGCACHE_GOLDEN") {
        std::fs::write(format!("{directory}/{name}.cache"), scratch.bytes()).unwrap();
    }
    scratch.bytes()
}

fn on_a_copy(bytes: &[u8], check: fn(&Path)) {
    check(&Scratch::in_memory().copy_of(bytes));
}

#[test]
fn a_released_log_that_lacks_its_purges_opens_whole_though_the_clock_has_gone_back() {
    let mut expected = Vec::from_iter((0..17).map(|number| format!("last {number:02}=kept")));
    expected.splice(..0, ["dirty=kept", "expiring=kept", "first=kept"].map(String::from));
    let scratch = Scratch::in_memory();
    let path = scratch.copy_of(include_bytes!("../fixtures/version-1/purged.cache"));
    // By today's clock the purged entries have not expired, so they are back, in a larger index.
    let kept = |cache: &Cache| {
        Vec::from_iter(content(cache).into_iter().filter(|it| it.ends_with("=kept")))
    };
    assert_eq!(kept(&Cache::open_read_only(&path).unwrap()), expected);
    let cache = Cache::open(&path).unwrap();
    assert_eq!((kept(&cache), cache.stats().unwrap().dirty_entries()), (expected.clone(), 1));
    let (all, backup) = (content(&cache), scratch.path.with_extension("backup"));
    assert!(all.len() as u64 > cache.stats().unwrap().max_entries());
    cache.backup(&backup).and_then(|()| cache.repair()).unwrap();
    assert_eq!(content(&cache), all);
    assert_eq!(content(&Cache::open(backup).unwrap()), all);
}

mod write_back {
    use std::time::{Duration, SystemTime, UNIX_EPOCH};

    use ringcache::backing::{Backed, Mode};

    use super::*;

    /// In seconds since 1970.
    const FAR_FUTURE: u64 = 1 << 33;

    fn history(cache: &Cache) {
        let store = volatile(Cache::options());
        let with_ttl = |ttl: Option<Duration>| {
            Backed::options(Mode::WriteBack).ttl(ttl).attach(cache.clone(), store.clone()).unwrap()
        };
        let backed = with_ttl(None);
        ["clean", "rewritten", "removed"].iter().for_each(|key| backed.put(key, "old").unwrap());
        backed.remove("removed and written back").unwrap();
        backed.write_back().unwrap();

        backed.put("rewritten", "new").unwrap();
        backed.remove("removed").unwrap();
        backed.put("dirty", "first").unwrap();
        backed.put("dirty", "second").unwrap();
        backed.put("empty", "").unwrap();
        let end = UNIX_EPOCH + Duration::from_secs(FAR_FUTURE);
        with_ttl(end.duration_since(SystemTime::now()).ok()).put("ttl", "running").unwrap();
        with_ttl(Some(Duration::ZERO)).put("ttl over", "still owed").unwrap();
    }

    fn assert_content(path: &Path) {
        let (cache, store) = (Cache::open(path).unwrap(), volatile(Cache::options()));
        assert_eq!(cache.stats().unwrap().dirty_entries(), 6);
        // The ttl was counted from a little after the history read the clock.
        let expiry = cache.metadata("ttl").unwrap().unwrap().expiry().unwrap();
        assert!(expiry.duration_since(UNIX_EPOCH).unwrap().as_secs().abs_diff(FAR_FUTURE) < 60);

        // If what was already written back were sent again, these would change.
        for key in ["clean", "removed and written back", "rewritten", "removed"] {
            store.put(key, "in the store").unwrap();
        }
        let backed = Backed::options(Mode::WriteBack).attach(cache.clone(), store.clone()).unwrap();
        for (key, value) in [
            ("clean", Some("old")),
            ("dirty", Some("second")),
            ("empty", Some("")),
            ("removed", None),
            ("rewritten", Some("new")),
            ("ttl", Some("running")),
            ("ttl over", Some("still owed")),
        ] {
            assert_eq!(backed.get(key).unwrap().as_deref(), value.map(str::as_bytes), "{key}");
        }

        backed.drain().unwrap();
        let drained = [
            "clean=in the store",
            "dirty=second",
            "empty=",
            "removed and written back=in the store",
            "rewritten=new",
            "ttl=running",
            "ttl over=still owed",
        ];
        assert_eq!(content(&store), drained);
        let cached = ["clean=old", "dirty=second", "empty=", "rewritten=new", "ttl=running"];
        assert_eq!(content(&cache), cached);
        assert_sound(&cache);
    }

    #[test]
    fn released_dirty_entries_drain_to_a_store() {
        on_a_copy(include_bytes!("../fixtures/version-1/write-back.cache"), assert_content);
    }

    #[test]
    fn the_same_history_gives_the_same_content_today() {
        on_a_copy(&written_today("write-back", Policy::Lru, history), assert_content);
    }
}

mod pending_log {
    use std::time::{Duration, UNIX_EPOCH};

    use ringcache::Value;

    use super::*;

    const FAR_FUTURE: Duration = Duration::from_secs(1 << 33);

    fn history(cache: &Cache) {
        for key in ["kept", "removed", "replaced", "several"] {
            cache.put(key, "old").unwrap();
        }
        let mut batch = cache.transaction();
        batch.put("added", Value::new("new").stamp(7).expiry(UNIX_EPOCH + FAR_FUTURE)).unwrap();
        batch.remove("removed").unwrap();
        batch.put("replaced", "new").unwrap();
        batch.append("several", "new").unwrap();
        batch.commit_to_log().unwrap();
    }

    fn assert_content(path: &Path) {
        let replayed = ["added=new", "kept=old", "replaced=new", "several=old", "several=new"];
        // A copy is recovered as after a reboot, and that replays the log.
        assert_eq!(content(&Cache::open_read_only(path).unwrap()), replayed);
        let cache = Cache::open(path).unwrap();
        assert_eq!(content(&cache), replayed);
        assert!(!cache.needs_replay().unwrap());
        let added = cache.metadata("added").unwrap().unwrap();
        assert_eq!((added.stamp(), added.expiry()), (7, Some(UNIX_EPOCH + FAR_FUTURE)));
        assert_eq!(text(&cache, "several").unwrap(), "new");
        assert_sound(&cache);
    }

    #[test]
    fn a_released_transaction_that_was_never_replayed_takes_effect() {
        on_a_copy(include_bytes!("../fixtures/version-1/pending-log.cache"), assert_content);
    }

    #[test]
    fn the_same_history_gives_the_same_content_today() {
        let pending = |cache: &Cache| {
            history(cache);
            assert!(cache.needs_replay().unwrap());
        };
        on_a_copy(&written_today("pending-log", Policy::Lru, pending), assert_content);
    }
}

#[cfg(feature = "disk")]
mod disk {
    use ringcache::ErrorKind;
    use ringcache::disk::{Disk, DiskError};

    use super::*;

    const BLOCK_SIZE: u32 = 512;
    /// Nine blocks and part of a tenth.
    const ORIGIN_LEN: usize = 5000;
    /// The offset, length and byte of each write. They make blocks 0, 2, 3, 4 and 9 dirty.
    const WRITES: [(usize, usize, u8); 4] =
        [(0, 512, b'a'), (1500, 700, b'b'), (100, 10, b'c'), (4990, 10, b'd')];

    fn origin_content() -> Vec<u8> {
        (0..ORIGIN_LEN).map(|offset| (offset % 251) as u8).collect()
    }

    fn history(cache: &Cache) {
        let origin = Scratch::in_memory();
        std::fs::write(&origin.path, origin_content()).unwrap();
        let disk =
            Disk::options().block_size(BLOCK_SIZE).open(cache.clone(), &origin.path).unwrap();
        // The origin that the test makes lacks this block, which shows if it is taken for dirty.
        disk.write_at(&[b'w'; 512], 6 * 512).unwrap();
        disk.write_back().unwrap();
        for (offset, len, byte) in WRITES {
            disk.write_at(&vec![byte; len], offset as u64).unwrap();
        }
    }

    fn assert_content(path: &Path) {
        let (cache, origin, mut expected) =
            (Cache::open(path).unwrap(), Scratch::in_memory(), origin_content());
        std::fs::write(&origin.path, &expected).unwrap();
        for (offset, len, byte) in WRITES {
            expected[offset..offset + len].fill(byte);
        }

        let stranger = Disk::open(cache.clone(), &origin.path);
        crate::common::refusal(stranger, |kind| {
            matches!(kind, ErrorKind::Disk(DiskError::OtherOrigin(_)))
        });
        let disk = Disk::options().origin_moved(true).open(cache.clone(), &origin.path).unwrap();
        assert_eq!((disk.block_size(), disk.size()), (BLOCK_SIZE, ORIGIN_LEN as u64));
        assert_eq!(disk.status().unwrap().dirty_entries(), 5);
        let mut read = vec![0; ORIGIN_LEN];
        disk.read_at(&mut read, 0).unwrap();
        assert_eq!(read, expected);
        assert_eq!(origin.bytes(), origin_content());

        disk.drain().unwrap();
        assert_eq!(origin.bytes(), expected);
        assert_sound(&cache);
    }

    #[test]
    fn released_dirty_blocks_drain_to_their_origin() {
        on_a_copy(include_bytes!("../fixtures/version-1/disk.cache"), assert_content);
    }

    #[test]
    fn the_same_history_gives_the_same_content_today() {
        on_a_copy(&written_today("disk", Policy::Fifo, history), assert_content);
    }
}
