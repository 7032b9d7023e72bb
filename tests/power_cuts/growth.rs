//! Cuts while a cache moves to another file or is backed up, and afterwards.

use std::os::unix::fs::MetadataExt;
use std::time::Duration;

use ringcache::backing::{Backed, Mode};
use ringcache::{Autosync, Cache, Options, Policy};

use crate::common::model::{Op, State, Workload};
use crate::common::store::{Version, WordStore, in_one_thread, write};
use crate::common::{self, Scratch, assert_sound, effort, eventually, seed};
use crate::volume::{self, Cut};

/// The keys of dirty entries start with this, and those of the workload never do.
const DIRTY: u8 = b'd';

fn growing(policy: Policy) -> Options {
    Cache::options().capacity(512).max_capacity(16 << 20).policy(policy)
}

fn reopened(scratch: &Scratch, image: &[u8]) -> Cache {
    let cache = Cache::open(scratch.copy_of(image)).unwrap();
    assert_sound(&cache);
    cache
}

/// A growing cache on the simulated disk, with each state that it has had since its last sync.
struct Life {
    scratch: Scratch,
    cache: Cache,
    backed: Backed,
    history: Vec<State>,
    /// The file and the offset of its tail.
    tail: (u64, u64),
    /// Until a tail moves, no entry that was synced can be overwritten.
    tail_has_moved: bool,
    /// What the backup holds, and whether the call that made it has returned.
    backup: Option<(State, bool)>,
    files: usize,
}

impl Life {
    fn new(scratch: Scratch, seed: u64) -> Self {
        volume::attach(&scratch.path, seed);
        let cache = Cache::open(&scratch.path).unwrap();
        volume::cuts(0);
        let options = in_one_thread(Mode::WriteBack).evict_clean_first(true);
        let store = common::volatile(Cache::options().capacity(1 << 20));
        Self {
            backed: options.attach(cache.clone(), store).unwrap(),
            history: vec![State::of(&cache)],
            tail: (scratch.path.metadata().unwrap().ino(), cache.inspect(1).unwrap().tail_offset()),
            tail_has_moved: false,
            backup: None,
            files: 0,
            scratch,
            cache,
        }
    }

    fn write(&mut self, workload: &mut Workload, has_dirty: bool) {
        let op = workload.op();
        match workload.random.u8(..40) {
            0 => self.cache.shrink().unwrap(),
            1..4 => self.cache.lock().unwrap().put(workload.key(), workload.item().value).unwrap(),
            4..12 if has_dirty => {
                self.backed.put([DIRTY, workload.random.u8(..20)], workload.item().value).unwrap();
            }
            _ if matches!(op, Op::EvictNext) || has_dirty && matches!(op, Op::Clear) => {}
            _ => op.try_run(&self.cache, self.history.last().unwrap()).unwrap(),
        }
        self.history.push(State::of(&self.cache));

        let (inode, file) = (self.scratch.path.metadata().unwrap().ino(), self.cache.inspect(1));
        let (file, is_new) = (file.unwrap(), inode != self.tail.0);
        let start = if is_new { file.ring_offset() } else { self.tail.1 };
        self.tail_has_moved |= file.tail_offset() != start;
        self.tail = (inode, file.tail_offset());
        self.files += usize::from(is_new);
        self.judge_cuts(if is_new { 8 } else { workload.random.usize(..4) / 3 });
    }

    fn sync(&mut self, sync: fn(&Cache) -> ringcache::Result<()>) {
        sync(&self.cache).unwrap();
        self.judge_cuts(0);
        self.history.drain(..self.history.len() - 1);
        self.tail_has_moved = false;
        self.judge_cuts(2);
    }

    fn back_up(&mut self) {
        self.cache.backup(volume::backup_of(&self.scratch.path)).unwrap();
        for (has_returned, cuts) in [(false, 0), (true, 8)] {
            self.backup = Some((State::of(&self.cache), has_returned));
            self.judge_cuts(cuts);
        }
    }

    fn judge_cuts(&self, now: usize) {
        volume::cuts(now).iter().for_each(|cut| self.judge(cut));
    }

    /// Asserts that the cache opens to a state of the history, and that a backup is whole.
    fn judge(&self, cut: &Cut) {
        let cache = reopened(&self.scratch, &cut.cache);
        let (state, stats) = (State::of(&cache), cache.stats().unwrap());
        let may_lack_some = self.tail_has_moved && stats.policy() != Policy::None;
        let is_real = |real: &State| match may_lack_some {
            true => state.is_part_of(real),
            false => state.by_key() == real.by_key(),
        };
        assert!(self.history.iter().any(is_real), "{state:?}\nis none of {:?}", self.history);

        let dirty = |state: &State| state.0.iter().filter(|it| it.key[0] == DIRTY).count() as u64;
        assert_eq!(stats.dirty_entries(), dirty(&state));
        for synced in self.history[0].0.iter().filter(|it| it.key[0] == DIRTY) {
            assert!(state.values(&synced.key).next().is_some(), "the dirty {synced:?} is lost");
        }
        assert_eq!(stats.max_capacity(), self.cache.stats().unwrap().max_capacity());

        match (&cut.backup, &self.backup) {
            (Some(image), Some((expected, _))) => {
                let backup = reopened(&self.scratch, image);
                assert_eq!(State::of(&backup).by_key(), expected.by_key(), "the backup");
                assert_eq!(backup.stats().unwrap().dirty_entries(), dirty(expected));
            }
            (None, Some((_, true))) => panic!("a backup that had returned is gone"),
            _ => {}
        }
    }

    /// Cuts the power, and starts a new life on what is left.
    fn reborn(self, seed: u64) -> Self {
        let (cut, scratch) = (volume::cuts(1).pop().unwrap(), Scratch::in_memory());
        self.judge(&cut);
        std::fs::write(&scratch.path, cut.cache).unwrap();
        Self { files: self.files, ..Self::new(scratch, seed) }
    }
}

/// Before each write it syncs with a chance of one in `sync_odds`, or never.
fn holds_a_real_state_after_any_cut(sync_odds: Option<u32>, has_dirty: bool) {
    let mut random = fastrand::Rng::with_seed(seed());
    for round in 0..effort(2) {
        let any = *random.choice(Policy::ALL).unwrap();
        let policy = if round % 2 == 0 { Policy::None } else { any };
        let scratch = Scratch::in_memory();
        drop(scratch.create(growing(policy).sparse(random.bool())));
        let mut life = Life::new(scratch, random.u64(..));
        let keys = random.choice([5, 12, 100]).unwrap();
        let mut workload = Workload::new(random.u64(..), keys, 0);
        for _ in 0..2 {
            let (backup_at, steady_from) = (random.usize(..200), random.usize(30..70));
            for step in 0..130 {
                // Values get longer, so that the cache grows several times, and then laps its ring.
                workload.longest_value = step.min(steady_from).pow(2) * 4;
                if sync_odds.is_some_and(|odds| random.u32(..odds) == 0) {
                    life.sync(if random.u8(..3) == 0 { Cache::checkpoint } else { Cache::sync });
                }
                if step == backup_at {
                    life.back_up();
                }
                life.write(&mut workload, has_dirty);
            }
            life = life.reborn(random.u64(..));
        }
        assert!(life.files > 0);
    }
}

#[test]
fn a_growing_cache_that_is_never_synced_holds_a_real_state_after_any_cut() {
    holds_a_real_state_after_any_cut(None, false);
}

#[test]
fn growth_loses_nothing_that_was_synced() {
    holds_a_real_state_after_any_cut(Some(12), false);
}

#[test]
fn growth_loses_no_dirty_entry_that_was_synced() {
    holds_a_real_state_after_any_cut(Some(12), true);
}

/// Moves the cache to a larger file, with a value that the present one cannot take.
fn outgrow(cache: &Cache) {
    let capacity = cache.stats().unwrap().capacity();
    cache.put("large", vec![7; capacity as usize / 2]).unwrap();
    assert!(cache.stats().unwrap().capacity() > capacity);
}

fn always_survives(scratch: &Scratch, key: &str) -> bool {
    volume::cuts(0);
    volume::cuts(30).iter().all(|cut| reopened(scratch, &cut.cache).contains(key).unwrap())
}

#[test]
fn an_unsynced_copy_is_found_whole_or_not_at_all_until_a_sync_keeps_it() {
    for &policy in Policy::ALL {
        let scratch = Scratch::in_memory();
        let cache = scratch.create(growing(policy).capacity(65_536));
        volume::attach(&scratch.path, seed());
        // The copy has these in an order in which they were never alone in the cache.
        (0..8u8).chain(0..4).for_each(|key| cache.put([key], [key; 2000]).unwrap());
        outgrow(&cache);
        for cut in volume::cuts(40) {
            let found = reopened(&scratch, &cut.cache);
            let keys = Vec::from_iter((0..8u8).map(|key| found.contains([key]).unwrap()));
            assert!(keys.is_sorted_by(|earlier, later| earlier >= later), "{policy}: {keys:?}");
        }
        assert!(!always_survives(&scratch, "large"));
        cache.sync().unwrap();
        assert!(always_survives(&scratch, "large"));
    }
}

#[test]
fn a_removal_that_was_synced_holds_whichever_file_the_name_leads_to() {
    let scratch = Scratch::in_memory();
    let cache = scratch.create(growing(Policy::Lru));
    volume::attach(&scratch.path, seed());
    cache.put("removed", "value").and_then(|()| cache.sync()).unwrap();
    outgrow(&cache);
    cache.clear().and_then(|()| cache.sync()).unwrap();
    volume::cuts(0);
    outgrow(&cache);
    for cut in volume::cuts(50) {
        assert!(!reopened(&scratch, &cut.cache).contains("removed").unwrap());
    }
}

#[test]
fn a_write_that_has_reached_the_store_since_growth_is_not_undone_by_the_old_file() {
    for mode in [Mode::WriteBack, Mode::WriteThrough] {
        let (scratch, store) = (Scratch::in_memory(), WordStore::new(1));
        let cache = scratch.create(growing(Policy::Lru));
        volume::attach(&scratch.path, seed());
        let backed = in_one_thread(mode).attach(cache.clone(), store).unwrap();
        let [older, newer] = [1, 2].map(|number| Some(Version { number, len: 16 }));
        write(&backed, 0, older).and_then(|()| cache.sync()).unwrap();
        outgrow(&cache);
        write(&backed, 0, newer).and_then(|()| backed.write_back()).unwrap();
        volume::cuts(0);
        for cut in volume::cuts(30) {
            let rebooted = reopened(&scratch, &cut.cache);
            assert_eq!([store.read_through(&rebooted), store.drain(&rebooted)], [[newer]; 2]);
        }
    }
}

#[test]
fn autosync_reaches_a_write_that_growth_has_taken_to_another_file() {
    let after = |interval| Autosync::After { writes: 1000, interval };
    let (timer, never) = (after(Duration::from_millis(50)), after(Duration::from_secs(3600)));
    for autosync in [timer, never, Autosync::EveryWrite] {
        for grows_it_itself in [false, true] {
            let scratch = Scratch::in_memory();
            let cache = scratch.create(growing(Policy::Lru).autosync(autosync));
            let other = Cache::open(&scratch.path).unwrap();
            volume::attach(&scratch.path, seed());
            volume::share_with_timers();
            cache.put("key", "value").unwrap();
            (0..2).for_each(|_| outgrow(if grows_it_itself { &cache } else { &other }));
            // Without a timer, the sync is left to the drop.
            let _idle = (autosync != never).then_some(cache);
            let key = if grows_it_itself { "large" } else { "key" };
            eventually(|| always_survives(&scratch, key));
        }
    }
}

#[test]
fn a_backup_appears_whole_or_not_at_all_and_is_on_disk_when_it_returns() {
    let mut random = fastrand::Rng::with_seed(seed());
    for &policy in Policy::ALL {
        let scratch = Scratch::in_memory();
        drop(scratch.create(growing(policy)));
        let mut life = Life::new(scratch, random.u64(..));
        let mut workload = Workload::new(random.u64(..), 30, 8000);
        (0..20).for_each(|_| life.write(&mut workload, true));
        life.back_up();
        (0..5).for_each(|_| life.write(&mut workload, true));
    }
}
