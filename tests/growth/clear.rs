//! After a clear, no value can be read out of the file.

use std::fs::File;
use std::io::Read;

use ringcache::{Cache, Options, Policy};

use crate::common::{Scratch, assert_sound, seed, text};
use crate::{MIB, growing};

const SECRET: &[u8; 8] = b"~secret~";

fn put_secrets(cache: &Cache, bytes: u64, random: &mut fastrand::Rng) {
    for _ in 0..bytes / 4000 {
        let key = [&SECRET[..], &[random.u8(..50)]].concat();
        cache.put(key, SECRET.repeat(random.usize(1..1000))).unwrap();
    }
}

/// Through a descriptor, since a cache that shrinks leaves its old file to whoever has that open.
#[track_caller]
fn assert_clears(cache: &Cache, clear: fn(&Cache)) {
    let (path, mut bytes) = (cache.path().unwrap(), Vec::new());
    let has_secret = |bytes: &[u8]| bytes.windows(SECRET.len()).any(|it| it == SECRET);
    assert!(has_secret(&std::fs::read(path).unwrap()));
    let mut old = File::open(path).unwrap();
    clear(cache);
    old.read_to_end(&mut bytes).unwrap();
    assert!(!has_secret(&bytes) && !has_secret(&std::fs::read(path).unwrap()));
    cache.put("later", "kept").unwrap();
    assert_eq!((text(cache, "later").unwrap(), cache.len().unwrap()), ("kept".into(), 1));
    assert_sound(cache);
}

#[test]
fn neither_entries_nor_garbage_are_left_in_any_kind_of_cache() {
    let mut random = fastrand::Rng::with_seed(seed());
    let fixed = || Cache::options().capacity(3 * MIB);
    let kinds: [Options; 4] = [
        fixed(),
        fixed().sparse(true),
        fixed().policy(Policy::None),
        growing(1 << 30).capacity(512),
    ];
    let clears: [fn(&Cache); 2] =
        [|cache| cache.clear().unwrap(), |cache| cache.lock().unwrap().clear().unwrap()];
    for options in kinds {
        for scratch in [Scratch::new(), Scratch::in_memory()] {
            let cache = scratch.create(options.clone());
            // Less than a lap, then more, and then a little after a sync.
            for (bytes, syncs) in [(2 * MIB, false), (4 * MIB, false), (20_000, true)] {
                put_secrets(&cache, bytes, &mut random);
                if syncs {
                    cache.sync().unwrap();
                }
                assert_clears(&cache, random.choice(clears).unwrap());
            }
        }
    }
}

#[test]
fn nor_is_anything_left_that_a_rebuild_had_dropped() {
    let mut random = fastrand::Rng::with_seed(seed());
    let scratch = Scratch::in_memory();
    let cache = scratch.create(growing(1 << 30).capacity(512));
    put_secrets(&cache, 20_000, &mut random);
    let old_header = scratch.bytes()[..64 << 10].to_vec();
    put_secrets(&cache, MIB, &mut random);
    // As after a power cut that kept the new extents, but not the layout that has them.
    let mut bytes = scratch.bytes();
    bytes[..old_header.len()].copy_from_slice(&old_header);
    assert_clears(&Cache::open(scratch.copy_of(&bytes)).unwrap(), |cache| cache.clear().unwrap());
}
