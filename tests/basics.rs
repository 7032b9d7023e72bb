//! What each call does, one at a time.

mod common;

use std::io::{self, Read, Seek, SeekFrom};
use std::time::{Duration, SystemTime};

use common::{Scratch, assert_sound, describing, keys, refusal, sized, text, volatile};
use ringcache::{Cache, ErrorKind, Expiry, Policy, Slices, Value};

fn small() -> Cache {
    volatile(sized(1 << 20, 10_000, Policy::Lru))
}

fn values(cache: &Cache, key: &str) -> Vec<String> {
    let entries = cache.get_all(key).unwrap().into_iter();
    entries.map(|entry| String::from_utf8(entry.into_pair().1).unwrap()).collect()
}

#[test]
fn handles_can_be_shared_between_threads() {
    fn shareable<T: Send + Sync + Clone>(_: &T) {}
    let cache = small();
    shareable(&cache);
    let clone = cache.clone();
    std::thread::spawn(move || clone.put("key", "value").unwrap()).join().unwrap();
    assert_eq!(text(&cache, "key").unwrap(), "value");
}

#[test]
fn entries_outlive_the_handle() {
    let scratch = Scratch::new();
    scratch
        .create(Cache::options().capacity(1 << 20))
        .put("key", Value::new("").stamp(u64::MAX))
        .unwrap();
    let entry = Cache::open(&scratch.path).unwrap().get_entry("key").unwrap().unwrap();
    assert_eq!((entry.value(), entry.metadata().stamp()), (&b""[..], u64::MAX));
}

#[test]
fn get_into_replaces_the_buffer() {
    let (cache, mut buffer) = (small(), b"something longer".to_vec());
    cache.put("key", Slices::new(&[b"va", b"", b"lue"])).unwrap();
    assert!(cache.get_into("key", &mut buffer).unwrap());
    assert_eq!(buffer, b"value");
    assert!(!cache.get_into("other", &mut buffer).unwrap());
    assert_eq!(buffer, b"");
}

#[test]
fn get_many_answers_in_order() {
    let cache = small();
    let keys: Vec<_> = (0..100).map(|key| key.to_string()).collect();
    keys.iter().step_by(3).for_each(|key| cache.put(key, key).unwrap());
    let expected =
        keys.iter().enumerate().map(|(i, key)| (i % 3 == 0).then(|| key.clone().into_bytes()));
    assert_eq!(cache.get_many(&keys).unwrap(), Vec::from_iter(expected));
}

#[test]
fn get_range_copies_a_part_and_gives_the_true_size() {
    let (cache, value) = (small(), describing(1, 1, 10_000));
    cache.put("key", &value).unwrap();
    for (offset, len, copied) in
        [(0, 10, 10), (4000, 5000, 5000), (9990, 64, 10), (10_000, 8, 0), (u64::MAX, 8, 0)]
    {
        let mut buffer = vec![0; len];
        let excerpt = cache.get_range("key", offset, &mut buffer).unwrap().unwrap();
        assert_eq!((excerpt.copied(), excerpt.value_len()), (copied, 10_000));
        assert_eq!(buffer[..copied], value[offset.min(10_000) as usize..][..copied]);
    }
    assert_eq!(cache.get_range("other", 0, &mut [0; 8]).unwrap(), None);
}

#[test]
fn conditional_writes_happen_only_when_their_condition_holds() {
    let cache = small();
    assert!(!cache.compare_and_swap("key", Some(b""), "0").unwrap());
    assert!(cache.put_if_absent("key", "1").unwrap());
    assert!(!cache.put_if_absent("key", "2").unwrap());
    assert!(!cache.compare_and_swap("key", Some(b"2"), "3").unwrap());
    assert!(cache.compare_and_swap("key", Some(b"1"), "4").unwrap());
    assert_eq!(text(&cache, "key").unwrap(), "4");
}

#[test]
fn a_counter_is_decimal_text_and_keeps_its_expiry() {
    let cache = small();
    assert_eq!(cache.increment("new", -2).unwrap(), -2);
    cache.put("key", Value::new("41").expiry(Duration::from_secs(1000)).stamp(5)).unwrap();
    let before = cache.metadata("key").unwrap().unwrap();
    assert_eq!(cache.increment("key", 1).unwrap(), 42);
    let after = cache.metadata("key").unwrap().unwrap();
    assert_eq!((after.expiry(), after.stamp()), (before.expiry(), 5));

    refusal(cache.increment("key", i64::MAX), |kind| matches!(kind, ErrorKind::Overflow));
    assert_eq!(text(&cache, "key").unwrap(), "42");
    cache.put("key", "forty").unwrap();
    refusal(cache.increment("key", 1), |kind| matches!(kind, ErrorKind::NotANumber));
}

#[test]
fn a_key_holds_several_values_in_order() {
    let cache = small();
    ["a", "b", "c"].iter().for_each(|value| cache.append("key", value).unwrap());
    assert_eq!((text(&cache, "key").unwrap(), cache.len().unwrap()), ("c".into(), 3));
    assert!(cache.remove_nth("key", 1).unwrap() && !cache.remove_nth("key", 2).unwrap());
    assert_eq!(values(&cache, "key"), ["a", "c"]);
    cache.put("key", "only").unwrap();
    assert_eq!(values(&cache, "key"), ["only"]);
}

#[test]
fn an_expired_entry_is_absent_to_every_call() {
    let cache = small();
    let expire = || cache.put("key", Value::new("7").expiry(Duration::ZERO)).unwrap();
    expire();
    assert_eq!((text(&cache, "key"), cache.contains("key").unwrap()), (None, false));
    assert!(
        cache.is_empty().unwrap() && keys(&cache).is_empty() && values(&cache, "key").is_empty()
    );
    assert_eq!(cache.lock_shared().unwrap().walk().unwrap().count(), 0);
    assert!(!cache.touch("key", Expiry::Never).unwrap() && !cache.remove("key").unwrap());
    expire();
    assert!(cache.put_if_absent("key", "new").unwrap());
    expire();
    assert_eq!(cache.increment("key", 1).unwrap(), 1);
}

#[test]
fn an_entry_expires_when_its_time_comes_unless_renewed() {
    let cache = small();
    let soon = SystemTime::now() + Duration::from_millis(30);
    cache.put("renewed", Value::new("1").expiry(Duration::from_secs(1000))).unwrap();
    assert!(cache.touch("renewed", Expiry::Never).unwrap());
    cache.put("key", "1").unwrap();
    assert!(cache.touch("key", soon).unwrap());
    common::eventually(|| !cache.contains("key").unwrap());
    assert!(SystemTime::now() >= soon);
    assert_eq!(cache.metadata("renewed").unwrap().unwrap().expiry(), None);
}

#[test]
fn a_very_long_time_to_live_saturates() {
    let (cache, century) = (small(), Duration::from_secs(100 * 365 * 86_400));
    for ttl in [century, 10 * century, Duration::MAX] {
        let least = SystemTime::now() + century;
        cache.put("key", Value::new("1").expiry(ttl)).unwrap();
        assert!(cache.metadata("key").unwrap().unwrap().expiry().unwrap() >= least);
    }
}

#[test]
fn removal_by_prefix_predicate_and_expiry_takes_only_what_matches() {
    let cache = small();
    for key in ["user:1", "user:2", "page:1", "page:2"] {
        cache.put(key, &key[5..]).unwrap();
    }
    cache.put("stale", Value::new("1").expiry(Duration::ZERO)).unwrap();
    assert_eq!(cache.remove_prefix("user:").unwrap(), 2);
    assert_eq!(cache.remove_where(|entry| entry.value() == b"1").unwrap(), 1);
    assert_eq!(cache.purge_expired().unwrap(), 1);
    assert_eq!((keys(&cache), cache.stats().unwrap().entries()), (vec!["page:2".into()], 1));

    let rewrite_while_judging = |_: &ringcache::Entry<'_>| cache.put("page:2", "changed").is_ok();
    assert_eq!(cache.remove_where(rewrite_while_judging).unwrap(), 0);
}

#[test]
fn a_large_value_streams_in_and_out() {
    let (cache, value) = (volatile(Cache::options()), describing(1, 1, 9 << 20));
    cache.put("known", cache.spool(&value[..], Some(9 << 20)).unwrap()).unwrap();
    cache.put("unknown", cache.spool(&value[..], None).unwrap()).unwrap();
    for mut reader in cache.iter().unwrap().readers().map(Result::unwrap) {
        let mut read = Vec::new();
        reader.read_to_end(&mut read).unwrap();
        assert!(read == value);
        reader.seek(SeekFrom::End(-4)).unwrap();
        assert_eq!(io::copy(&mut reader, &mut io::sink()).unwrap(), 4);
    }
    assert_eq!(cache.len().unwrap(), 2);
}

#[test]
fn a_stream_follows_a_moved_value_and_fails_on_an_evicted_one() {
    let (cache, value) = (small(), describing(1, 1, 100_000));
    let lap = || (0..30).for_each(|_| cache.put("filler", [0; 100_000]).unwrap());
    cache.put("key", &value).unwrap();
    let (mut reader, mut half) = (cache.reader("key").unwrap().unwrap(), vec![0; 50_000]);
    lap();
    reader.read_exact(&mut half).unwrap();
    assert!(half == value[..50_000]);
    cache.remove("key").unwrap();
    lap();
    assert_eq!(reader.read_exact(&mut half).unwrap_err().kind(), io::ErrorKind::Other);
}

#[test]
fn a_failing_or_short_value_reader_changes_nothing() {
    struct Broken;
    impl Read for Broken {
        fn read(&mut self, _: &mut [u8]) -> io::Result<usize> {
            Err(io::Error::other("cable pulled"))
        }
    }
    let (cache, is_io) = (small(), |kind: &ErrorKind| matches!(kind, ErrorKind::Io { .. }));
    cache.put("key", "old").unwrap();
    let put = |reader: &mut dyn Read| cache.put("key", cache.spool(reader, Some(100))?);
    assert!(refusal(put(&mut b"start".chain(Broken)), is_io).contains("cable pulled"));
    assert!(refusal(put(&mut &b"short"[..]), is_io).contains("after 5 of 100 bytes"));
    assert_eq!(text(&cache, "key").unwrap(), "old");
    assert_sound(&cache);
}

#[test]
fn a_transaction_is_invisible_until_replayed_and_cancelled_by_drop() {
    let cache = small();
    let staged = |value| {
        let mut batch = cache.transaction();
        batch.put("a", value).unwrap();
        batch.append("b", value).unwrap();
        batch
    };
    drop(staged("dropped"));
    staged("cancelled").cancel();
    staged("logged").commit_to_log().unwrap();
    cache.sync().unwrap();
    assert!(cache.needs_replay().unwrap() && cache.is_empty().unwrap());
    assert_eq!(cache.lock_shared().unwrap().get("a").unwrap(), None);
    assert_eq!(cache.inspect(1).unwrap().pending_records(), 2);

    assert!(!cache.put_if_absent("a", "any write replays first").unwrap());
    assert!(!cache.needs_replay().unwrap());
    assert_eq!(values(&cache, "b"), ["logged"]);
}

#[test]
fn a_transaction_larger_than_memory_allows_commits_whole() {
    let cache = volatile(Cache::options());
    let mut batch = cache.transaction();
    (0..3000u64).for_each(|key| batch.put(key.to_le_bytes(), describing(key, 0, 4000)).unwrap());
    batch.commit().unwrap();
    let versions = cache
        .iter()
        .unwrap()
        .zip(0..)
        .map(|(entry, key)| common::version_of(key, entry.unwrap().value()));
    assert_eq!(versions.count(), 3000);
}

#[test]
fn a_walk_gives_positions_at_which_the_records_lie() {
    let scratch = Scratch::new();
    let cache = scratch.create(sized(4096, 16, Policy::Fifo));
    ["first", "second"].iter().for_each(|key| cache.put(key, "-value").unwrap());
    let (guard, file) = (cache.lock_shared().unwrap(), scratch.bytes());
    let stored = |entry: ringcache::Entry<'_>| {
        file[entry.metadata().file_offset() as usize + 24..][..entry.key().len() + 6].to_vec()
    };
    assert_eq!(
        Vec::from_iter(guard.walk().unwrap().map(stored)),
        [&b"first-value"[..], b"second-value"]
    );
}

#[test]
fn an_error_converts_to_io_and_names_the_file() {
    let scratch = Scratch::new();
    let error = io::Error::from(Cache::open(&scratch.path).unwrap_err());
    assert_eq!(error.kind(), io::ErrorKind::NotFound);
    assert!(error.to_string().contains("test.cache: cannot open the file"));
}

#[test]
fn an_entry_that_changes_after_it_was_judged_stays_even_if_it_has_the_same_sum() {
    let (cache, [old, new]) = (common::volatile(Cache::options()), common::colliding_values());
    cache.put("key", old).unwrap();
    let removed = cache.remove_where(|entry| entry.value() == old && cache.put("key", new).is_ok());
    assert_eq!(removed.unwrap(), 0);
    assert_eq!(cache.get("key").unwrap().unwrap(), new);
}

#[test]
fn wrapping_a_value_again_keeps_its_expiry() {
    let cache = common::volatile(Cache::options());
    cache.put("key", Value::new(Value::new("").expiry(Duration::from_secs(60))).stamp(1)).unwrap();
    let metadata = cache.metadata("key").unwrap().unwrap();
    assert!(metadata.expiry().is_some() && metadata.stamp() == 1);
}

#[test]
fn an_unwrapped_error_shows_its_message() {
    let error = common::volatile(Cache::options()).put("", "value").unwrap_err();
    assert!(format!("{error:?}").contains("the key is empty"));
}

#[test]
fn iteration_gives_each_value_once_though_its_key_is_touched_meanwhile() {
    for seen_before in 0..4 {
        let cache = common::volatile(Cache::options().capacity(1 << 20));
        // The last value takes the slot of the first, so that slots and values are out of order.
        ["0", "a", "b"].iter().for_each(|value| cache.append("key", value).unwrap());
        cache.remove_nth("key", 0).and_then(|_| cache.append("key", "c")).unwrap();
        cache.append("other", Value::new("expired").expiry(Duration::ZERO)).unwrap();
        cache.append("other", "d").unwrap();

        let mut values = cache.iter().unwrap().map(|entry| entry.unwrap().into_pair().1);
        let mut seen = Vec::from_iter(values.by_ref().take(seen_before));
        assert!(["key", "other"].iter().all(|key| cache.touch(key, Duration::MAX).unwrap()));
        seen.extend(values);
        seen.sort();
        assert_eq!(seen.concat(), b"abcd");
    }
}
