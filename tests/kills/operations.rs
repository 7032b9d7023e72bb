//! Each kind of write, killed at every step under every policy.

use ringcache::{Cache, Policy};

use crate::common::model::{Op, State, Workload, Write};
use crate::common::trace::traced;
use crate::common::{self, Scratch, assert_sound, effort, seed};
use crate::{crowded, photograph, warmed};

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
            // A clear overwrites each word written since the last one, and each is a photograph.
            let cache = warmed(&scratch);
            cache.clear().unwrap();
            (0..3).for_each(|_| cache.append(workload.key(), workload.item().value).unwrap());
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
#[ignore = "slow"]
fn lfu_survives_a_kill_at_every_step() {
    survives_a_kill_at_every_step(Policy::Lfu);
}

#[test]
#[ignore = "slow"]
fn gdsf_survives_a_kill_at_every_step() {
    survives_a_kill_at_every_step(Policy::Gdsf);
}

#[test]
#[ignore = "slow"]
fn adaptive_survives_a_kill_at_every_step() {
    survives_a_kill_at_every_step(Policy::Adaptive);
}

#[test]
#[ignore = "slow"]
fn none_survives_a_kill_at_every_step() {
    survives_a_kill_at_every_step(Policy::None);
}
