//! Each limit is reachable, and one more is refused with nothing lost.

mod common;

use common::{Scratch, assert_sound, describing, keys, refusal, seed, sized, volatile};
use ringcache::{Cache, ErrorKind, Limit, Policy, Slices, Value};

#[track_caller]
fn assert_exceeds<T: std::fmt::Debug>(result: ringcache::Result<T>, expected: Limit, bound: u64) {
    let error = result.unwrap_err();
    assert!(
        matches!(error.kind(), ErrorKind::OutOfRange { limit, .. } if *limit == expected),
        "{error}"
    );
    assert!(error.to_string().contains(&bound.to_string()), "{error}");
}

#[test]
fn a_key_has_one_byte_to_64_kib() {
    let cache = volatile(Cache::options().capacity(1 << 20));
    cache.put([7; 65_536], "value").unwrap();
    assert_eq!(cache.get([7; 65_536]).unwrap().unwrap(), b"value");
    assert_exceeds(cache.put([7; 65_537], "value"), Limit::Key, 65_536);
    assert_exceeds(cache.put("", "value"), Limit::Key, 1);
    assert_exceeds(cache.get(""), Limit::Key, 1);
    assert_sound(&cache);
}

#[test]
fn an_entry_may_take_a_quarter_of_the_ring_or_nearly_all_under_fifo() {
    for &policy in Policy::ALL {
        let cache = volatile(sized(100_000, 16, policy));
        let limit = if policy == Policy::Fifo { 99_952 } else { 25_000 };
        cache.put("bystander", "1").unwrap();
        assert_exceeds(cache.put("k", vec![0; limit]), Limit::Entry, limit as u64);
        assert_exceeds(cache.spool(std::io::repeat(0), None), Limit::Entry, limit as u64);
        assert_eq!(keys(&cache), ["bystander"]);
        let largest = Value::new(vec![0; limit - 1]).stamp(1).expiry(std::time::Duration::MAX);
        cache.append("k", largest).unwrap();
        assert!(cache.remove("k").unwrap());
    }
}

#[test]
fn any_legal_put_succeeds_whatever_came_before() {
    let mut random = fastrand::Rng::with_seed(seed());
    for policy in [Policy::Fifo, Policy::Lru, Policy::Lfu, Policy::Gdsf] {
        for capacity in [512, 1001, 65_536, 200_000] {
            let cache = volatile(sized(capacity, 100, policy));
            let longest = cache.stats().unwrap().max_entry_bytes() as usize - 1;
            for version in 0..2000 {
                let (key, len) = (random.u8(..), longest >> random.u32(..8).saturating_sub(1));
                let value = describing(key.into(), version, len);
                cache.put([key], &value).unwrap();
                assert!(cache.get([key]).unwrap() == Some(value));
            }
            assert_sound(&cache);
        }
    }
}

#[test]
fn a_key_holds_4096_values() {
    let cache = volatile(sized(1 << 20, 5000, Policy::Lru));
    let mut batch = cache.transaction();
    (0..4095u16).for_each(|n| batch.append("key", n.to_le_bytes()).unwrap());
    batch.commit().unwrap();
    cache.append("key", 4095u16.to_le_bytes()).unwrap();
    assert_exceeds(cache.append("key", "more"), Limit::ValuesPerKey, 4096);
    let values = cache.get_all("key").unwrap();
    assert!(
        values
            .iter()
            .map(|entry| entry.value().to_vec())
            .eq((0..4096u16).map(|n| n.to_le_bytes().to_vec()))
    );
}

#[test]
fn a_transaction_may_fill_the_ring_and_the_index_but_no_more() {
    let cache = volatile(sized(4096, 40, Policy::Lru));
    let staged = |count: u8, len: usize| {
        let mut batch = cache.transaction();
        (0..count).try_for_each(|key| batch.put([key], vec![0; len])).map(|()| batch)
    };
    assert_exceeds(staged(41, 1).unwrap().commit(), Limit::TransactionEntries, 40);
    cache.put("bystander", "1").unwrap();
    assert_exceeds(staged(33, 103), Limit::TransactionBytes, 4096);
    assert_exceeds(staged(41, 1).unwrap().commit(), Limit::TransactionEntries, 40);
    assert_eq!(keys(&cache), ["bystander"]);
    for (count, len) in [(32, 103), (40, 1)] {
        staged(count, len).unwrap().commit().unwrap();
        assert_eq!(cache.len().unwrap(), u64::from(count));
    }
}

#[test]
fn geometry_out_of_range_creates_nothing() {
    let scratch = Scratch::new();
    let create = |capacity, entries| sized(capacity, entries, Policy::Lru).create(&scratch.path);
    assert_exceeds(create(511, 16), Limit::Capacity, 512);
    assert_exceeds(create(u64::MAX, 16), Limit::Capacity, 1 << 40);
    assert_exceeds(create(4096, 0), Limit::MaxEntries, 1);
    assert_exceeds(create(4096, u64::MAX), Limit::MaxEntries, 1 << 35);
    assert!(!scratch.path.exists());
}

#[test]
fn a_sparse_ring_of_a_tebibyte_works() {
    let scratch = Scratch::new();
    scratch.create(sized(1 << 40, 1000, Policy::Lru).sparse(true)).put("key", "value").unwrap();
    let cache = Cache::open(&scratch.path).unwrap();
    assert_eq!(keys(&cache), ["key"]);

    let mebibyte = vec![0; 1 << 20];
    let too_long = cache.put("k", Slices::new(&[&mebibyte[..]; 2048]));
    assert!(
        refusal(too_long, |kind| matches!(kind, ErrorKind::OutOfRange { .. }))
            .contains("2147483648")
    );
}

#[test]
#[ignore = "needs 2 GiB of disk"]
fn an_entry_of_two_gibibytes_is_stored_and_read_back() {
    let scratch = Scratch::new();
    let cache = scratch.create(sized(3 << 30, 16, Policy::Fifo).sparse(true));
    let mebibyte = describing(1, 1, 1 << 20);
    let mut parts = [&mebibyte[..]; 2048];
    parts[0] = &mebibyte[1..];
    cache.put("k", Slices::new(&parts)).unwrap();
    let mut last = vec![0; 1 << 20];
    let excerpt = cache.get_range("k", (2047 << 20) - 1, &mut last).unwrap().unwrap();
    assert!(excerpt.value_len() == (2 << 30) - 1 && last == mebibyte);
}
