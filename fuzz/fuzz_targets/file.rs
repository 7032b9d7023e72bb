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
    checkpoint: bool,
    /// In the same file, so that its index is believed, or else in a copy.
    in_place: bool,
    reseal: bool,
    patches: Vec<(Place, u16, Patch)>,
}

#[derive(Arbitrary, Debug)]
enum Place {
    Superblock,
    Marks,
    Words,
    Index,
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

fn patched(original: &[u8], input: &Input) -> Vec<u8> {
    let (file, mut bytes) = (spec::File::new(original), original.to_vec());
    let (tail, head) = (file.shared_word(8192), file.shared_word(8328));
    let next =
        |&position: &u64| file.parse(position).map(|record| record.end).filter(|&end| end < head);
    let records: Vec<u64> = std::iter::successors(Some(tail), next).collect();

    for (place, at, patch) in &input.patches {
        let at = usize::from(*at);
        let offsets = match place {
            Place::Superblock => vec![at % 15 * 8, 61_440 + at % 15 * 8],
            Place::Marks => vec![4096 + at % 15 * 8, 24_576 + at % 15 * 8],
            Place::Words => vec![8192 + at % 80 * 8],
            Place::Index => vec![65_536 + at % 40 * 8],
            Place::Ring => vec![file.offset(tail + at as u64 % 600 * 8)],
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
    let options =
        Cache::options().capacity(4096).max_entries(20).policy(policy).lock_timeout(Duration::ZERO);
    let cache = options.create(&path).unwrap();
    (0..input.writes).for_each(|n| drop(write(&cache, n)));
    if input.checkpoint { cache.checkpoint() } else { cache.sync() }.unwrap();
    drop(cache);

    let bytes = patched(&std::fs::read(&path).unwrap(), &input);
    let path = if input.in_place { path } else { copy };
    std::fs::write(&path, &bytes).unwrap();
    options.clone().read_only(true).open(&path).iter().for_each(exercise);
    assert!(std::fs::read(&path).unwrap() == bytes, "a read-only handle wrote");
    options.open(&path).iter().for_each(exercise);
});
