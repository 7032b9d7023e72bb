//! Readers, iterators, guards and backups that are at work while a cache grows.

use std::collections::BTreeMap;
use std::io::Read;
use std::os::unix::fs::MetadataExt;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::thread;

use ringcache::{Cache, ErrorKind, Policy};

use crate::common::process::{shared_words, spawn};
use crate::common::{self, Scratch, assert_sound, describing, effort, refusal, seed, version_of};
use crate::{MIB, assert_holds, fill, growing, inode};

/// The ring and the index of a cache, which are both to grow.
fn sizes(cache: &Cache) -> [u64; 2] {
    let stats = cache.stats().unwrap();
    [stats.capacity(), stats.index_slots()]
}

#[test]
fn an_iterator_gives_each_entry_once_though_they_move_and_the_index_changes() {
    let mut random = fastrand::Rng::with_seed(seed());
    for _ in 0..effort(6) {
        let (scratch, policy) = (Scratch::in_memory(), *random.choice(Policy::ALL).unwrap());
        let cache = scratch.create(growing(1 << 30).capacity(512).policy(policy));
        fill(&cache, 0..300, 100);
        (0..3).for_each(|value| (0..20).for_each(|key| cache.append([key], [value]).unwrap()));
        let (first, mut added) = (sizes(&cache), 1000..);
        let mut seen = BTreeMap::<Vec<u8>, Vec<Vec<u8>>>::new();
        for entry in Cache::open_read_only(&scratch.path).unwrap().iter().unwrap() {
            let (key, value) = entry.unwrap().into_pair();
            seen.entry(key).or_default().push(value);
            // The writes stop at last, or the iterator might go on finding new keys.
            for _ in 0..if added.start < 9000 { random.usize(..40) } else { 0 } {
                let key =
                    if random.u8(..3) == 0 { added.next().unwrap() } else { random.u64(..300) };
                fill(&cache, key..key + 1, 100);
            }
        }
        assert!((0..300u64).all(|key| seen.contains_key(&key.to_le_bytes()[..])), "{policy}");
        for (key, values) in seen {
            match key[..] {
                [_] => assert_eq!(values, [[0], [1], [2]], "{policy}"),
                _ => assert_eq!(values.len(), 1, "{policy}"),
            }
        }
        let last = sizes(&cache);
        assert!(
            last[0] > first[0] && last[1] > first[1] && cache.stats().unwrap().copied_bytes() > 0
        );
    }
}

#[test]
fn a_stream_goes_on_through_growth_and_moves_of_its_value() {
    let scratch = Scratch::in_memory();
    let cache = scratch.create(growing(1 << 30));
    fill(&cache, 0..1, 200_000);
    let mut stream = Cache::open(&scratch.path).unwrap().reader([0; 8]).unwrap().unwrap();
    let (mut value, mut piece) = (Vec::new(), [0; 20_000]);
    for round in 1..=10 {
        stream.read_exact(&mut piece).unwrap();
        value.extend_from_slice(&piece);
        (0..3).for_each(|_| fill(&cache, 1..round * 1500, 100));
    }
    assert_eq!(version_of(0, &value), 1);
    assert!(cache.stats().unwrap().copied_bytes() > 200_000);
}

/// Runs `look` again and again in other processes, while this one overwrites 500 keys and adds
/// others, so that ring and index grow many times. Each look is given the least version of the 500.
fn beside_growth(look: impl Fn(&Cache, u64)) {
    let scratch = Scratch::in_memory();
    let cache = scratch.create(growing(1 << 30).capacity(512));
    fill(&cache, 0..500, 50);
    let [version, looks, stop] = shared_words(3) else { unreachable!() };
    version.store(1, SeqCst);
    let mut lookers = [true, false].map(|is_read_only| {
        let cache = Cache::options().read_only(is_read_only).open(&scratch.path).unwrap();
        spawn(|| {
            while stop.load(SeqCst) == 0 {
                look(&cache, version.load(SeqCst));
                looks.fetch_add(1, SeqCst);
            }
            assert_eq!(cache.stats().unwrap().damaged_records(), 0);
        })
    });
    for round in 2..effort(60) as u64 {
        let before = looks.load(SeqCst);
        for key in 0..500u64 {
            cache.put(key.to_le_bytes(), describing(key, round, 50)).unwrap();
            fill(&cache, round * 500 + key..round * 500 + key + 1, 16);
        }
        version.store(round, SeqCst);
        while looks.load(SeqCst) == before && round % 4 == 0 {
            lookers.iter_mut().for_each(|it| it.assert_running());
            thread::yield_now();
        }
    }
    stop.store(1, SeqCst);
    lookers.into_iter().for_each(|looker| looker.join());
    assert_sound(&cache);
}

#[test]
fn a_get_never_misses_and_never_goes_back() {
    let keys = Vec::from_iter((0..500u64).map(u64::to_le_bytes));
    beside_growth(|cache, least| {
        let singly = keys.iter().map(|key| cache.get(key).unwrap());
        for (key, value) in (0..500).cycle().zip(singly.chain(cache.get_many(&keys).unwrap())) {
            assert!(version_of(key, &value.unwrap()) >= least);
        }
    });
}

#[test]
fn a_check_an_inspection_and_a_walk_find_all_in_order() {
    beside_growth(|cache, _| {
        let report = cache.check().unwrap();
        assert!(report.is_sound(), "{report:?}");
        assert!(cache.inspect(64).unwrap().spans().iter().all(|span| span.damaged() == 0));
        let keys = cache.iter().unwrap().keys().map(|key| key.unwrap().0);
        let numbers = keys.map(|key| u64::from_le_bytes(key.try_into().unwrap()));
        assert_eq!(numbers.filter(|&key| key < 500).count(), 500);
    });
}

#[test]
fn a_backup_has_every_entry() {
    beside_growth(|cache, least| {
        let scratch = Scratch::in_memory();
        match cache.backup(&scratch.path) {
            // Only a handle that may write can hold off writers that keep overtaking it.
            Err(error) if matches!(error.kind(), ErrorKind::Gone) => return,
            made => made.unwrap(),
        }
        let backup = Cache::open(&scratch.path).unwrap();
        for key in 0..500u64 {
            assert!(version_of(key, &backup.get(key.to_le_bytes()).unwrap().unwrap()) >= least);
        }
        assert_holds(&backup, 1000..(least + 1) * 500);
    });
}

#[test]
fn a_guard_keeps_other_writers_out_across_growth() {
    let scratch = Scratch::in_memory();
    let cache = scratch.create(growing(1 << 30));
    let (other, stop) = (Cache::open(cache.path().unwrap()).unwrap(), AtomicBool::new(false));
    thread::scope(|scope| {
        scope.spawn(|| {
            while !stop.load(SeqCst) {
                other.increment("counter", 1).unwrap();
            }
        });
        common::eventually(|| cache.contains("counter").unwrap());
        let mut guard = cache.lock().unwrap();
        let before = guard.get("counter").unwrap().unwrap().to_vec();
        (0..3000u32).for_each(|key| guard.put(key.to_le_bytes(), [0; 3000]).unwrap());
        stop.store(true, SeqCst);
        assert_eq!(guard.get("counter").unwrap().unwrap(), before);
        refusal(cache.put("own", ""), |it| matches!(it, ErrorKind::Deadlock));
    });
}

#[test]
fn writers_that_race_through_many_growths_lose_nothing() {
    let (scratch, seed) = (Scratch::in_memory(), seed());
    let cache = scratch.create(growing(1 << 30));
    let work = |writer: u64| {
        let cache = Cache::open(cache.path().unwrap()).unwrap();
        let (mut random, mut versions) =
            (fastrand::Rng::with_seed(seed ^ writer), vec![None; 8000]);
        for version in 0..20_000 {
            let number = random.usize(..versions.len());
            let key = writer << 32 | number as u64;
            versions[number] = (random.u8(..8) > 0).then_some(version);
            match versions[number] {
                Some(_) => cache.put(key.to_le_bytes(), describing(key, version, 1000)).unwrap(),
                None => drop(cache.remove(key.to_le_bytes()).unwrap()),
            }
        }
        versions
    };
    let work = &work;
    let outcomes = thread::scope(|scope| {
        [0, 1, 2, 3].map(|writer| scope.spawn(move || work(writer))).map(|it| it.join().unwrap())
    });
    for (writer, versions) in (0u64..).zip(outcomes) {
        for (key, version) in (writer << 32..).zip(versions) {
            let value = cache.get(key.to_le_bytes()).unwrap();
            assert_eq!(value.map(|value| version_of(key, &value)), version);
        }
    }
    assert_sound(&cache);
}

#[test]
fn a_peek_is_no_get_and_tells_of_the_file_that_it_read() {
    let scratch = Scratch::new();
    let cache = scratch.create(Cache::options().max_capacity(64 << 20));
    cache.put("key", "value").unwrap();
    let (inode, reader) = (scratch.path.metadata().unwrap().ino(), cache.peek("key").unwrap());
    cache.repair().unwrap();
    assert_eq!(reader.unwrap().file_metadata().ino(), inode);
    assert_ne!(cache.lock().unwrap().file_metadata().unwrap().ino(), inode);
    assert_eq!((cache.stats().unwrap().gets(), cache.value_count("key").unwrap()), (0, 1));
}

#[test]
fn idle_readers_and_iterators_keep_no_later_layout_mapped() {
    let scratch = Scratch::in_memory();
    let cache = scratch.create(growing(1 << 30));
    cache.put("small", "value").and_then(|()| cache.put("large", [7; 100_000])).unwrap();
    let (readers, iterator) = (["small", "large"].map(|key| cache.reader(key)), cache.iter());
    for step in 0..200 {
        cache.resize(MIB + step * 65_536, None).unwrap();
    }
    assert_eq!(cache.len().unwrap(), 2);
    let maps = std::fs::read_to_string("/proc/self/maps").unwrap();
    let inode = format!(" {} ", inode(&cache));
    assert!(maps.lines().filter(|line| line.contains(&inode)).count() < 30, "{maps}");
    let lengths = readers.map(|it| std::io::copy(&mut it.unwrap().unwrap(), &mut std::io::sink()));
    assert_eq!((lengths.map(Result::unwrap), iterator.unwrap().count()), ([5, 100_000], 2));
}

#[test]
fn a_get_under_an_old_layout_notes_no_use_in_what_has_become_a_value() {
    let scratch = Scratch::in_memory();
    let cache = scratch.create(growing(1 << 30));
    cache.put("first", "value").unwrap();
    let (bytes, file) = (std::fs::read(&scratch.path).unwrap(), cache.inspect(1).unwrap());
    let index = &bytes[file.index_offset() as usize..file.ring_offset() as usize];
    let slot = index.chunks(8).find(|word| word != &[0; 8]).unwrap();
    // Between the two gets, the index becomes a part of the ring, and is filled with that word.
    let outgrow = |number, _: Option<&[u8]>| {
        if number == 0 {
            (0..20_000u64).for_each(|key| cache.put(key.to_le_bytes(), "").unwrap());
            (0..40u64).for_each(|key| cache.put(key.to_le_bytes(), slot.repeat(1 << 15)).unwrap());
        }
    };
    cache.get_each(&["absent", "first"], outgrow).unwrap();
    assert_sound(&cache);
}
