//! Power cuts, as images built from the sectors that the disk may hold.

#[cfg(feature = "disk")]
mod blocks;
#[path = "../common/mod.rs"]
mod common;
mod copies;
mod dirty;
mod disk;
mod growth;
mod layouts;
mod ledger;
mod rig;
mod syncs;
mod volume;
mod write_back;

use std::os::unix::fs::FileExt;

use common::model::{Op, State, Workload};
use common::{Scratch, assert_sound, effort, keys, seed, sized};
use ringcache::{Cache, Policy};

/// A cache on the simulated disk, with each state that it has had since its last sync.
struct Life {
    scratch: Scratch,
    cache: Cache,
    policy: Policy,
    history: Vec<State>,
    /// Writes may take this much more of the ring before they can reach what was synced.
    room_since_sync: Option<u64>,
    images: usize,
}

impl Life {
    fn new(scratch: Scratch, cache: Cache) -> Self {
        let policy = cache.stats().unwrap().policy();
        let history = vec![State::of(&cache)];
        let mut life = Self { scratch, cache, policy, history, room_since_sync: None, images: 0 };
        life.note_sync();
        life
    }

    fn note_sync(&mut self) {
        let stats = self.cache.stats().unwrap();
        self.history.drain(..self.history.len() - 1);
        self.room_since_sync = Some(stats.free_bytes());
    }

    fn step(&mut self, workload: &mut Workload, sync_odds: u32) {
        let copied = self.cache.stats().unwrap().copied_bytes();
        let state = self.history.last().unwrap();
        if workload.random.u32(..sync_odds) == 0 {
            let sync = if workload.random.u8(..3) == 0 { Cache::checkpoint } else { Cache::sync };
            sync(&self.cache).unwrap();
            self.judge_cuts_during_syncs();
            return self.note_sync();
        }
        let op = workload.op();
        op.run(&self.cache, state);
        let written = op.footprint(state) + self.cache.stats().unwrap().copied_bytes() - copied;
        self.room_since_sync = self.room_since_sync.and_then(|room| room.checked_sub(written));
        if matches!(op, Op::Clear) {
            // A clear overwrites the whole ring, so it reaches what was synced at once.
            self.room_since_sync = None;
        }
        self.history.push(State::of(&self.cache));
        disk::with(disk::Disk::observe);
        self.judge_cuts_during_syncs();
    }

    fn judge_cuts_during_syncs(&mut self) {
        for image in disk::with(|disk| std::mem::take(&mut disk.cuts_during_syncs)) {
            self.judge(&image);
        }
    }

    /// Asserts that the image opens to a state of the history, less evictions.
    fn judge(&mut self, image: &[u8]) {
        let path = self.scratch.copy_of(image);
        let privately = State::of(&Cache::open_read_only(&path).unwrap());
        assert!(std::fs::read(&path).unwrap() == image, "a read-only handle wrote");
        let cache = Cache::open(&path).unwrap();
        let state = State::of(&cache);
        assert_eq!(state, privately);
        assert_sound(&cache);
        assert_eq!(cache.len().unwrap(), state.0.len() as u64);

        let was_real = self.history.iter().enumerate().any(|(i, real)| {
            // The cut may fall within the next operation, after its evictions.
            let spared =
                self.history.get(i + 1).map_or(real.clone(), |next| real.shared_with(next));

            match self.policy {
                Policy::None => state.by_key() == real.by_key(),
                _ => {
                    state.is_part_of(real)
                        && (self.room_since_sync.is_none() || spared.is_part_of(&state))
                }
            }
        });
        assert!(was_real, "{state:?}\nis none of {:?}", self.history);
        self.images += 1;
    }

    /// Cuts the power, and starts a new life on what is left.
    fn reborn(mut self, seed: u64) -> Self {
        // An orderly reboot keeps every write, though it may undo the very latest evictions.
        let rebooted = Cache::open(self.scratch.copy_of(&self.scratch.bytes())).unwrap();
        let newest = self.history.last().unwrap();
        assert!(newest.is_part_of(&State::of(&rebooted)), "{newest:?}");

        let image = disk::with(disk::Disk::cut);
        self.judge(&image);
        let scratch = Scratch::in_memory();
        std::fs::write(&scratch.path, image).unwrap();
        disk::attach(&scratch.path, seed);
        let cache = Cache::open(&scratch.path).unwrap();
        // Recovery is not yet an answer to anyone, so a cut during it goes by the old history.
        self.judge_cuts_during_syncs();
        Self { images: self.images, ..Self::new(scratch, cache) }
    }
}

fn holds_a_real_state_after_any_cut(policy: Policy) {
    let mut random = fastrand::Rng::with_seed(seed());
    let mut images = 0;
    // Syncs are widened to 64 KiB, so only a longer ring can show one that falls short.
    for capacity in [20_000, 65_536, 65_536, 190_000].into_iter().cycle().take(effort(4)) {
        let scratch = Scratch::in_memory();

        let cache = scratch.create(sized(capacity, random.choice([12, 200]).unwrap(), policy));
        disk::attach(&scratch.path, random.u64(..));
        let mut life = Life::new(scratch, cache);
        let longest_value =
            if capacity > 65_536 { 12_000 } else { random.choice([0, 600, 5000]).unwrap() };
        let mut workload = Workload::new(random.u64(..), 30, longest_value);
        for _ in 0..4 {
            // The longest odds let the ring lap between syncs.
            let sync_odds = random.choice([2, 3, 20, 300]).unwrap();
            for _ in 0..random.usize(..200) {
                life.step(&mut workload, sync_odds);
                if random.u8(..3) == 0 {
                    life.judge(&disk::with(disk::Disk::cut));
                }
            }
            life = life.reborn(random.u64(..));
        }
        images += life.images;
    }
    println!("{images} power-cut images");
}

#[test]
fn fifo_holds_a_real_state_after_any_cut() {
    holds_a_real_state_after_any_cut(Policy::Fifo);
}

#[test]
fn lru_holds_a_real_state_after_any_cut() {
    holds_a_real_state_after_any_cut(Policy::Lru);
}

#[test]
fn lfu_holds_a_real_state_after_any_cut() {
    holds_a_real_state_after_any_cut(Policy::Lfu);
}

#[test]
fn gdsf_holds_a_real_state_after_any_cut() {
    holds_a_real_state_after_any_cut(Policy::Gdsf);
}

#[test]
fn adaptive_holds_a_real_state_after_any_cut() {
    holds_a_real_state_after_any_cut(Policy::Adaptive);
}

#[test]
fn none_holds_a_real_state_after_any_cut() {
    holds_a_real_state_after_any_cut(Policy::None);
}

#[test]
fn records_of_a_lost_future_never_join_the_log() {
    let scratch = Scratch::in_memory();
    let cache = scratch.create(sized(65_536, 16, Policy::Lru));
    cache.put("lost", "1").unwrap();
    cache.put("late", "2").unwrap();
    let mut image = scratch.bytes();
    image[cache.metadata("lost").unwrap().unwrap().file_offset() as usize] ^= 1;

    let first = scratch.copy_of(&image);
    let recovered = Cache::open(&first).unwrap();
    assert_eq!(keys(&recovered), [""; 0]);
    // The same write again ends exactly where the record of "late" still lies.
    recovered.put("lost", "1").unwrap();
    let second = scratch.copy_of(&std::fs::read(first).unwrap());
    assert_eq!(keys(&Cache::open(second).unwrap()), ["lost"]);
}

#[test]
fn the_start_of_a_killed_transaction_never_joins_the_end_of_another() {
    let scratch = Scratch::in_memory();
    let cache = scratch.create(sized(65_536, 16, Policy::Lru));
    let commit = |cache: &Cache, keys: [&str; 2]| {
        let mut batch = cache.transaction();
        keys.iter().for_each(|key| batch.put(key, [0; 999]).unwrap());
        batch.commit().unwrap();
    };
    let start = cache.inspect(1).unwrap().head_offset() as usize;
    let first_record = start..start + 1024;
    let mut child =
        common::trace::traced(|| cache.replay().unwrap(), |()| commit(&cache, ["x", "y"]));
    let file = std::fs::File::open(&scratch.path).unwrap();
    let mut second_key = [0];
    while second_key != *b"y" {
        assert!(child.step());
        file.read_exact_at(&mut second_key, first_record.end as u64 + 24).unwrap();
    }
    child.0.kill();
    let killed = scratch.bytes();

    commit(&cache, ["a", "b"]);
    let mut image = scratch.bytes();
    image[first_record.clone()].copy_from_slice(&killed[first_record]);
    assert_eq!(keys(&Cache::open(scratch.copy_of(&image)).unwrap()), [""; 0]);
}

#[test]
fn a_value_that_ends_in_its_own_crc_cannot_pass_for_another() {
    let block = |byte| [&[byte; 100][..], &crc32fast::hash(&[byte; 100]).to_le_bytes()].concat();
    let scratch = Scratch::in_memory();
    let cache = scratch.create(sized(65_536, 16, Policy::Lru));
    cache.put("k", block(1)).unwrap();
    scratch.overwrite(cache.metadata("k").unwrap().unwrap().file_offset() + 25, &block(2));
    assert_eq!(cache.get("k").unwrap(), None);
}

#[test]
fn a_removal_synced_alone_holds_however_far_the_ring_laps_afterwards() {
    let scratch = Scratch::in_memory();
    let cache = scratch.create(sized(65_536, 100, Policy::Fifo));
    disk::attach(&scratch.path, seed());
    cache.put("filler", [0; 2000]).unwrap();
    cache.put("removed", [1; 2000]).unwrap();
    cache.sync().unwrap();
    let syncs = disk::msync_calls();
    cache.remove("removed").and_then(|_| cache.sync()).unwrap();
    assert_eq!(disk::msync_calls(), syncs + 1);

    for _ in 0..80 {
        cache.put("filler", [2; 1000]).unwrap();
        disk::with(disk::Disk::observe);
    }
    for image in (0..500).map(|_| disk::with(disk::Disk::cut)) {
        assert!(
            !Cache::open_read_only(scratch.copy_of(&image)).unwrap().contains("removed").unwrap()
        );
    }
}

#[test]
fn a_cut_leaves_the_newest_entries_of_a_cache_that_lapped_and_was_never_synced() {
    let scratch = Scratch::in_memory();
    let cache = scratch.create(sized(65_536, 1000, Policy::Fifo));
    (0..2000).for_each(|key| cache.put(key.to_string(), [7; 200]).unwrap());
    let mut image = scratch.bytes();
    image[cache.metadata("1997").unwrap().unwrap().file_offset() as usize] ^= 1;
    assert_eq!(keys(&Cache::open(scratch.copy_of(&image)).unwrap()), ["1998", "1999"]);
}

#[test]
fn a_clean_reboot_keeps_a_cache_that_lapped_and_was_never_synced() {
    let scratch = Scratch::in_memory();
    let cache = scratch.create(sized(65_536, 1000, Policy::Fifo));
    (0..2000).for_each(|key| cache.put(key.to_string(), [7; 200]).unwrap());
    assert_eq!(keys(&Cache::open(scratch.copy_of(&scratch.bytes())).unwrap()), keys(&cache));
}

#[test]
fn a_checkpointed_file_needs_no_rebuild_until_it_is_written() {
    let scratch = Scratch::in_memory();
    let cache = scratch.create(sized(65_536, 16, Policy::Lru));
    let rebuilds =
        || Cache::open(scratch.copy_of(&scratch.bytes())).unwrap().stats().unwrap().recoveries();
    cache.put("a", "1").unwrap();
    cache.checkpoint().unwrap();
    cache.get("a").unwrap();
    assert_eq!(rebuilds(), 0);
    cache.put("b", "2").unwrap();
    assert_eq!(rebuilds(), 1);
}
