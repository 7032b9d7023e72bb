//! The specification against the library, and files of released versions against both.

mod common;

use std::time::{Duration, UNIX_EPOCH};

use common::model::{Item, State, Workload};
use common::{Scratch, assert_sound, describing, seed, sized, spec};
use ringcache::backing::{Backed, Mode, Store};
use ringcache::{Cache, Policy, Value};

/// What a get would show of these records.
fn visible(records: Vec<spec::Record>) -> State {
    let expiry = |record: &spec::Record| {
        (record.expiry != 0).then(|| UNIX_EPOCH + Duration::from_nanos(record.expiry))
    };
    let items = records.into_iter().map(|it| Item {
        expiry: expiry(&it),
        key: it.key,
        value: it.value,
        stamp: it.stamp,
    });
    State(items.filter(Item::is_visible).collect())
}

#[test]
fn a_reader_written_from_the_specification_agrees_with_the_library() {
    for (&policy, code) in Policy::ALL.iter().zip(1..) {
        let (scratch, mut workload) = (Scratch::in_memory(), Workload::new(seed(), 60, 900));
        let cache = scratch.create(sized(30_000, 80, policy));
        for _ in 0..40 {
            (0..50).for_each(|_| _ = workload.op().run(&cache, &State::of(&cache)));
            cache.sync().unwrap();
            let (bytes, state, stats) =
                (scratch.bytes(), State::of(&cache), cache.stats().unwrap());
            let file = spec::File::new(&bytes);
            let [_, tail, synced, epoch, policy, ..] = file.mark();
            assert_eq!(
                [8192, 8328, 8472, 8216].map(|at| file.shared_word(at)),
                [tail, synced, epoch, code]
            );
            assert_eq!((file.capacity, file.max_entries, policy), (30_000, 80, code));
            assert_eq!(
                [8344, 8352, 8440].map(|at| file.shared_word(at)),
                [stats.entries(), stats.live_bytes(), stats.puts()]
            );

            assert_eq!(visible(file.content(tail, synced)).by_key(), state.by_key());
            for key in (0..20).map(|_| workload.key()) {
                assert!(visible(file.look_up(&key)).0.iter().eq(state.values(&key)));
            }
        }
    }
}

#[test]
fn that_reader_opens_a_file_whose_ring_and_index_have_grown() {
    for policy in [Policy::Lru, Policy::Adaptive, Policy::None] {
        let (scratch, mut random) = (Scratch::in_memory(), fastrand::Rng::with_seed(seed()));
        let options = Cache::options().capacity(200_000).max_capacity(1 << 30).policy(policy);
        let cache = scratch.create(options);
        let (mut was_cut, mut spans_extents, mut keys) = (false, false, 0u64);
        for _ in 0..12 {
            // The ring laps before each growth, so that the cuts fall inside its extents.
            let laps = cache.stats().unwrap().capacity() * random.u64(100..200) / 100_000;
            (0..laps).for_each(|n| cache.put("filler", describing(0, n, 1000)).unwrap());
            for _ in 0..500 {
                let value = describing(keys, 1, random.usize(..300));
                cache.put(keys.to_le_bytes(), value).unwrap();
                cache.append(random.u64(..=keys).to_le_bytes(), keys.to_le_bytes()).unwrap();
                cache.remove(random.u64(..=4 * keys).to_le_bytes()).unwrap();
                keys += 1;
            }
            cache.sync().unwrap();

            let (bytes, state, stats) =
                (scratch.bytes(), State::of(&cache), cache.stats().unwrap());
            let (file, by_key) = (spec::File::new(&bytes), state.by_key());
            let [_, tail, synced, .., layout, _, _, _] = file.mark();
            assert_eq!([layout, file.shared_word(8232)], [file.layout.sequence; 2]);
            assert_eq!((file.capacity, file.slot_count()), (stats.capacity(), stats.index_slots()));
            assert_eq!(file.history.is_empty(), policy != Policy::Adaptive);

            let records = file.content(tail, synced);
            spans_extents |= records.iter().any(|it| {
                file.offset(it.end - 1) as u64 + 1
                    != file.offset(it.position) as u64 + (it.end - it.position)
            });
            assert_eq!(visible(records).by_key(), by_key);
            for key in (0..keys).map(u64::to_le_bytes) {
                let (found, expected) = (visible(file.look_up(&key)), by_key.get(&key[..]));
                assert!(found.0.iter().eq(expected.into_iter().flatten().copied()), "{key:?}");
            }
            let ring = &file.layout.ring;
            was_cut |= ring.len() > 2 && !ring.is_sorted_by_key(|extent| extent.start);
        }
        let bytes = scratch.bytes();
        let layout = spec::File::new(&bytes).layout;
        assert!(was_cut && spans_extents && layout.index.offset > spec::SECTION, "{layout:?}");
    }
}

const FAR_FUTURE: Duration = Duration::from_secs(1 << 33);

/// The history behind the files in `tests/fixtures/version-1`. It has every kind of record and
/// every flag, and wraps the ring.
fn write_golden_history(cache: &Cache) {
    cache.put("cleared", "gone").unwrap();
    cache.clear().unwrap();
    cache.put("moved", "kept").unwrap();
    (0..70).for_each(|version| cache.put("filler", describing(0, version, 1000)).unwrap());
    cache.put("stamped", Value::new("").stamp(7).expiry(UNIX_EPOCH + FAR_FUTURE)).unwrap();
    cache.put("expired", Value::new("gone").expiry(UNIX_EPOCH)).unwrap();
    cache.put([0xff; 300], [0, 1, 2]).unwrap();
    let mut batch = cache.transaction();
    ["first", "second", "third"].iter().for_each(|value| batch.append("several", value).unwrap());
    batch.remove("filler").unwrap();
    batch.commit().unwrap();
    cache.remove_nth("several", 1).unwrap();
    let options = Backed::options(Mode::WriteBack).autosync(ringcache::Autosync::Off);
    let backed = options.attach(cache.clone(), common::volatile(Cache::options())).unwrap();
    backed.put("clean", "written back").unwrap();
    backed.write_back().unwrap();
    backed.put("dirty", "unwritten").unwrap();
    backed.remove("tombstone").unwrap();
}

#[track_caller]
fn assert_golden_content(path: &std::path::Path) {
    let item = |key: &[u8], value: &[u8]| Item {
        key: key.into(),
        value: value.into(),
        stamp: 0,
        expiry: None,
    };
    let expected = State(vec![
        item(b"moved", b"kept"),
        Item { stamp: 7, expiry: Some(UNIX_EPOCH + FAR_FUTURE), ..item(b"stamped", b"") },
        item(&[0xff; 300], &[0, 1, 2]),
        item(b"several", b"first"),
        item(b"several", b"third"),
        item(b"clean", b"written back"),
        item(b"dirty", b"unwritten"),
    ]);
    let bytes = std::fs::read(path).unwrap();
    let file = spec::File::new(&bytes);
    let records = file.content(file.shared_word(8192), file.shared_word(8328));
    assert_eq!(
        Vec::from_iter(records.iter().filter(|it| it.dirty).map(|it| &it.key[..])),
        [&b"dirty"[..], b"tombstone"]
    );
    assert_eq!(visible(records).by_key(), expected.by_key());
    assert_eq!(State::of(&Cache::open_read_only(path).unwrap()).by_key(), expected.by_key());

    let (cache, store) = (Cache::open(path).unwrap(), common::volatile(Cache::options()));
    assert_eq!(State::of(&cache).by_key(), expected.by_key());
    assert_eq!(cache.get("several").unwrap().unwrap(), b"third");
    store.store(b"tombstone", b"old").unwrap();
    Backed::options(Mode::WriteBack).attach(cache.clone(), store.clone()).unwrap().drain().unwrap();
    assert_eq!(common::keys(&store), ["dirty"]);
    assert_sound(&cache);
}

#[test]
fn files_of_version_1_open_whole() {
    for bytes in [
        include_bytes!("fixtures/version-1/checkpointed.cache"),
        include_bytes!("fixtures/version-1/synced.cache"),
        include_bytes!("fixtures/version-1/unsynced.cache"),
    ] {
        let scratch = Scratch::in_memory();
        assert_golden_content(&scratch.copy_of(bytes));
    }
}

/// With `RINGCACHE_GOLDEN` set to a directory, it also saves the files, for a new format version.
#[test]
fn the_same_history_gives_the_same_content_today() {
    let scratch = Scratch::in_memory();
    let cache = scratch.create(sized(20_000, 50, Policy::Lru));
    write_golden_history(&cache);
    type Finish = fn(&Cache) -> ringcache::Result<()>;
    let endings: [(&str, Finish); 3] =
        [("unsynced", |_| Ok(())), ("synced", Cache::sync), ("checkpointed", Cache::checkpoint)];
    for (name, finish) in endings {
        finish(&cache).unwrap();
        if let Ok(directory) = std::env::var("RINGCACHE_GOLDEN") {
            std::fs::write(format!("{directory}/{name}.cache"), scratch.bytes()).unwrap();
        }
        assert_golden_content(&scratch.copy_of(&scratch.bytes()));
    }
}

type Finding = fn(&spec::File<'_>) -> bool;

/// Each file that uses a feature, the options that made it, and what the specification must find.
fn with_features() -> [(&'static str, ringcache::Options, Finding); 4] {
    [
        ("adaptive", sized(20_000, 50, Policy::Adaptive), |file| file.history.len() == 65_536),
        ("sparse", sized(20_000, 50, Policy::Lru).sparse(true), |file| file.sparse),
        ("growing", Cache::options().capacity(8192).max_capacity(1 << 30), |file| {
            let limits = file.growth.map(|it| (it.least_capacity, it.capacity));
            limits == Some((8192, 1 << 30))
        }),
        ("fixed", Cache::options().capacity(8192).max_capacity(1 << 30), |file| {
            file.growth.is_none() && file.is_limit_unchosen
        }),
    ]
}

#[test]
fn files_with_each_feature_open_whole_and_so_do_those_made_today() {
    for (name, options, has_feature) in with_features() {
        let scratch = Scratch::in_memory();
        let cache = scratch.create(options);
        write_golden_history(&cache);
        if name == "fixed" {
            cache.set_max_capacity(None).unwrap();
        }
        cache.sync().unwrap();
        if let Ok(directory) = std::env::var("RINGCACHE_GOLDEN") {
            std::fs::write(format!("{directory}/{name}.cache"), scratch.bytes()).unwrap();
        }
        let golden = format!("{}/tests/fixtures/features/{name}.cache", env!("CARGO_MANIFEST_DIR"));
        for bytes in [std::fs::read(golden).unwrap(), scratch.bytes()] {
            assert!(has_feature(&spec::File::new(&bytes)), "{name}");
            assert_golden_content(&scratch.copy_of(&bytes));
        }
    }
}

#[test]
fn a_file_with_a_labels_annex_opens_whole() {
    let (bytes, scratch) = (include_bytes!("fixtures/features/annex.cache"), Scratch::in_memory());
    let (label, annex) = spec::File::new(bytes).label().unwrap();
    assert_eq!((&label[0].to_le_bytes(), label[1], label[2]), (b"rc-disk1", 4096, 1 << 20));
    assert!(annex[0] != 0 && annex[1..] == [0; 13], "{annex:?}");
    assert_sound(&Cache::open(scratch.copy_of(bytes)).unwrap());
}
