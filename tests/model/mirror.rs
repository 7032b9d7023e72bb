//! A real cache with a store behind it, on which steps are run and checked.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use ringcache::backing::{Backed, Mode};
use ringcache::{Autosync, Cache, ErrorKind, Options, Policy, Reshape, Result};

use super::common::model::{Op, State, Workload, Write};
use super::common::spec::SECTION;
use super::contract::{Outcome, REASONS};
use super::effect::Effect;
use super::hook::{Hook, KeyShare};
use super::snapshot::{Entry, Snapshot, check_wiped};
use super::step::{Change, Chooser, Named, Route, Setup, Step, Via};
use super::store::FlakyStore;
use super::system;

/// A failure shows this many of the steps that led to it.
const STEPS_SHOWN: usize = 12;

pub struct Mirror {
    path: PathBuf,
    setup: Setup,
    workload: Workload,
    /// They name no size, entry limit or policy.
    options: Options,
    cache: Cache,
    /// One for each [`Route`], in its order.
    backed: [Backed; 3],
    store: Arc<FlakyStore>,
    hook: Arc<Mutex<Hook>>,
    /// The store's count of failures when write-back was last known not to be backing off.
    failures_at_pause: u64,
    now: Snapshot,
    history: Vec<String>,
    events: BTreeMap<String, u64>,
}

impl Mirror {
    /// Creates the cache that `seed` stands for. It must run inside [`system::simulate`].
    pub fn new(path: &Path, seed: u64) -> Self {
        let (setup, hook) = (Setup::new(seed), Arc::<Mutex<Hook>>::default());
        let mut options = Cache::options().sparse(setup.sparse).lock_timeout(setup.timeout);
        if setup.hook {
            let hook = hook.clone();
            options = options.on_evict(move |eviction| hook.lock().unwrap().judge(eviction));
        }
        let cache = first_options(&options, &setup).create(path).unwrap();
        let store = Arc::new(FlakyStore::new(path, seed));
        Self {
            path: path.into(),
            workload: setup.workload(),
            backed: attach(&cache, &store, &setup),
            now: Snapshot::take(path, &cache),
            failures_at_pause: 0,
            history: Vec::new(),
            events: BTreeMap::new(),
            setup,
            options,
            cache,
            store,
            hook,
        }
    }

    /// Runs the one step that `seed` stands for, and checks the outcome.
    pub fn step(&mut self, seed: u64) {
        let chooser = Chooser { setup: &self.setup, workload: &mut self.workload, now: &self.now };
        let step = chooser.step(seed);
        self.run_and_check(&step);
    }

    /// Mends the store and drains into it. Gives the number of times that each event happened.
    pub fn finish(mut self) -> BTreeMap<String, u64> {
        let mended = Step::Store { failing_percent: 0, refused_percent: 0 };
        for step in [mended, Step::Hook { vetoed_percent: 0 }, Step::Pause, Step::Drain] {
            self.run_and_check(&step);
        }
        // With nothing dirty, the last check found every acknowledged write in the store.
        assert_eq!(self.now.stats.dirty_entries(), 0, "a mended store could not be drained into");
        std::mem::take(&mut self.events)
    }

    fn run_and_check(&mut self, step: &Step) {
        self.history.push(format!("{step:?}"));
        let failures = self.store.ledger().failures;
        let result = self.run(step);
        let hook = self.setup.hook.then(|| self.hook.lock().unwrap().take());
        if let Err(error) = &result {
            *self.history.last_mut().unwrap() += &format!(" gave {:?}", error.kind());
        }
        let after = Snapshot::take(&self.path, &self.cache);
        after.check_views(&self.cache, &self.workload.key());
        assert_eq!(after.sparse, self.setup.sparse);
        if matches!(step, Step::Direct(Op::Clear)) && result.is_ok() {
            check_wiped(&self.path);
        }

        let stored = after.stats.puts() > self.now.stats.puts();
        let (mut effect, accepted) = self.effect(step, &result, stored);
        let mut ledger = self.store.ledger();
        if after.inode != self.now.inode && !matches!(step, Step::Reboot) {
            effect.copy();
        }
        ledger.acknowledged.extend(accepted.map(|it| (it.key.clone(), it.value.clone())));
        ledger.check_nothing_is_lost(&after);
        let outcome = Outcome {
            step,
            error: result.as_ref().err().map(ringcache::Error::kind),
            before: &self.now,
            after: &after,
            effect,
            hook,
            sent: std::mem::take(&mut ledger.sent),
            store_is_out_of_reach: ledger.failures > self.failures_at_pause
                || self.setup.timeout.is_zero(),
        };
        outcome.check();
        for event in events(&outcome, ledger.failures > failures) {
            *self.events.entry(event).or_default() += 1;
        }
        self.now = after;
    }

    /// Makes the call, and checks what it returns.
    fn run(&mut self, step: &Step) -> Result<()> {
        let cache = &self.cache;
        match step {
            Step::Direct(op) => op.try_run(cache, &self.visible_to(op))?,
            Step::BackedGet(key) => {
                let got = self.backed[0].get(key)?;
                assert!(got == self.newest(key), "Backed::get gave {got:?}");
            }
            Step::BackedWrite(route, change) => {
                self.store.ledger().writing_through =
                    (*route == Route::Through).then(|| change.clone());
                let backed = &self.backed[*route as usize];
                let result = match &change.value {
                    Some(value) => backed.put(&change.key, value),
                    None => backed.remove(&change.key),
                };
                self.store.ledger().writing_through = None;
                result?;
            }
            Step::WriteBack => self.backed[0].write_back()?,
            Step::Drain => self.backed[0].drain()?,
            Step::Resize { capacity, max_entries } => {
                cache.resize(*capacity, Some(*max_entries))?
            }
            Step::SetMaxCapacity(bytes) => cache.set_max_capacity(*bytes)?,
            Step::Shrink => cache.shrink()?,
            Step::Backup => self.back_up()?,
            Step::Repair => cache.repair()?,
            Step::OpenWith(named) => {
                let mut options = naming(&self.options, named);
                if named.is_whole_truth {
                    options = options.reshape(Reshape::All).policy(self.now.policy());
                }
                // The old handle goes on, and so must follow what the new one did.
                options.open(&self.path)?;
            }
            Step::SetPolicy(policy, via) => self.set_policy(*policy, *via)?,
            Step::AddHistory(via) => self.set_policy(Policy::Adaptive, *via)?,
            Step::Sync => cache.sync()?,
            Step::Checkpoint => cache.checkpoint()?,
            Step::Reopen => self.reopen(self.options.clone()),
            Step::Reboot => self.reboot(),
            Step::SetClock(time) => system::set_wall_clock(*time),
            Step::Store { failing_percent, refused_percent } => {
                self.store.ledger().set_faults(*failing_percent, *refused_percent);
            }
            Step::Hook { vetoed_percent } => {
                let salt = self.workload.random.u64(..);
                self.hook.lock().unwrap().precious = KeyShare { percent: *vetoed_percent, salt };
            }
            Step::Pause => {
                system::wait(Duration::from_secs(60));
                self.failures_at_pause = self.store.ledger().failures;
            }
        }
        Ok(())
    }

    /// The step's effect on the cache, and the write that the store must now get, if any. Whether
    /// the cache `stored` a value settles the cases in which it has the choice.
    fn effect<'a>(
        &self,
        step: &'a Step,
        result: &Result<()>,
        stored: bool,
    ) -> (Effect, Option<&'a Change>) {
        let (mut effect, ttl) = (Effect::none(&self.now), self.setup.ttl);
        let mut accepted = None;
        match step {
            Step::Direct(op) => effect.direct(op, &self.now),
            Step::BackedGet(key) if stored => {
                effect.cache(&Change { key: key.clone(), value: self.newest(key) }, ttl, false);
            }
            Step::BackedWrite(Route::Through, change) if !self.now.is_dirty(&change.key) => {
                match self.now.stats.dirty_entries() {
                    0 => effect.uncache(&change.key),
                    _ => effect.write(&Write::Remove(change.key.clone())),
                }
                if stored {
                    effect.cache(change, ttl, false);
                }
                accepted = result.is_ok().then_some(change);
            }
            // A write-through of a dirty key is made dirty too, and stays so if the store fails.
            Step::BackedWrite(_, change) => {
                accepted = (result.is_ok() || stored).then_some(change);
                effect.cache(change, ttl, true);
                if accepted.is_none() {
                    effect.take_back(&self.now);
                }
            }
            _ => {}
        }
        (effect, accepted)
    }

    /// The values that decide what `op` returns.
    fn visible_to(&self, op: &Op) -> State {
        match op {
            Op::PutIfAbsent(item) => self.now.visible_values(&item.key),
            Op::Write(Write::Remove(key))
            | Op::RemoveNth(key, _)
            | Op::Touch(key, _)
            | Op::Get(key)
            | Op::Evict(key) => self.now.visible_values(key),
            _ => State::default(),
        }
    }

    /// What a get through the store must give. A value that was put in the cache directly hides
    /// the store's for as long as it stays.
    fn newest(&self, key: &[u8]) -> Option<Vec<u8>> {
        let cached = self.now.visible_values(key).0.pop().map(|item| item.value);
        cached.or_else(|| self.store.ledger().acknowledged.get(key).cloned().flatten())
    }

    /// Compares the backup both as it is and after a reboot.
    fn back_up(&self) -> Result<()> {
        let [backup, rebooted] = ["backup", "rebooted"].map(|it| self.path.with_extension(it));
        self.cache.backup(&backup)?;
        std::fs::copy(&backup, &rebooted).unwrap();
        for path in [backup, rebooted] {
            let cache = Cache::open(&path).unwrap();
            let found = Snapshot::take(&path, &cache);
            found.check_views(&cache, b"absent");
            self.now.check_backup(&found);
            std::fs::remove_file(path).unwrap();
        }
        Ok(())
    }

    fn set_policy(&self, policy: Policy, via: Via) -> Result<()> {
        match via {
            Via::Call => self.cache.set_policy(policy),
            Via::Open => self.options.clone().policy(policy).open(&self.path).map(drop),
        }
    }

    fn reopen(&mut self, options: Options) {
        self.cache = options.open(&self.path).unwrap();
        self.backed = attach(&self.cache, &self.store, &self.setup);
    }

    fn reboot(&mut self) {
        self.cache.sync().unwrap();
        let copy = self.path.with_extension("copy");
        std::fs::copy(&self.path, &copy).unwrap();
        std::fs::rename(copy, &self.path).unwrap();
        let read_only = State::of(&Cache::open_read_only(&self.path).unwrap());
        self.reopen(first_options(&self.options, &self.setup).reshape(Reshape::Never));
        assert_eq!(read_only, State::of(&self.cache), "a read-only handle rebuilt another state");
    }
}

impl Drop for Mirror {
    fn drop(&mut self) {
        if std::thread::panicking() {
            let Self { setup, history, now, .. } = self;
            let last = history[history.len().saturating_sub(STEPS_SHOWN)..].join("\n  ");
            eprintln!(
                "{setup:?}\nUp to step {}:\n  {last}\nBefore the last: {now:?}",
                history.len()
            );
        }
    }
}

/// The options that create the cache.
fn first_options(options: &Options, setup: &Setup) -> Options {
    let &Setup { capacity, max_capacity, max_entries, policy, .. } = setup;
    let named = Named { capacity: Some(capacity), max_capacity, max_entries, ..Named::default() };
    naming(options, &named).policy(policy)
}

fn naming(options: &Options, named: &Named) -> Options {
    let mut options = options.clone();
    if let Some(capacity) = named.capacity {
        options = options.capacity(capacity);
    }
    if let Some(max_capacity) = named.max_capacity {
        options = options.max_capacity(max_capacity);
    }
    if let Some(max_entries) = named.max_entries {
        options = options.max_entries(max_entries);
    }
    options
}

fn attach(cache: &Cache, store: &Arc<FlakyStore>, setup: &Setup) -> [Backed; 3] {
    [Route::Back, Route::BackCleanFirst, Route::Through].map(|route| {
        Backed::options(if route == Route::Through { Mode::WriteThrough } else { Mode::WriteBack })
            .evict_clean_first(route == Route::BackCleanFirst)
            .watermarks(100, 100)
            .autosync(Autosync::Off)
            .ttl(setup.ttl)
            .max_in_flight(setup.max_in_flight)
            .sync_each_write(setup.sync_each_write)
            .attach(cache.clone(), store.clone())
            .unwrap()
    })
}

/// The things worth testing that happened in a step.
fn events(outcome: &Outcome<'_>, store_failed: bool) -> Vec<String> {
    let &Outcome { step, error, before, after, .. } = outcome;
    let any = |test: &dyn Fn(&Entry) -> bool| after.entries.iter().any(test);
    let moved = |dirty| {
        let was_moved = |it: &Entry| it.position >= before.head && before.find(&it.item).is_some();
        after.stats.copied_bytes() > before.stats.copied_bytes()
            && any(&|entry| entry.dirty == dirty && was_moved(entry))
    };
    let expires_between =
        |from, to| any(&|it| it.item.expiry.is_some_and(|it| from < it && it <= to));
    let vetoed = outcome.hook.as_ref().is_some_and(|hook| !hook.vetoed.is_empty());
    let shrank = after.entries.len() < outcome.effect.kept.len();
    let (rebooted, resized) = (matches!(step, Step::Reboot), matches!(step, Step::Resize { .. }));
    let copied = after.inode != before.inode && (resized || matches!(step, Step::Repair));
    let outsized = any(&|entry| entry.item.value.len() as u64 > after.stats.max_entry_bytes());
    let is_growing_fifo = after.ring_grows() && after.policy() == Policy::Fifo;
    let happened = [
        ("a veto did not fail the call", vetoed && error.is_none()),
        ("a store failure did not fail the call", store_failed && error.is_none()),
        ("written back", outcome.cleaned().next().is_some()),
        ("moved a clean entry", moved(false)),
        ("moved a dirty entry", moved(true)),
        ("purged", step.is_purge() && shrank),
        ("the clock hid an entry", expires_between(before.time, after.time)),
        ("the clock brought an entry back", expires_between(after.time, before.time)),
        ("rebooted with dirty entries", rebooted && any(&|entry| entry.dirty)),
        ("rebooted with expired entries", rebooted && any(&Entry::is_stale)),
        ("fifo moved an entry below the limit", is_growing_fifo && moved(false)),
        ("shrank", matches!(step, Step::Shrink) && after.size().0 < before.size().0),
        ("a lower limit evicted", matches!(step, Step::SetMaxCapacity(_)) && shrank),
        ("backed up dirty entries", matches!(step, Step::Backup) && any(&|entry| entry.dirty)),
        ("a resize evicted", copied && shrank),
        ("copied an entry that only fifo would take", copied && outsized),
    ];
    let happened = happened.into_iter().chain(growth_events(outcome));
    let happened = happened.filter(|(_, did)| *did).map(|(event, _)| event.into());
    let evicted = REASONS.into_iter().filter(|&reason| outcome.evictions(reason) > 0);
    let variant =
        |error: &ErrorKind| format!("{error:?}").split(['(', ' ']).next().map(String::from);
    let refused = outcome.refusal().and_then(variant).map(|name| format!("refused as {name}"));
    happened.chain(evicted.map(|reason| format!("evicted for {reason:?}"))).chain(refused).collect()
}

/// Each thing that growth in place can do, and whether it happened in a step.
fn growth_events(outcome: &Outcome<'_>) -> Vec<(&'static str, bool)> {
    let &Outcome { step, before, after, ref effect, .. } = outcome;
    let (old, new) = (&before.layout, &after.layout);
    let reshaped = (after.limit(), after.policy()) != (before.limit(), before.policy());
    let opened = matches!(step, Step::OpenWith(_) | Step::SetPolicy(_, Via::Open)) && reshaped;
    if after.inode != before.inode {
        return vec![
            ("an open made the cache smaller", opened),
            ("a clear gave the disk back", matches!(step, Step::Direct(Op::Clear))),
        ];
    }
    let (ring_grew, index_grew) = (after.size().0 > before.size().0, new.index != old.index);
    let grew = (ring_grew || index_grew) && !step.sets_limits();
    let spliced = after.ring_len() > before.ring_len();
    let has_no_cut = before.head.next_multiple_of(SECTION as u64) > before.tail + before.ring_len();
    let is_in_ring = |offset| new.ring.iter().any(|extent| extent.contains(offset));
    let is_fixed = before.growth.is_none() && after.growth.is_none();

    // The checks see a change to a twin only if the next index outlasts the step.
    let goes_on = old.next_index.is_some() && new.next_index == old.next_index;
    let has_twin = |entry: &&Entry| goes_on && entry.position < before.backfilled;
    let displaced = |is_replaced| {
        let is_added = |old: &Entry| effect.added.iter().any(|new| new.item.key == old.item.key);
        let mut gone = effect.displaced.iter().filter(|it| after.find(&it.item).is_none());
        gone.any(|it| has_twin(&it) && is_added(it) == is_replaced)
    };
    let kept = || effect.kept.iter().filter(has_twin).map(|old| (old, after.find(&old.item)));
    let moved = kept().any(|(old, new)| new.is_some_and(|new| new.position != old.position));
    vec![
        ("the ring grew", grew && ring_grew),
        ("the ring grew with a wrapped log", grew && spliced && before.is_wrapped()),
        ("a full ring was raised", step.sets_limits() && spliced && has_no_cut),
        ("an unused extent went into the ring", old.unused.iter().any(|it| is_in_ring(&it.start))),
        ("the index grew alone", grew && !ring_grew),
        ("the index grew over several steps", old.next_index == Some(new.index)),
        ("the ring grew beside a next index", goes_on && ring_grew),
        ("overwrote an entry that has a twin", displaced(true)),
        ("removed an entry that has a twin", displaced(false)),
        ("moved an entry that has a twin", moved),
        ("evicted an entry that has a twin", kept().any(|(_, new)| new.is_none())),
        ("cleaned an entry that has a twin", outcome.cleaned().any(|it| has_twin(&it))),
        ("grew to the limit", grew && before.ring_grows() && !after.ring_grows()),
        ("grew with dirty entries", grew && before.stats.dirty_entries() > 0),
        ("grew in a transaction", grew && step.is_transaction()),
        ("a limit was raised in place", !is_fixed && after.limit().0 > before.limit().0),
        ("a fixed capacity was raised in place", is_fixed && ring_grew),
        ("the index of a fixed cache grew", is_fixed && index_grew),
        ("an open changed the limits in place", opened && step.sets_limits()),
        ("an open changed the policy", opened && !step.sets_limits()),
    ]
}
