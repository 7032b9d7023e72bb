//! A cache that may grow or move, on the simulated disk, with each state that it has had since its
//! last sync. Every change is followed by cuts, and each cut must leave one of those states.

use std::os::unix::fs::{FileExt, MetadataExt};

use ringcache::backing::{Backed, Mode};
use ringcache::{Cache, Options, Policy, Stats};

use crate::common::model::{Op, State, Workload};
use crate::common::store::in_one_thread;
use crate::common::{self, Scratch, assert_sound, describing};
use crate::volume::{self, Cut};

pub const SECTION: u64 = 65_536;
pub const LAYOUT: u64 = 8232;
const TAIL: u64 = 8192;
/// The offset of the next index, in the first copy of the latest layout.
const NEXT_INDEX: u64 = 32_768 + 13 * 8;

/// The keys of dirty entries start with this, and no others do.
const DIRTY: u8 = b'd';

pub fn growing(policy: Policy) -> Options {
    Cache::options().capacity(512).max_capacity(16 << 20).policy(policy)
}

pub fn reopened(scratch: &Scratch, image: &[u8]) -> Cache {
    let cache = volume::aside(|| Cache::open(scratch.copy_of(image)).unwrap());
    assert_sound(&cache);
    cache
}

fn dirty_in(state: &State) -> u64 {
    state.0.iter().filter(|item| item.key[0] == DIRTY).count() as u64
}

/// What has come about, so that a test can tell that it has tested something.
#[derive(Clone, Copy, Debug, Default)]
pub struct Seen {
    pub files: usize,
    pub longer_rings: usize,
    pub larger_indexes: usize,
}

pub struct Rig {
    pub scratch: Scratch,
    pub cache: Cache,
    pub random: fastrand::Rng,
    pub seen: Seen,
    /// A change that leaves the layout alone is followed by a cut with a chance of one in so many.
    pub cut_odds: u32,
    backed: Option<Backed>,
    history: Vec<State>,
    /// The limit on the capacity in each of those states.
    limits: Vec<u64>,
    /// Until the tail moves, no entry that was synced can be overwritten.
    tail_has_moved: bool,
    /// Removals that wait for a store count as dirty entries, though no state shows them.
    dirty_removals: u64,
    /// What the backup holds, and whether the call that made it has returned.
    backup: Option<(State, bool)>,
    puts: u64,
}

impl Rig {
    pub fn create(options: Options, seed: u64) -> Self {
        let scratch = Scratch::in_memory();
        drop(volume::aside(|| scratch.create(options)));
        Self::open(scratch, seed)
    }

    /// Starts from a file as a reboot finds it.
    pub fn boot(image: &[u8], seed: u64) -> Self {
        let scratch = Scratch::in_memory();
        std::fs::write(&scratch.path, image).unwrap();
        Self::open(scratch, seed)
    }

    fn open(scratch: Scratch, seed: u64) -> Self {
        let mut random = fastrand::Rng::with_seed(seed);
        volume::attach(&scratch.path, random.u64(..));
        let cache = Cache::open(&scratch.path).unwrap();
        volume::cuts(0);
        let (state, stats) = (State::of(&cache), cache.stats().unwrap());
        Self {
            seen: Seen::default(),
            cut_odds: 4,
            backed: None,
            dirty_removals: stats.dirty_entries() - dirty_in(&state),
            history: vec![state],
            limits: vec![stats.max_capacity()],
            tail_has_moved: false,
            backup: None,
            puts: random.u64(..1 << 60),
            scratch,
            cache,
            random,
        }
    }

    pub fn stats(&self) -> Stats {
        self.cache.stats().unwrap()
    }

    pub fn state(&self) -> &State {
        self.history.last().unwrap()
    }

    pub fn word(&self, offset: u64) -> u64 {
        let (file, mut word) = (std::fs::File::open(&self.scratch.path).unwrap(), [0; 8]);
        file.read_exact_at(&mut word, offset).unwrap();
        u64::from_le_bytes(word)
    }

    pub fn has_next_index(&self) -> bool {
        self.word(NEXT_INDEX) != 0
    }

    /// Makes a change that takes effect at one instant, and cuts the power during it and after.
    pub fn change(&mut self, change: impl FnOnce(&Cache)) {
        let look = |rig: &Self| {
            let inode = rig.scratch.path.metadata().unwrap().ino();
            (inode, rig.word(TAIL), rig.word(LAYOUT), rig.stats())
        };
        let (old_inode, old_tail, old_layout, old) = look(self);
        change(&self.cache);
        let (inode, tail, layout, new) = look(self);
        self.history.push(State::of(&self.cache));
        self.limits.push(new.max_capacity());
        self.tail_has_moved |= tail != old_tail;

        let sections = |stats: &Stats| stats.capacity().div_ceil(SECTION);
        self.seen.files += usize::from(inode != old_inode);
        self.seen.longer_rings += usize::from(sections(&new) > sections(&old));
        self.seen.larger_indexes += usize::from(new.index_slots() > old.index_slots());
        let usual = usize::from(self.random.u32(..self.cut_odds) == 0);
        self.judge_cuts(if (inode, layout) == (old_inode, old_layout) { usual } else { 4 });
    }

    /// Puts a value that the key has never had.
    pub fn put(&mut self, key: u64, len: usize) {
        self.puts += 1;
        let value = describing(key, self.puts, len);
        self.change(|cache| cache.put(format!("k{key}"), value).unwrap());
    }

    pub fn put_dirty(&mut self, key: u8, len: usize) {
        self.puts += 1;
        let attach = || {
            let store = volume::aside(|| common::volatile(Cache::options().capacity(1 << 20)));
            let options = in_one_thread(Mode::WriteBack).evict_clean_first(true);
            options.attach(self.cache.clone(), store).unwrap()
        };
        let backed = self.backed.take().unwrap_or_else(attach);
        let value = describing(key.into(), self.puts, len);
        self.change(|_| backed.put([DIRTY, key], value).unwrap());
        self.backed = Some(backed);
    }

    pub fn remove(&mut self, key: u64) {
        self.change(|cache| _ = cache.remove(format!("k{key}")).unwrap());
    }

    pub fn raise(&mut self, capacity: u64, max_entries: Option<u64>) {
        let files = self.seen.files;
        self.change(|cache| cache.resize(capacity, max_entries).unwrap());
        assert_eq!(self.seen.files, files, "a raise has moved the cache to another file");
    }

    /// Makes any kind of write.
    pub fn write(&mut self, workload: &mut Workload, has_dirty: bool) {
        let (op, before) = (workload.op(), self.state().clone());
        let (key, value) = (workload.key(), workload.item().value);
        match workload.random.u8(..80) {
            0 => self.change(|cache| cache.shrink().unwrap()),
            1..8 => self.change(|cache| cache.lock().unwrap().put(key, value).unwrap()),
            8..24 if has_dirty => self.put_dirty(workload.random.u8(..20), value.len()),
            _ if matches!(op, Op::EvictNext) || has_dirty && matches!(op, Op::Clear) => {}
            _ => self.change(|cache| op.try_run(cache, &before).unwrap()),
        }
    }

    pub fn sync(&mut self, sync: fn(&Cache) -> ringcache::Result<()>) {
        sync(&self.cache).unwrap();
        self.judge_cuts(0);
        self.history.drain(..self.history.len() - 1);
        self.limits.drain(..self.limits.len() - 1);
        self.tail_has_moved = false;
        self.judge_cuts(2);
    }

    pub fn back_up(&mut self) {
        self.cache.backup(volume::backup_of(&self.scratch.path)).unwrap();
        for (has_returned, cuts) in [(false, 0), (true, 8)] {
            self.backup = Some((State::of(&self.cache), has_returned));
            self.judge_cuts(cuts);
        }
    }

    /// Judges the cuts during the syncs since the last call, and `now` more.
    pub fn judge_cuts(&self, now: usize) {
        for cut in volume::cuts(now) {
            self.judge(&cut.cache);
            self.judge_backup(&cut);
        }
    }

    /// Asserts that the image opens to a state of the history, and gives the cache.
    pub fn judge(&self, image: &[u8]) -> Cache {
        let privately = State::of(&Cache::open_read_only(self.scratch.copy_of(image)).unwrap());
        let cache = reopened(&self.scratch, image);
        let (state, stats) = (State::of(&cache), cache.stats().unwrap());
        assert_eq!(state, privately, "a read-only handle found other entries");
        let may_lack_some = self.tail_has_moved && stats.policy() != Policy::None;
        let is_real = |real: &State| {
            (may_lack_some || state.0.len() == real.0.len()) && state.is_part_of(real)
        };
        let (synced, newest) = (&self.history[0], self.state());
        assert!(
            self.history.iter().rev().any(is_real),
            "{state:?}\nis no state from {synced:?}\nto {newest:?}"
        );

        assert_eq!(stats.dirty_entries(), dirty_in(&state) + self.dirty_removals);
        for synced in synced.0.iter().filter(|it| it.key[0] == DIRTY) {
            assert!(state.values(&synced.key).next().is_some(), "the dirty {synced:?} is lost");
        }
        assert!(self.limits.contains(&stats.max_capacity()), "a synced limit is lost");
        cache
    }

    /// Recovers the image, and judges so many cuts in each sync of that recovery. It is not yet an
    /// answer to anyone, so they go by the same history.
    pub fn judge_recovery_of(&mut self, image: &[u8], cuts_per_sync: usize) {
        let (scratch, seed) = (Scratch::in_memory(), self.random.u64(..));
        std::fs::write(&scratch.path, image).unwrap();
        let cuts = volume::aside(|| {
            volume::attach(&scratch.path, seed);
            volume::with(|volume| volume.cuts_per_sync = cuts_per_sync);
            Cache::open(&scratch.path).unwrap();
            volume::cuts(1)
        });
        cuts.iter().for_each(|cut| drop(self.judge(&cut.cache)));
    }

    fn judge_backup(&self, cut: &Cut) {
        match (&cut.backup, &self.backup) {
            (Some(image), Some((expected, _))) => {
                let backup = reopened(&self.scratch, image);
                assert_eq!(State::of(&backup).by_key(), expected.by_key(), "the backup");
                assert_eq!(backup.stats().unwrap().dirty_entries(), dirty_in(expected));
            }
            (None, Some((_, true))) => panic!("a backup that had returned is gone"),
            _ => {}
        }
    }

    /// Cuts the power, and starts a new life on what is left.
    pub fn reborn(self) -> Self {
        self.reborn_from(&volume::cuts(1).pop().unwrap().cache)
    }

    pub fn reborn_from(mut self, image: &[u8]) -> Self {
        self.judge(image);
        self.judge_recovery_of(image, 3);
        Self { seen: self.seen, cut_odds: self.cut_odds, ..Self::boot(image, self.random.u64(..)) }
    }
}
