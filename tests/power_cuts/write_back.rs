//! A cache and its store, cut together: an older value never takes a newer one's place.

use std::time::Duration;

use ringcache::backing::{Backed, Mode};
use ringcache::{Cache, ErrorKind, Policy};

use crate::common::store::{Version, WordStore, in_one_thread, write};
use crate::common::{Scratch, assert_sound, effort, seed, sized};
use crate::disk;
use crate::ledger::{Cut, History, KEYS, LedgerStore};

#[derive(Clone, Copy, Debug)]
enum Op {
    Put(Mode),
    Remove(Mode),
    Get,
    /// A put of a key that the store does not know.
    Fill,
    /// A removal from the cache alone, which makes the next get fetch.
    Uncache,
    WriteBack,
    Purge,
    Sync,
}

/// Each operation, and the weights that a stretch of work may give it. Leaving some out for a
/// while reaches states that an even mix never does, such as a lap with no sync.
const WEIGHTS: [(Op, [usize; 3]); 10] = [
    (Op::Put(Mode::WriteBack), [2, 8, 16]),
    (Op::Remove(Mode::WriteBack), [0, 2, 16]),
    (Op::Put(Mode::WriteThrough), [0, 1, 4]),
    (Op::Remove(Mode::WriteThrough), [0, 0, 2]),
    (Op::Get, [0, 2, 8]),
    (Op::Fill, [0, 4, 24]),
    (Op::Uncache, [0, 1, 8]),
    (Op::WriteBack, [0, 1, 3]),
    (Op::Purge, [0, 1, 3]),
    (Op::Sync, [0, 1, 3]),
];

/// How often each thing happened that a run must not go without.
#[derive(Debug, Default)]
struct Coverage {
    cuts: u64,
    cuts_in_store_calls: u64,
    cuts_with_dirty_entries: u64,
    cuts_that_lost_writes: u64,
    purged: u64,
    laps: u64,
    reboots: u64,
}

struct Rig {
    scratch: Scratch,
    cache: Cache,
    store: LedgerStore,
    /// Stands for the store after each cut that is judged.
    rebooted_store: WordStore,
    random: fastrand::Rng,
    versions: u32,
    longest_value: u32,
    coverage: Coverage,
}

impl Rig {
    fn new(options: ringcache::Options, mut random: fastrand::Rng) -> Self {
        let scratch = Scratch::in_memory();
        let cache = scratch.create(options);
        disk::attach(&scratch.path, random.u64(..));
        Self {
            scratch,
            cache,
            store: LedgerStore::new(random.fork()),
            rebooted_store: WordStore::new(KEYS),
            random,
            versions: 0,
            longest_value: 16,
            coverage: Coverage::default(),
        }
    }

    /// A new handle has not backed off, so what it does depends less on the clock.
    fn attach(&mut self, mode: Mode) -> Backed {
        let options = in_one_thread(mode)
            .max_in_flight(self.random.choice([1, 4, 256]).unwrap())
            .evict_clean_first(self.random.bool())
            .sync_each_write(self.random.u8(..8) == 0);
        // A put that finds no room waits this long for a store that may never take the key.
        let patience = if self.store.ledger().refused_key.is_some() { 10 } else { 30_000 };
        let cache = self.cache.with_lock_timeout(Duration::from_millis(patience));
        options.attach(cache, self.store.clone()).unwrap()
    }

    /// Runs `op`, and judges each cut on the way with the given odds.
    fn step(&mut self, op: Op, key: u8, odds: f64) {
        self.versions += 1;
        let len = self.random.u32(16..=self.longest_value);
        let version = Version { number: self.versions, len };
        let faults_before = self.store.ledger().faults();
        let outcome = match op {
            Op::Put(mode) => self.write(mode, key, Some(version)),
            Op::Remove(mode) => self.write(mode, key, None),
            Op::Get => self.get(key),
            Op::Fill => self.cache.put([KEYS + key % 4], version.value(key)),
            Op::Uncache => self.cache.remove([key]).map(drop),
            Op::WriteBack => self.attach(Mode::WriteBack).write_back(),
            Op::Purge => self.cache.purge_expired().map(|count| self.coverage.purged += count),
            Op::Sync if self.random.u8(..4) == 0 => self.cache.checkpoint(),
            Op::Sync => self.cache.sync(),
        };
        if let Err(error) = &outcome {
            let is_expected = match error.kind() {
                ErrorKind::Store(_) => self.store.ledger().faults() > faults_before,
                ErrorKind::Timeout { .. } => self.store.ledger().refused_key.is_some(),
                ErrorKind::Full => self.cache.stats().unwrap().policy() == Policy::None,
                ErrorKind::FullOfDirty => self.cache.stats().unwrap().dirty_entries() > 0,
                ErrorKind::Dirty => matches!(op, Op::Uncache),
                _ => false,
            };
            assert!(is_expected, "{op:?}: {error}");
        }

        // Only the last cut comes after the call has returned, and so after its promise.
        let mut cuts = self.store.ledger().take_cuts();
        let last = cuts.pop().unwrap();
        cuts.iter().for_each(|cut| self.judge_with_odds(cut, odds));
        if outcome.is_ok() {
            self.note_promise(op, key);
        }
        self.judge_with_odds(&last, odds);
    }

    fn write(&mut self, mode: Mode, key: u8, version: Option<Version>) -> ringcache::Result<()> {
        self.store.ledger().histories[usize::from(key)].writes.push(version);
        write(&self.attach(mode), key, version)?;
        let history = &mut self.store.ledger().histories[usize::from(key)];
        history.acknowledged = history.writes.len() - 1;
        Ok(())
    }

    fn get(&mut self, key: u8) -> ringcache::Result<()> {
        let found = self.attach(Mode::WriteBack).get([key])?.map(|it| Version::of(key, &it));
        let history = &self.store.ledger().histories[usize::from(key)];
        history.place_of(found, history.acknowledged, &format!("key {key}: a get gave"));
        Ok(())
    }

    fn note_promise(&self, op: Op, key: u8) {
        let histories = &mut self.store.ledger().histories;
        let safe = match op {
            Op::Sync | Op::WriteBack => &mut histories[..],
            Op::Put(Mode::WriteThrough) | Op::Remove(Mode::WriteThrough) => {
                &mut histories[key.into()..=key.into()]
            }
            _ => &mut [],
        };
        safe.iter_mut().for_each(|history| history.safe = history.acknowledged);
    }

    fn judge_with_odds(&mut self, cut: &Cut, odds: f64) {
        if self.random.f64() < odds {
            self.judge(cut);
        }
    }

    /// Reboots a copy. Gives, for each key, the places at which it was drained and served.
    fn judge(&mut self, cut: &Cut) -> Vec<[usize; 2]> {
        let (histories, store) = (&self.store.ledger().histories, self.rebooted_store);
        let stored = histories.iter().zip(&cut.stored).map(|(it, &place)| it.writes[place]);
        store.restore(&stored.collect());
        let cache = Cache::open(self.scratch.copy_of(&cut.image)).unwrap();
        assert_sound(&cache);
        let has_dirty_entries = cache.stats().unwrap().dirty_entries() > 0;
        let (served, drained) = (store.read_through(&cache), store.drain(&cache));

        let places = Vec::from_iter(histories.iter().enumerate().map(|(key, history)| {
            let least = history.safe.max(cut.stored[key]);
            let drained = history.place_of(drained[key], least, &format!("key {key}: drained"));
            // It can be later: a get may have cached a failed write that the store then lost.
            [drained, history.place_of(served[key], drained, &format!("key {key}: served"))]
        }));
        let is_lost = |(it, found): (&History, _)| !it.writes[it.acknowledged..].contains(found);
        self.coverage.cuts += 1;
        self.coverage.cuts_in_store_calls += u64::from(cut.is_in_store_call);
        self.coverage.cuts_with_dirty_entries += u64::from(has_dirty_entries);
        self.coverage.cuts_that_lost_writes +=
            u64::from(histories.iter().zip(&served).any(is_lost));
        places
    }

    /// A stretch of work with its own mix of operations, values and faults in the store.
    fn work(&mut self) {
        let (random, stats) = (&mut self.random, self.cache.stats().unwrap());
        let mix = WEIGHTS.map(|(op, weights)| vec![op; random.choice(weights).unwrap()]).concat();
        let keys = random.choice([3, 12, KEYS]).unwrap();
        self.longest_value = random.choice([16, 600, stats.capacity() as u32 / 10]).unwrap();
        self.store.ledger().failure_odds = random.choice([0.0, 0.0, 0.05]).unwrap();
        self.store.ledger().refused_key = (random.u8(..4) == 0).then(|| random.u8(..3));

        for _ in 0..self.random.usize(20..100) {
            // A cache that is wholly dirty would start a thread.
            let op = if self.cache.stats().unwrap().dirty_entries() + 1 < stats.max_entries() {
                *self.random.choice(&mix).unwrap()
            } else {
                self.store.ledger().refused_key = None;
                Op::WriteBack
            };
            let key = self.random.u8(..keys);
            self.step(op, key, 0.2);
        }
        self.coverage.laps += self.cache.stats().unwrap().laps() - stats.laps();
    }

    fn has_seen_everything(&self) -> bool {
        let (seen, ledger) = (&self.coverage, self.store.ledger());
        let cuts =
            [seen.cuts_in_store_calls, seen.cuts_with_dirty_entries, seen.cuts_that_lost_writes];
        let events = [seen.purged, seen.laps, seen.reboots, ledger.failures, ledger.refusals];
        !cuts.contains(&0) && !events.contains(&0)
    }

    /// Cuts the power, and goes on with what is left.
    fn reboot(&mut self) {
        let cut = self.store.ledger().take_cuts().pop().unwrap();
        let survivors = self.judge(&cut);
        let scratch = Scratch::in_memory();
        std::fs::write(&scratch.path, &cut.image).unwrap();
        disk::attach(&scratch.path, self.random.u64(..));
        self.cache = Cache::open(&scratch.path).unwrap();
        self.scratch = scratch;

        // A cut during recovery may leave any of what the first cut could have.
        for image in disk::cuts() {
            self.judge(&Cut { image, stored: cut.stored.clone(), is_in_store_call: false });
        }
        self.store.ledger().reboot(&cut, &survivors);
        self.coverage.reboots += 1;
    }
}

fn no_cut_brings_back_an_older_value(policy: Policy) {
    let mut random = fastrand::Rng::with_seed(seed());
    for (capacity, max_entries) in [(20_000, 200), (65_536, 12)].repeat(effort(1)) {
        let mut rig = Rig::new(sized(capacity, max_entries, policy), random.fork());
        let is_covered = (1..200).any(|stretches| {
            rig.work();
            if random.bool() {
                rig.reboot();
            }
            stretches >= 8 && rig.has_seen_everything()
        });
        assert!(is_covered, "{:?}", rig.coverage);
        println!("{:?}", rig.coverage);
    }
}

#[test]
fn fifo_never_brings_back_an_older_value() {
    no_cut_brings_back_an_older_value(Policy::Fifo);
}

#[test]
fn lru_never_brings_back_an_older_value() {
    no_cut_brings_back_an_older_value(Policy::Lru);
}

#[test]
fn lfu_never_brings_back_an_older_value() {
    no_cut_brings_back_an_older_value(Policy::Lfu);
}

#[test]
fn gdsf_never_brings_back_an_older_value() {
    no_cut_brings_back_an_older_value(Policy::Gdsf);
}

#[test]
fn adaptive_never_brings_back_an_older_value() {
    no_cut_brings_back_an_older_value(Policy::Adaptive);
}

#[test]
fn none_never_brings_back_an_older_value() {
    no_cut_brings_back_an_older_value(Policy::None);
}

#[test]
fn a_synced_dirty_entry_survives_more_purged_removals_than_the_index_could_hold() {
    let mut rig = Rig::new(sized(65_536, 12, Policy::Lru), fastrand::Rng::with_seed(seed()));
    for key in 1..KEYS {
        [Op::Remove(Mode::WriteBack), Op::WriteBack, Op::Purge]
            .into_iter()
            .for_each(|op| rig.step(op, key, 0.0));
    }
    assert_eq!(rig.coverage.purged, u64::from(KEYS) - 1);
    rig.step(Op::Put(Mode::WriteBack), 0, 0.0);
    rig.step(Op::Sync, 0, 1.0);
    assert!(rig.coverage.cuts_with_dirty_entries > 0);
}

#[test]
fn a_torn_value_that_was_written_back_is_not_reported_lost() {
    let (scratch, store) = (Scratch::in_memory(), WordStore::new(KEYS));
    let cache = scratch.create(sized(65_536, 12, Policy::Fifo));
    let backed = in_one_thread(Mode::WriteBack).attach(cache.clone(), store).unwrap();
    let version = Version { number: 1, len: 600 };
    write(&backed, 0, Some(version)).unwrap();
    backed.write_back().and_then(|()| cache.sync()).unwrap();
    let copy = scratch.copy_of(&torn_in(&version.value(0), scratch.bytes()));
    let report = format!("{:?}", Cache::open_read_only(copy).unwrap().check().unwrap());
    assert!(report.contains("checksum") && !report.contains("lost"), "{report}");
}

#[test]
fn a_torn_value_that_was_not_written_back_is_reported_lost_even_with_no_mark() {
    let (scratch, store) = (Scratch::in_memory(), WordStore::new(KEYS));
    let cache = scratch.create(sized(65_536, 12, Policy::Fifo));
    let backed = in_one_thread(Mode::WriteBack).attach(cache.clone(), store).unwrap();
    let version = Version { number: 1, len: 600 };
    write(&backed, 0, Some(version)).unwrap();
    let mut image = torn_in(&version.value(0), scratch.bytes());
    [4096, 24_576].into_iter().for_each(|mark| image[mark] ^= 1);
    let copy = scratch.copy_of(&image);
    let report = Cache::open_read_only(&copy).unwrap().check().unwrap();
    assert!(format!("{report:?}").contains("lost"), "{report:?}");
    let rebuilt = Cache::open(&copy).unwrap();
    let backed = in_one_thread(Mode::WriteBack).attach(rebuilt, WordStore::new(KEYS)).unwrap();
    assert!(backed.get("any key").unwrap_err().to_string().contains("lost"));
}

fn torn_in(value: &[u8], mut image: Vec<u8>) -> Vec<u8> {
    let start = image.windows(value.len()).position(|it| it == value).unwrap();
    image[start + value.len() / 2] ^= 1;
    image
}

#[test]
fn an_unsynced_write_that_one_cut_tore_is_not_reported_lost_after_the_next() {
    let (scratch, store) = (Scratch::in_memory(), WordStore::new(KEYS));
    let attach = |cache: &Cache| in_one_thread(Mode::WriteBack).attach(cache.clone(), store);
    let cache = scratch.create(sized(65_536, 12, Policy::Fifo));
    (0..200u8).for_each(|n| cache.put([KEYS, n], [0; 1000]).unwrap());
    let torn = Version { number: 1, len: 600 };
    write(&attach(&cache).unwrap(), 0, Some(torn)).unwrap();
    cache.put([KEYS], "later").unwrap();

    let path = scratch.copy_of(&torn_in(&torn.value(0), scratch.bytes()));
    let cache = Cache::open(&path).unwrap();
    write(&attach(&cache).unwrap(), 1, Some(Version { number: 2, len: 16 })).unwrap();
    cache.sync().unwrap();
    let again = Scratch::in_memory();
    let cache = Cache::open(again.copy_of(&std::fs::read(path).unwrap())).unwrap();
    assert_sound(&cache);
    assert_eq!((cache.stats().unwrap().dirty_entries(), cache.len().unwrap()), (1, 2));
}
