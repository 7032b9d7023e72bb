//! Writes on their way to a store, which is photographed together with the cache.
//!
//! A test names an operation and what it must be seen to do. Random writes go on until a rehearsal
//! shows that it would do so, and then it is killed at every step. So no test depends on where a
//! policy puts its records.

use std::time::Duration;

use ringcache::backing::{Backed, Mode};
use ringcache::{Cache, ErrorKind, Policy};

use crate::common::store::{Contents, Version, WordStore, in_one_thread, write};
use crate::common::trace::traced;
use crate::common::{Scratch, assert_sound, effort, seed, sized};
use crate::{photograph_with, warmed};

const KEYS: u8 = 6;
const EVICTING: &[Policy] =
    &[Policy::Fifo, Policy::Lru, Policy::Lfu, Policy::Gdsf, Policy::Adaptive];

#[derive(Clone, Copy, Debug)]
enum Op {
    /// A put, or with no version a removal.
    Write(Mode, u8, Option<Version>),
    /// A write-back put that evicts clean entries only.
    PutSparingDirty(u8, Version),
    /// A put of a key that the store does not know.
    Fill(Version),
    Touch(u8),
    WriteBack,
    Purge,
}

impl Op {
    fn attach(self, scratch: &Scratch, store: WordStore) -> Backed {
        let options = match self {
            Self::Write(mode, ..) => in_one_thread(mode),
            Self::PutSparingDirty(..) => in_one_thread(Mode::WriteBack).evict_clean_first(true),
            _ => in_one_thread(Mode::WriteBack),
        };
        options.max_in_flight(2).attach(warmed(scratch), store).unwrap()
    }

    fn run(self, backed: &Backed) {
        let cache = backed.cache();
        match self {
            Self::Write(_, key, version) => write(backed, key, version).unwrap(),
            Self::PutSparingDirty(key, version) => write(backed, key, Some(version)).unwrap(),
            Self::Fill(version) => {
                if let Err(error) = cache.put(version.number.to_le_bytes(), version.value(0)) {
                    assert!(matches!(error.kind(), ErrorKind::FullOfDirty), "{error}");
                }
            }
            Self::Touch(key) => _ = cache.touch([key], Duration::from_secs(3600)).unwrap(),
            Self::WriteBack => backed.write_back().unwrap(),
            Self::Purge => _ = cache.purge_expired().unwrap(),
        }
    }

    fn applied_to(self, contents: &Contents) -> Contents {
        let mut contents = contents.clone();
        match self {
            Self::Write(_, key, version) => contents[usize::from(key)] = version,
            Self::PutSparingDirty(key, version) => contents[usize::from(key)] = Some(version),
            _ => {}
        }
        contents
    }
}

/// What a test can see of one key.
#[derive(Clone, Copy)]
struct Key {
    acknowledged: Option<Version>,
    stored: Option<Version>,
    /// Where its value lies, if that is cached.
    offset: Option<u64>,
}

impl Key {
    fn is_dirty(self) -> bool {
        self.acknowledged != self.stored
    }
}

/// What an operation did.
struct Effect {
    /// The key that it was given, before and after.
    own: [Key; 2],
    others: Vec<[Key; 2]>,
    entries: [u64; 2],
}

impl Effect {
    fn others_written_back(&self) -> impl Iterator<Item = Key> {
        self.others.iter().filter(|[old, new]| old.stored != new.stored).map(|[_, new]| *new)
    }
}

struct Rig {
    scratch: Scratch,
    policy: Policy,
    store: WordStore,
    acknowledged: Contents,
    random: fastrand::Rng,
    versions: u32,
}

impl Rig {
    fn new(policy: Policy, random: fastrand::Rng) -> Self {
        let (scratch, store) = (Scratch::in_memory(), WordStore::new(KEYS));
        scratch.create(sized(2000, 12, policy));
        Self { scratch, policy, store, acknowledged: store.contents(), random, versions: 0 }
    }

    fn draw(&mut self) -> (u8, Version) {
        self.versions += 1;
        (self.random.u8(..KEYS), Version { number: self.versions, len: self.random.u32(16..200) })
    }

    /// Runs of one kind leave dirty entries alone for long enough to become victims.
    fn run_random_ops(&mut self) {
        let kind = self.random.u8(..10);
        for _ in 0..self.random.choice([1, 1, 2, 8]).unwrap() {
            let (key, version) = self.draw();
            let op = match kind {
                0 => Op::WriteBack,
                1 | 2 => Op::Write(Mode::WriteBack, key, None),
                3..7 if self.policy == Policy::None => Op::PutSparingDirty(key, version),
                // Under gdsf, a dirty entry is the victim only if the clean ones are smaller.
                3..6 => Op::Fill(Version { len: 16, ..version }),
                6 => Op::Fill(version),
                _ => Op::PutSparingDirty(key, version),
            };
            op.run(&op.attach(&self.scratch, self.store));
            self.acknowledged = op.applied_to(&self.acknowledged);
        }
    }

    /// Watches `action` carry out `op`, then undoes it.
    fn rehearse<T>(&self, op: Op, key: u8, action: impl FnOnce() -> T) -> (Effect, T) {
        let look = |acknowledged: &Contents| {
            let (cache, stored) = (warmed(&self.scratch), self.store.contents());
            let keys = (0..usize::from(KEYS)).map(|key| Key {
                acknowledged: acknowledged[key],
                stored: stored[key],
                offset: cache.metadata([key as u8]).unwrap().map(|it| it.file_offset()),
            });
            (Vec::from_iter(keys), cache.stats().unwrap().entries())
        };
        let start = (self.scratch.bytes(), self.store.contents());
        let (old, entries_before) = look(&self.acknowledged);
        let outcome = action();
        let (new, entries_after) = look(&op.applied_to(&self.acknowledged));
        self.restore(&start);

        let mut others = Vec::from_iter(old.into_iter().zip(new).map(<[Key; 2]>::from));
        let own = others.remove(key.into());
        (Effect { own, others, entries: [entries_before, entries_after] }, outcome)
    }

    fn restore(&self, (file, stored): &(Vec<u8>, Contents)) {
        self.scratch.overwrite(0, file);
        self.store.restore(stored);
    }

    /// Checks everything that can follow a kill at each of the photographs.
    fn judge(&self, op: Op, photographs: &[(Vec<u8>, Contents)]) {
        let (before, after) = (&self.acknowledged, &op.applied_to(&self.acknowledged));
        let (mut last_stored, mut was_seen) = (&photographs[0].1, false);
        for (step, photograph @ (_, stored)) in photographs.iter().enumerate() {
            let context = format!("{op:?} under {}, step {step}, store {stored:?}", self.policy);
            for key in (0..stored.len()).filter(|&key| stored[key] != last_stored[key]) {
                let is_newer = stored[key] == after[key]
                    || stored[key] == before[key] && last_stored[key] != after[key];
                assert!(is_newer, "the store went back: {context}");
                was_seen |= stored[key] != before[key];
            }
            last_stored = stored;
            was_seen |= step == photographs.len() - 1;
            let judge = |served: &Contents, was_seen: bool| {
                let is_allowed = served == after || served == before && !was_seen;
                assert!(is_allowed, "served {served:?}, acknowledged {before:?}: {context}");
                served == after
            };

            // A reader may come before anyone has taken over from the dead writer.
            self.restore(photograph);
            let reader = Cache::open_read_only(&self.scratch.path).unwrap();
            was_seen = judge(&self.store.read_through(&reader), was_seen);

            let heir = warmed(&self.scratch);
            assert_sound(&heir);
            heir.sync().unwrap();
            let rebooted = Cache::open(self.scratch.copy_of(&self.scratch.bytes())).unwrap();
            let served = self.store.read_through(&heir);
            judge(&served, was_seen);
            assert_eq!(self.store.drain(&heir), served, "drained: {context}");

            self.store.restore(stored);
            assert_eq!(self.store.read_through(&rebooted), served, "rebooted: {context}");
            assert_eq!(self.store.drain(&rebooted), served, "rebooted and drained: {context}");
        }
    }
}

/// A single step is slow, so each round takes one policy, and longer runs take each in turn.
fn kill_throughout(policies: &[Policy], op: fn(u8, Version) -> Op, is_wanted: fn(&Effect) -> bool) {
    let mut random = fastrand::Rng::with_seed(seed());
    let first = random.usize(..policies.len());
    for &policy in policies.iter().cycle().skip(first).take(effort(1)) {
        let mut rig = Rig::new(policy, random.fork());
        (0..random.usize(10..30)).for_each(|_| rig.run_random_ops());
        let photographed = (0..20_000).find_map(|_| {
            rig.run_random_ops();
            let (key, version) = rig.draw();
            let (op, store) = (op(key, version), rig.store);
            let attach = || op.attach(&rig.scratch, store);
            let trace = || {
                let child = traced(attach, |backed| op.run(backed));
                photograph_with(&rig.scratch, child, || store.contents(), || ())
            };
            is_wanted(&rig.rehearse(op, key, || op.run(&attach())).0)
                .then(|| rig.rehearse(op, key, trace))
                .and_then(|(effect, photographs)| is_wanted(&effect).then_some((op, photographs)))
        });
        let (op, photographs) = photographed.expect("the wanted case never came about");
        rig.judge(op, &photographs);
        println!("{} kills at single steps under {policy}", photographs.len());
    }
}

#[test]
fn a_killed_write_back_put_leaves_the_old_dirty_value_or_the_new() {
    kill_throughout(
        Policy::ALL,
        |key, version| Op::Write(Mode::WriteBack, key, Some(version)),
        |Effect { own: [old, _], .. }| old.is_dirty() && old.offset.is_some(),
    );
}

#[test]
fn a_killed_dirty_removal_never_uncovers_the_stores_older_value() {
    kill_throughout(
        Policy::ALL,
        |key, _| Op::Write(Mode::WriteBack, key, None),
        |Effect { own: [old, _], .. }| {
            old.is_dirty() && old.offset.is_some() && old.stored.is_some()
        },
    );
}

#[test]
fn a_put_killed_while_it_writes_its_victim_back_loses_neither() {
    kill_throughout(
        EVICTING,
        |key, version| Op::Write(Mode::WriteBack, key, Some(version)),
        |effect| effect.others_written_back().any(|victim| victim.stored.is_some()),
    );
}

#[test]
fn a_put_killed_while_it_moves_dirty_entries_loses_none() {
    kill_throughout(Policy::ALL, Op::PutSparingDirty, |effect| {
        effect.others.iter().any(|[old, new]| new.is_dirty() && old.offset != new.offset)
    });
}

#[test]
fn a_killed_write_back_is_finished_by_the_next() {
    kill_throughout(
        Policy::ALL,
        |_, _| Op::WriteBack,
        |effect| {
            let written = Vec::from_iter(effect.others_written_back());
            // Two batches, and a removal among them.
            written.len() == 3 && written.iter().any(|key| key.stored.is_none())
        },
    );
}

#[test]
fn a_killed_write_through_never_leaves_a_stale_copy_cached() {
    kill_throughout(
        Policy::ALL,
        |key, version| Op::Write(Mode::WriteThrough, key, Some(version)),
        |Effect { own: [old, new], .. }| !old.is_dirty() && old.offset.and(new.offset).is_some(),
    );
}

#[test]
fn a_killed_write_through_is_never_overtaken_by_the_dirty_value_before_it() {
    kill_throughout(
        Policy::ALL,
        |key, version| Op::Write(Mode::WriteThrough, key, Some(version)),
        |effect @ Effect { own: [old, _], .. }| {
            old.is_dirty() && old.offset.is_some() && effect.others_written_back().count() == 0
        },
    );
}

#[test]
fn a_killed_purge_frees_only_the_removals_that_the_store_has() {
    kill_throughout(
        Policy::ALL,
        |_, _| Op::Purge,
        |Effect { others, entries: [before, after], .. }| {
            after < before
                && others.iter().any(|[it, _]| it.is_dirty() && it.acknowledged.is_none())
        },
    );
}

#[test]
fn a_killed_touch_leaves_its_entry_dirty() {
    kill_throughout(
        Policy::ALL,
        |key, _| Op::Touch(key),
        |Effect { own: [old, new], .. }| old.is_dirty() && old.offset != new.offset,
    );
}
