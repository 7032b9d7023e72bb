//! Writers killed, and stopped, at every point where the file's bytes change.
//!
//! A traced child runs an operation one instruction at a time, and the file is photographed
//! whenever it differs. The child is then killed, and each photograph is put back into the same
//! file: that is exactly what a kill at that instruction leaves, dead lock holder and all.

mod common;

use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use common::model::{Op, State, Workload, Write};
use common::process::{shared_words, spawn};
use common::trace::{Traced, traced};
use common::{Scratch, assert_sound, describing, effort, seed, sized, spec, version_of};
use memmap2::Mmap;
use ringcache::backing::{Backed, Mode};
use ringcache::{Autosync, Cache, ErrorKind, EvictionReason, Policy};

/// Single-steps the child to its end. Returns each content that the file had on the way, having
/// called `while_stopped` at each.
fn photograph(
    scratch: &Scratch,
    mut child: Traced,
    mut while_stopped: impl FnMut(),
) -> Vec<Vec<u8>> {
    // SAFETY: it is read only while the one writer is stopped.
    let file = unsafe { Mmap::map(&std::fs::File::open(&scratch.path).unwrap()) }.unwrap();
    let mut photographs = vec![file.to_vec()];
    while child.step() {
        if file[..] != photographs.last().unwrap()[..] {
            photographs.push(file.to_vec());
            while_stopped();
        }
    }
    child.0.kill();
    photographs
}

/// A handle that has claimed its lock byte, so that the steps traced are the operation's own.
fn warmed(scratch: &Scratch) -> Cache {
    let cache = Cache::open(&scratch.path).unwrap();
    cache.replay().unwrap();
    cache
}

/// A handle whose next record goes through `pwrite` and not the mapping.
fn just_synced(scratch: &Scratch) -> Cache {
    let cache = warmed(scratch);
    cache.sync().unwrap();
    cache
}

/// What an operation may leave, however it is interrupted.
struct Outcomes {
    before: State,
    after: State,
    /// What the operation did not evict.
    spared: State,
}

impl Outcomes {
    /// Whether the operation took effect. It panics if that is true only in part.
    #[track_caller]
    fn judge(&self, state: &State, policy: Policy) -> bool {
        let undone = match policy {
            Policy::None => state.by_key() == self.before.by_key(),
            _ => state.is_part_of(&self.before) && self.spared.is_part_of(state),
        };
        let done = state.by_key() == self.after.by_key();
        assert!(done || undone, "{state:?}\nis neither {:?}\nnor {:?}", self.before, self.after);
        !undone
    }
}

/// Kills a child at every step of `op`, and checks everything that can come next. After a
/// transaction, that includes a kill at every step of the recovery.
fn kill_throughout(
    scratch: &Scratch,
    policy: Policy,
    op: &Op,
    open: fn(&Scratch) -> Cache,
) -> usize {
    let reader = Cache::open_read_only(&scratch.path).unwrap();
    let before = State::of(&reader);
    let expected = before.after(op);
    let mut keys: Vec<_> = before.0.iter().chain(&expected.0).map(|item| &item.key).collect();
    keys.sort();
    keys.dedup();
    let by_gets = |cache: &Cache| {
        let entries = keys.iter().flat_map(|key| cache.get_all(key).unwrap());
        let state = State(entries.map(|entry| common::model::Item::of(&entry)).collect());
        for key in &keys {
            assert_eq!(
                cache.get(key).unwrap().as_ref(),
                state.values(key).next_back().map(|it| &it.value)
            );
        }
        state
    };

    let mut seen_while_stopped = vec![by_gets(&reader)];
    let child = traced(|| open(scratch), |cache| _ = op.run(cache, &before));
    let photographs = photograph(scratch, child, || seen_while_stopped.push(by_gets(&reader)));
    let after = State::of(&reader);
    let outcomes = Outcomes { spared: before.shared_with(&after), before: before.clone(), after };

    let mut was_visible = false;
    for (step, (photograph, seen)) in photographs.iter().zip(&seen_while_stopped).enumerate() {
        let context = format!("{op:?} under {policy}, step {step}");
        let visible = outcomes.judge(seen, policy);
        assert!(visible >= was_visible, "seen and then unseen: {context}");
        was_visible = visible;

        let verify = |photograph: &[u8]| {
            scratch.overwrite(0, photograph);
            let read_only = Cache::open_read_only(&scratch.path).unwrap();
            outcomes.judge(&State::of(&read_only), policy);
            assert!(scratch.bytes() == photograph, "a read-only handle wrote: {context}");

            let heir = warmed(scratch);
            let state = State::of(&heir);
            assert!(outcomes.judge(&state, policy) >= visible, "seen and then lost: {context}");
            assert_eq!(heir.len().unwrap(), state.0.len() as u64, "{context}");
            assert_sound(&heir);
            // The log must agree with the index, or a reboot would change the answer.
            heir.sync().unwrap();
            let rebooted = Cache::open(scratch.copy_of(&scratch.bytes())).unwrap();
            assert_eq!(State::of(&rebooted).by_key(), state.by_key(), "{context}");
        };
        verify(photograph);
        if matches!(op, Op::Batch(_)) && step % (photographs.len() / 3 + 1) == 2 {
            scratch.overwrite(0, photograph);
            let heir =
                traced(|| Cache::open(&scratch.path).unwrap(), |cache| cache.replay().unwrap());
            self::photograph(scratch, heir, || ()).iter().for_each(|it| verify(it));
        }
    }
    scratch.overwrite(0, photographs.last().unwrap());
    photographs.len()
}

/// A cache that is full, and whose head is about to cross the end of the ring.
fn crowded(scratch: &Scratch, policy: Policy, workload: &mut Workload) {
    let cache = scratch.create(sized(2000, 12, policy));
    let near_the_seam = || {
        let file = cache.inspect(1).unwrap();
        file.ring_offset() + file.ring_bytes() - file.head_offset() < 400
    };
    while !near_the_seam() {
        let op = workload.op();
        if !matches!(op, Op::Clear) {
            op.run(&cache, &State::of(&cache));
        }
    }
}

fn survives_a_kill_at_every_step(policy: Policy) {
    let (seed, mut kills) = (seed(), 0);
    for round in 0..effort(1) {
        let (scratch, mut workload) =
            (Scratch::in_memory(), Workload::new(seed ^ round as u64, 7, 300));
        crowded(&scratch, policy, &mut workload);
        let (item, key) = (workload.item(), |item: &common::model::Item| item.key.clone());
        let sibling =
            |workload: &mut Workload| common::model::Item { key: key(&item), ..workload.item() };
        let ops = [
            Op::Write(Write::Put(item.clone())),
            Op::Write(Write::Put(sibling(&mut workload))),
            Op::Write(Write::Append(sibling(&mut workload))),
            Op::Write(Write::Append(sibling(&mut workload))),
            Op::RemoveNth(key(&item), 1),
            Op::Batch(vec![
                Write::Put(workload.item()),
                Write::Remove(key(&item)),
                Write::Put(sibling(&mut workload)),
                Write::Append(sibling(&mut workload)),
            ]),
            Op::Write(Write::Put(sibling(&mut workload))),
            Op::BatchThenReplay(workload.writes()),
            Op::Write(Write::Remove(key(&item))),
            Op::EvictNext,
            workload.op(),
        ];
        for op in &ops {
            kills += kill_throughout(&scratch, policy, op, warmed);
        }
        kills += kill_throughout(&scratch, policy, &Op::Write(Write::Put(item)), just_synced);
        if policy == Policy::Lru {
            kills += kill_throughout(&scratch, policy, &Op::Clear, warmed);
        }
    }
    println!("{kills} kills at single steps");
}

#[test]
fn fifo_survives_a_kill_at_every_step() {
    survives_a_kill_at_every_step(Policy::Fifo);
}

#[test]
fn lru_survives_a_kill_at_every_step() {
    survives_a_kill_at_every_step(Policy::Lru);
}

#[test]
fn lfu_survives_a_kill_at_every_step() {
    survives_a_kill_at_every_step(Policy::Lfu);
}

#[test]
fn gdsf_survives_a_kill_at_every_step() {
    survives_a_kill_at_every_step(Policy::Gdsf);
}

#[test]
fn none_survives_a_kill_at_every_step() {
    survives_a_kill_at_every_step(Policy::None);
}

#[test]
fn a_rebuild_killed_at_any_step_is_done_again() {
    let (original, scratch) = (Scratch::in_memory(), Scratch::in_memory());
    crowded(&original, Policy::Lru, &mut Workload::new(seed(), 7, 300));
    let cache = Cache::open(&original.path).unwrap();
    cache.sync().unwrap();
    std::fs::write(&scratch.path, original.bytes()).unwrap();

    let child = traced(|| (), |()| drop(Cache::open(&scratch.path).unwrap()));
    for photograph in photograph(&scratch, child, || ()) {
        scratch.overwrite(0, &photograph);
        let heir = warmed(&scratch);
        assert_eq!(State::of(&heir).by_key(), State::of(&cache).by_key());
        assert_sound(&heir);
    }
}

#[test]
fn a_sync_or_checkpoint_killed_at_any_step_loses_nothing() {
    let scratch = Scratch::in_memory();
    crowded(&scratch, Policy::None, &mut Workload::new(seed(), 7, 300));
    let state = State::of(&warmed(&scratch));
    let child =
        traced(|| warmed(&scratch), |cache| cache.checkpoint().and(cache.replay()).unwrap());
    for photograph in photograph(&scratch, child, || ()) {
        scratch.overwrite(0, &photograph);
        assert_eq!(State::of(&warmed(&scratch)), state);
        warmed(&scratch).clear().unwrap();
        assert!(!warmed(&scratch).inspect(1).unwrap().checkpointed());
    }
}

#[test]
fn a_sync_killed_at_any_step_leaves_its_heir_safe_under_whichever_mark_is_on_disk() {
    const HEAD: usize = 8328;
    const PROTECTED_LIMIT: usize = 8480;
    const DURABLE_MARK: usize = 8800;
    let scratch = Scratch::in_memory();
    let cache = scratch.create(sized(65_536, 16, Policy::Fifo));
    // The second sync skips the header and sets a limit, which a protected mark must lower.
    (0..2).for_each(|_| cache.put("key", "value").and_then(|()| cache.sync()).unwrap());
    let mut pending = cache.transaction();
    pending.put("key", "pending").and_then(|()| pending.commit_to_log()).unwrap();

    let open = || Cache::open(&scratch.path).inspect(|it| it.reset_stats().unwrap()).unwrap();
    let (mut protected, on_disk) = (0, spec::word(&scratch.bytes(), DURABLE_MARK));
    for photograph in photograph(&scratch, traced(open, |cache| cache.sync().unwrap()), || ()) {
        let file = spec::File::new(&photograph);
        if let [_, tail, _, _, _, 2, ..] = file.mark() {
            assert_eq!(file.shared_word(PROTECTED_LIMIT), tail + 65_536);
            protected += 1;
        }
        scratch.overwrite(0, &photograph);
        drop(open());
        // The heir leaves the copy on disk alone, and takes no later mark for durable too soon.
        let durable = spec::File::new(&scratch.bytes()).shared_word(DURABLE_MARK);
        let named = [4096, 24_576][(durable & 3) as usize - 1];
        let is_newest = spec::word(&photograph, named + 16) == file.shared_word(HEAD);
        assert_eq!(durable & 3 == on_disk, !is_newest);
        assert!(is_newest || durable & 4 != 0 || file.mark()[5] == 0);
    }
    assert!(protected > 0);
}

#[test]
fn a_killed_write_back_put_loses_no_dirty_entry() {
    let scratch = Scratch::in_memory();
    let attach = |store| {
        let options = Backed::options(Mode::WriteBack).watermarks(100, 100).evict_clean_first(true);
        options.autosync(Autosync::Off).attach(warmed(&scratch), store).unwrap()
    };
    let new_store = || common::volatile(sized(4096, 16, Policy::None));
    let cache = scratch.create(sized(2000, 12, Policy::Fifo));
    let backed = attach(new_store());
    ["a", "b"].iter().for_each(|key| backed.put(key, [1; 100]).unwrap());
    (0..4u8).for_each(|key| cache.put([key], [0; 300]).unwrap());

    let child = traced(|| attach(new_store()), |backed| backed.put("b", [2; 400]).unwrap());
    let photographs = photograph(&scratch, child, || ());
    let stats = cache.stats().unwrap();
    assert!(stats.copied_bytes() > 0 && stats.evictions(EvictionReason::Space) > 0);
    for photograph in photographs {
        scratch.overwrite(0, &photograph);
        let store = new_store();
        attach(store.clone()).drain().unwrap();
        assert_eq!(store.get("a").unwrap().unwrap(), [1; 100]);
        assert!([&[1; 100][..], &[2; 400]].contains(&&store.get("b").unwrap().unwrap()[..]));
        assert_sound(&cache);
    }
}

/// Runs `attempt` with a child that it must kill, after 0, 1, 2... system call boundaries.
/// Between two such boundaries the directory cannot change.
fn at_each_system_call(mut attempt: impl FnMut(&mut dyn FnMut(Traced))) {
    let mut finished = false;
    for boundaries in 0.. {
        attempt(&mut |mut child| {
            finished = !(0..boundaries).all(|_| child.run_to_system_call());
            child.0.kill();
        });
        if finished {
            return assert!(boundaries > 20);
        }
    }
}

#[test]
fn a_killed_create_leaves_a_whole_cache_or_nothing() {
    at_each_system_call(|kill| {
        let scratch = Scratch::in_memory();
        kill(traced(|| (), |()| drop(scratch.create(sized(4096, 16, Policy::Lru)))));
        let names = std::fs::read_dir(scratch.directory.path()).unwrap().count();
        assert_eq!(names, usize::from(scratch.path.exists()));
        let cache = sized(4096, 16, Policy::Lru).open_or_create(&scratch.path).unwrap();
        cache.put("key", "value").unwrap();
        assert_sound(&cache);
    });
}

#[test]
fn a_killed_resize_loses_nothing_and_splits_nothing() {
    at_each_system_call(|kill| {
        let scratch = Scratch::in_memory();
        let writer = scratch.create(sized(4096, 16, Policy::Lru));
        let reader = Cache::open_read_only(&scratch.path).unwrap();
        writer.put("old", "1").unwrap();
        kill(traced(|| warmed(&scratch), |cache| cache.resize(8192, None).unwrap()));

        let newcomer = Cache::open(&scratch.path).unwrap();
        newcomer.put("new", "2").unwrap();
        assert!(reader.contains("new").unwrap());
        writer.put("newer", "3").unwrap();
        for cache in [&writer, &reader, &newcomer] {
            assert_eq!(common::keys(cache), ["old", "new", "newer"]);
        }
    });
}

#[test]
fn a_stopped_writer_blocks_no_get_and_keeps_its_lock() {
    let scratch = Scratch::in_memory();
    let cache =
        scratch.create(sized(4096, 16, Policy::Lru).lock_timeout(Duration::from_millis(50)));
    cache.put("key", "old").unwrap();
    let mut child = traced(|| warmed(&scratch), |cache| cache.put("key", "new").unwrap());
    while cache.inspect(1).unwrap().lock_holder().is_none() {
        assert!(child.step());
    }

    assert_eq!(cache.inspect(1).unwrap().lock_holder().unwrap().pid(), child.0.pid.as_raw() as u32);
    assert_eq!(cache.get("key").unwrap().unwrap(), b"old");
    common::refusal(cache.put("key", "thief"), |kind| matches!(kind, ErrorKind::Timeout { .. }));
    assert!(cache.try_lock().unwrap().is_none() && cache.try_lock_shared().unwrap().is_none());

    while child.step() {}
    assert_eq!(cache.get("key").unwrap().unwrap(), b"new");
    assert_eq!(cache.stats().unwrap().recoveries(), 0);
}

#[test]
fn a_reader_stopped_at_any_step_while_the_ring_laps_still_gets_its_key() {
    let scratch = Scratch::in_memory();
    let cache = scratch.create(sized(65_536, 16, Policy::Lru));
    let mut steps = 0;
    loop {
        cache.put("key", describing(1, 0, 200)).unwrap();
        let open = || Cache::open(&scratch.path).inspect(|cache| drop(cache.get("key"))).unwrap();
        let mut reader =
            traced(open, |cache| _ = version_of(1, &cache.get("key").unwrap().unwrap()));
        if !(0..steps).all(|_| reader.step()) {
            break;
        }
        (0..20).for_each(|_| cache.put("filler", [0xee; 8000]).unwrap());
        while reader.run_to_system_call() {}
        steps += 1 + steps / 64;
    }
    assert!(steps > 100);
    assert_eq!(cache.stats().unwrap().damaged_records(), 0);
}

#[test]
fn random_kills_under_load_lose_no_acknowledged_write() {
    const WRITERS: u64 = 3;
    let mut random = fastrand::Rng::with_seed(seed());
    for &policy in Policy::ALL {
        let scratch = Scratch::in_memory();
        let cache = scratch.create(sized(65_536, 64, policy));
        let acknowledged = shared_words(WRITERS as usize);
        let pair = |writer: u64| [2 * writer, 2 * writer + 1];
        let version =
            |key: u64| cache.get(key.to_le_bytes()).unwrap().map(|value| version_of(key, &value));

        // Each writer keeps two keys at one version, in transactions.
        let start = |writer: u64, seed: u64| {
            spawn(|| {
                let mut random = fastrand::Rng::with_seed(seed);
                for version in acknowledged[writer as usize].load(SeqCst) + 2.. {
                    let mut batch = cache.transaction();
                    for key in pair(writer) {
                        batch
                            .put(
                                key.to_le_bytes(),
                                describing(key, version, random.usize(50..1000)),
                            )
                            .unwrap();
                    }
                    batch.commit().unwrap();
                    acknowledged[writer as usize].store(version, SeqCst);
                    cache.put("noise", describing(9, version, random.usize(50..1000))).unwrap();
                }
            })
        };
        let reader = spawn(|| {
            for writer in (0..WRITERS).cycle() {
                let floor = acknowledged[writer as usize].load(SeqCst);
                let [first, second] = pair(writer).map(version);
                // Only fifo evicts here, and only a key that has not been written for a lap.
                let evicted = policy == Policy::Fifo && (first.is_none() || second.is_none());
                assert!(
                    evicted || floor <= first.unwrap_or(0) && first <= second,
                    "{floor} {first:?} {second:?}"
                );
            }
        });
        let mut writers: Vec<_> =
            (0..WRITERS).map(|writer| Some(start(writer, random.u64(..)))).collect();
        for _ in 0..effort(40) {
            std::thread::sleep(Duration::from_micros(random.u64(..4000)));
            let writer = random.u64(..WRITERS);
            writers[writer as usize].take().unwrap().kill();
            let floor = acknowledged[writer as usize].load(SeqCst);
            let guard = cache.lock().unwrap();
            let [first, second] = pair(writer).map(version);
            let evicted = policy == Policy::Fifo && first.is_none();
            assert!(
                evicted || first == second && floor <= first.unwrap_or(0),
                "{floor} {first:?} {second:?}"
            );
            assert_sound(&cache);
            acknowledged[writer as usize].store(second.unwrap_or(floor), SeqCst);
            drop(guard);
            writers[writer as usize] = Some(start(writer, random.u64(..)));
        }
        reader.kill();
        assert!(acknowledged.iter().all(|version| version.load(SeqCst) > 0));
    }
    println!("{} kills at random", effort(40) * Policy::ALL.len());
}
