//! Opens and uses a file with arbitrary changes. Checksums are made right again afterwards, so
//! that the changes reach the code behind them.
#![no_main]

#[path = "../../tests/common/spec.rs"]
#[allow(dead_code)]
mod spec;

use std::io::Read;
use std::time::Duration;

use libfuzzer_sys::arbitrary::{self, Arbitrary};
use ringcache::backing::{Backed, Mode};
use ringcache::{Cache, Policy, Value};

#[derive(Arbitrary, Debug)]
struct Input {
    policy: u8,
    writes: u8,
    growth: Option<Growth>,
    checkpoint: bool,
    /// In the same file, so that its index is believed, or else in a copy.
    in_place: bool,
    reseal: bool,
    patches: Vec<(Place, u16, Patch)>,
}

/// How far the cache grows before it is changed.
#[derive(Arbitrary, Debug)]
struct Growth {
    /// Small entries make the index grow, and some numbers of them leave it half way.
    small_entries: u8,
    /// Enough of these cut the ring.
    large_entries: u8,
    /// Leaves the marks with an earlier layout than the file's.
    syncs_first: bool,
}

#[derive(Arbitrary, Debug)]
enum Place {
    Superblock,
    Marks,
    Layouts,
    OneLayout,
    Words,
    Index,
    NextIndex,
    Ring,
    RecordHeader,
}

#[derive(Arbitrary, Debug)]
enum Patch {
    Set(u64),
    Add(i16),
    Flip(u8),
}

fn write(cache: &Cache, n: u8) -> ringcache::Result<()> {
    let (key, value) = ([n % 11], vec![n; usize::from(n) * 2]);
    match n % 8 {
        0 => cache.remove(key).map(drop),
        1 | 2 => cache.append(key, value),
        3 => cache.put(
            key,
            Value::new(value).stamp(1).expiry(Duration::from_secs(u64::from(n & 8) << 20)),
        ),
        4 => {
            let mut batch = cache.transaction();
            batch.put(key, &value).and(batch.append([n % 7], &value)).and(batch.commit_to_log())
        }
        _ => cache.put(key, value),
    }
}

/// Errors are fine, since a small cache may be full.
fn grow(cache: &Cache, growth: &Growth) {
    for n in 0..growth.large_entries % 32 {
        let _ = cache.put([n, 0], [n; 5000]);
    }
    for n in 0..growth.small_entries {
        let _ = cache.put([n, 1], "");
    }
}

fn patched(original: &[u8], input: &Input) -> Vec<u8> {
    let (file, mut bytes) = (spec::File::new(original), original.to_vec());
    let (tail, head) = (file.shared_word(8192), file.shared_word(8328));
    let next =
        |&position: &u64| file.parse(position).map(|record| record.end).filter(|&end| end < head);
    let records: Vec<u64> = std::iter::successors(Some(tail), next).collect();

    let in_index =
        |index: spec::Index, at: usize| index.offset + at * 8 % (64 * index.buckets as usize);

    for (place, at, patch) in &input.patches {
        let at = usize::from(*at);
        let offsets = match place {
            Place::Superblock => vec![at % 15 * 8, 61_440 + at % 15 * 8],
            Place::Marks => vec![4096 + at % 15 * 8, 24_576 + at % 15 * 8],
            Place::Layouts => spec::LAYOUTS.map(|copy| copy + at % 32 * 8).into(),
            Place::OneLayout => vec![spec::LAYOUTS[at / 32 % 4] + at % 32 * 8],
            Place::Words => vec![8192 + at % 85 * 8],
            Place::Index => vec![in_index(file.layout.index, at)],
            Place::NextIndex => Vec::from_iter(file.layout.next_index.map(|it| in_index(it, at))),
            Place::Ring => vec![file.offset(tail + at as u64 * 8 % (head - tail + 800))],
            Place::RecordHeader => {
                vec![file.offset(records[at / 4 % records.len()] + 8 + at as u64 % 4 * 8)]
            }
        };
        for offset in offsets {
            let word = match *patch {
                Patch::Set(word) => word,
                Patch::Add(amount) => spec::word(&bytes, offset).wrapping_add_signed(amount.into()),
                Patch::Flip(bit) => spec::word(&bytes, offset) ^ 1 << (bit % 64),
            };
            bytes[offset..offset + 8].copy_from_slice(&word.to_le_bytes());
        }
    }
    if input.reseal {
        let with_old_header = [&original[..65_536], &bytes[65_536..]].concat();
        let file = spec::File::new(&with_old_header);
        for record in records.iter().filter_map(|&position| file.parse(position)) {
            bytes[file.offset(record.position)..][..8]
                .copy_from_slice(&record.sums[1].to_le_bytes());
        }
        for block in spec::SEALED_BLOCKS {
            let seal = spec::seal(&bytes[block..]);
            bytes[block + 120..block + 128].copy_from_slice(&seal.to_le_bytes());
        }
        for copy in spec::LAYOUTS {
            if let Some(seal) = spec::layout_seal(&bytes[copy..]) {
                bytes[copy..copy + 8].copy_from_slice(&seal.to_le_bytes());
            }
        }
    }
    bytes
}

/// Errors are fine. A panic, a hang or a huge allocation is not, and neither is a get that gives
/// something other than what was just put.
fn exercise(cache: &Cache) {
    for key in 0..11 {
        let _ = (cache.get([key]), cache.get_all([key]), cache.get_range([key], 3, &mut [0; 9]));
    }
    if let Ok(entries) = cache.iter() {
        entries
            .readers()
            .flatten()
            .for_each(|mut reader| drop(reader.read_to_end(&mut Vec::new())));
    }
    let _ = (cache.len(), cache.stats(), cache.check(), cache.inspect(7), cache.purge_expired());
    let _ = cache.lock_shared().and_then(|guard| guard.walk().map(Iterator::count));
    for n in 100..140 {
        let _ = write(cache, n);
        if cache.put("fresh", [n]).is_ok() {
            assert!(cache.get("fresh").unwrap_or(None).is_none_or(|value| value == [n]));
        }
    }
    // These make a cache grow that can.
    (0..40).for_each(|n| drop(cache.put([n, 2], vec![n; if n == 0 { 20_000 } else { 0 }])));
    let store = Cache::options().capacity(1 << 16).create_volatile("/dev/shm").unwrap();
    let _ = Backed::options(Mode::WriteThrough)
        .attach(cache.clone(), store)
        .and_then(|backed| backed.write_back());
    let _ = (
        cache.evict_next(),
        cache.increment("n", 1),
        cache.touch([1], None::<Duration>),
        cache.sync(),
    );
    if cache.repair().is_ok() {
        let report = cache.check().unwrap();
        assert!(report.is_sound(), "{report:?}");
    }
}

libfuzzer_sys::fuzz_target!(|input: Input| {
    let directory = tempfile::tempdir_in("/dev/shm").unwrap();
    let [path, copy] = ["cache", "copy"].map(|name| directory.path().join(name));
    let policy = Policy::ALL[usize::from(input.policy) % Policy::ALL.len()];
    // An open that named the size would undo a patch of it before the cache was used.
    let options = Cache::options().lock_timeout(Duration::ZERO);
    let sized = options.clone().capacity(4096).policy(policy);
    let sized =
        if input.growth.is_some() { sized.max_capacity(200_000) } else { sized.max_entries(20) };
    let cache = sized.create(&path).unwrap();
    (0..input.writes).for_each(|n| drop(write(&cache, n)));
    let sync = || if input.checkpoint { cache.checkpoint() } else { cache.sync() }.unwrap();
    match &input.growth {
        Some(growth) if growth.syncs_first => {
            sync();
            grow(&cache, growth);
        }
        growth => {
            growth.iter().for_each(|growth| grow(&cache, growth));
            sync();
        }
    }
    drop(cache);

    let bytes = patched(&std::fs::read(&path).unwrap(), &input);
    let path = if input.in_place { path } else { copy };
    std::fs::write(&path, &bytes).unwrap();
    options.clone().read_only(true).open(&path).iter().for_each(exercise);
    assert!(std::fs::read(&path).unwrap() == bytes, "a read-only handle wrote");
    options.open(&path).iter().for_each(exercise);
});
