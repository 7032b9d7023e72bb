//! What a cache that lives on disk reads and dirties. The counts are the kernel's, for this thread.

mod common;

use std::fs::File;

use common::{Scratch, assert_sound, describing, seed, sized, version_of};
use nix::fcntl::{PosixFadviseAdvice, posix_fadvise};
use ringcache::{Cache, Options, Policy, Residence};

const KIB: u64 = 1 << 10;
const MIB: u64 = 1 << 20;

fn on_disk(capacity: u64, policy: Policy) -> Options {
    sized(capacity, capacity / 32, policy).residence(Residence::Disk)
}

/// The same cache, with none of its pages in memory.
fn cold(cache: Cache) -> Cache {
    let path = cache.path().unwrap().to_owned();
    cache.checkpoint().unwrap();
    drop(cache);
    posix_fadvise(File::open(&path).unwrap(), 0, 0, PosixFadviseAdvice::POSIX_FADV_DONTNEED)
        .unwrap();
    Cache::options().residence(Residence::Disk).open(path).unwrap()
}

/// The bytes that `work` reads from the disk and dirties.
fn traffic(work: impl FnOnce()) -> [u64; 2] {
    let counts = || {
        let text = std::fs::read_to_string("/proc/thread-self/io").unwrap();
        let after = |name| text.split_whitespace().skip_while(|word| *word != name).nth(1);
        ["read_bytes:", "write_bytes:"].map(|name| after(name).unwrap().parse::<u64>().unwrap())
    };
    let before = counts();
    work();
    let after = counts();
    [after[0] - before[0], after[1] - before[1]]
}

fn put(cache: &Cache, key: u64, version: u64, len: usize) {
    cache.put(key.to_le_bytes(), describing(key, version, len)).unwrap();
}

fn version(cache: &Cache, key: u64) -> Option<u64> {
    cache.get(key.to_le_bytes()).unwrap().map(|value| version_of(key, &value))
}

#[test]
#[ignore = "needs a disk whose traffic the kernel counts, and pages of 4 KiB"]
fn a_cold_get_reads_and_dirties_only_its_own_pages() {
    let (scratch, mut random) = (Scratch::new(), fastrand::Rng::with_seed(seed()));
    let cache = scratch.create(on_disk(64 * MIB, Policy::Lfu));
    (0..10_000).for_each(|key| put(&cache, key, 1, 4000));
    let cache = cold(cache);
    let [read, dirtied] = traffic(|| {
        (0..200).for_each(|_| assert_eq!(version(&cache, random.u64(..10_000)), Some(1)))
    });
    assert!((200 * 4 * KIB..200 * 24 * KIB).contains(&read), "{read}");
    assert!((1..200 * 8 * KIB).contains(&dirtied), "{dirtied}");
}

#[test]
#[ignore = "needs a disk whose traffic the kernel counts, and pages of 4 KiB"]
fn what_is_about_to_be_overwritten_is_not_read() {
    // Large values in a full ring, and small ones in a ring that has been emptied.
    for (policy, len) in [(Policy::Fifo, 500_000), (Policy::Lru, 500_000), (Policy::Lru, 4000)] {
        let (scratch, keys) = (Scratch::new(), 32 * MIB / len as u64);
        let cache = scratch.create(on_disk(32 * MIB, policy).max_entries(keys * 2));
        (0..keys + 1).for_each(|key| put(&cache, key, 1, len));
        if len == 4000 {
            cache.clear().unwrap();
        }
        let cache = cold(cache);
        let [read, dirtied] =
            traffic(|| (2 * keys..2 * keys + keys / 2).for_each(|key| put(&cache, key, 1, len)));
        assert!(dirtied > 15 * MIB && read < 2 * MIB, "{policy}, {len}: {read}");
    }
}

#[test]
fn writing_over_cold_pages_harms_no_entry() {
    for policy in [Policy::None, Policy::Fifo, Policy::Lru] {
        let (scratch, mut random) = (Scratch::new(), fastrand::Rng::with_seed(seed()));
        let (mut cache, mut versions) = (scratch.create(on_disk(3 * MIB + 8, policy)), [None; 20]);
        for step in 0..200 {
            let (key, longest) = (random.usize(..versions.len()), 150_000 >> random.u32(..6));
            put(&cache, key as u64, step, random.usize(16..longest));
            versions[key] = Some(step);
            if random.u8(..20) == 0 {
                cache = cold(cache);
            }
        }
        for (key, expected) in (0..).zip(versions) {
            let found = version(&cache, key);
            assert!(found == expected || found.is_none() && policy == Policy::Fifo);
        }
        assert_sound(&cache);
    }
}

#[test]
#[cfg(not(portable))]
#[ignore = "needs a kernel with transparent huge pages"]
fn the_ring_asks_for_huge_pages_only_if_told() {
    let huge_mappings = |residence| {
        let scratch = Scratch::new();
        let _cache = scratch.create(sized(16 * MIB, 1000, Policy::Lru).residence(residence));
        let inode = std::os::unix::fs::MetadataExt::ino(&scratch.path.metadata().unwrap());
        let maps = std::fs::read_to_string("/proc/self/smaps").unwrap();
        let mut lines = maps.lines();
        let mut count = 0;
        while lines.any(|line| line.split_whitespace().nth(4) == Some(&inode.to_string())) {
            let flags = lines.find(|line| line.starts_with("VmFlags:")).unwrap();
            count += usize::from(flags.contains(" hg"));
        }
        count
    };
    // The index, and the ring twice.
    assert_eq!([Residence::Auto, Residence::Disk, Residence::Memory].map(huge_mappings), [0, 0, 3]);
}
