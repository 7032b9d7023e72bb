//! What holds of every plan, on random rings and whatever the policy says of each entry.

use fastrand::Rng;

use super::outsized::{Large, Outsized, longest_ordinary};
use super::plan::{Approach, Demand, Plan, State, entry_limit, headroom, plan};
use super::sweep::{Fate, Oldest, Rank, Sweep};
use crate::engine::header::Tally;
use crate::format::Header;
use crate::types::{EvictionReason, Policy};

/// A ring from its tail on, and a commit to it.
#[derive(Debug)]
struct Case {
    /// Each entry, after the dead bytes before it.
    ring: Vec<(u64, Oldest)>,
    state: State,
    demand: Demand,
}

/// What a sweep did.
#[derive(Debug, Default)]
struct Outcome {
    free: u64,
    evicted: Vec<(Oldest, EvictionReason)>,
}

impl Case {
    /// The ring has the room to move its largest entry, as every commit leaves it.
    fn new(random: &mut Rng) -> Self {
        let capacity = random.choice([512, 4096, 100_000, 4 << 20]).unwrap();
        let policy = *random.choice(Policy::ALL).unwrap();
        let longest =
            (entry_limit(capacity, policy, true) >> random.u32(..8)).max(capacity / 400).max(32);
        let len = |random: &mut Rng| {
            let most = (longest / 8) >> random.u32(..3);
            random.u64(4..=most.max(4)) * 8
        };
        let [dead, dirty, expired, replaced] =
            [(); 4].map(|()| random.choice([0.0, 0.0, 0.05, 0.5]).unwrap());

        let (mut ring, mut free, mut largest) = (Vec::new(), capacity, 0);
        let leave = random.choice([0, 0, capacity / 16, capacity / 2]).unwrap();
        loop {
            let garbage = if random.f64() < dead { len(random) } else { 0 };
            let entry = Oldest {
                len: len(random),
                dirty: random.f64() < dirty,
                expired: random.f64() < expired,
                replaced: random.f64() < replaced / 4.0,
                score: random.u64(..4),
            };
            if garbage + entry.len + largest.max(entry.len) + leave > free {
                break;
            }
            (free, largest) = (free - garbage - entry.len, largest.max(entry.len));
            ring.push((garbage, entry));
        }
        let tally = |part: fn(&Oldest) -> bool| {
            let entries = ring.iter().map(|(_, entry)| entry).filter(|entry| part(entry));
            entries.fold(Tally::default(), |sum, entry| sum + Tally::one(entry.len, entry.dirty))
        };
        let (live, mut demand) = (tally(|_| true), Demand::default());
        demand.replaced = tally(|it| it.replaced);
        let is_dirty = random.f64() < dirty;
        for _ in 0..random.choice([1, 1, 1, 3]).unwrap() {
            let len = len(random);
            (demand.bytes, demand.largest) = (demand.bytes + len, demand.largest.max(len));
            demand.added = demand.added + Tally::one(len, is_dirty);
        }
        let expired = |part| if policy == Policy::None { tally(part) } else { Tally::default() };
        let state = State {
            capacity,
            max_entries: (live.entries + random.choice([0, 1, 10_000]).unwrap()).max(3),
            policy,
            free,
            live,
            largest,
            outsized: None,
            expired: expired(|it| it.expired && !it.dirty && !it.replaced),
            expired_replaced: expired(|it| it.expired && !it.dirty && it.replaced).bytes,
            now: 0,
            watched: random.bool(),
            ring_grows: false,
            index_grows: false,
        };
        let mut case = Self { ring, state, demand };
        let outsized = case.outsized();
        case.state.outsized =
            Some(Approach { bytes: outsized.favourite_bytes(), reserve: outsized.reserve_at(0) });
        case
    }

    fn outsized(&self) -> Outsized {
        let mut end = 0;
        let all = self.ring.iter().map(|(garbage, entry)| {
            end += garbage + entry.len;
            let is_favourite = entry.replaced || entry.score > 1;
            Large { start: end - entry.len, len: entry.len, is_favourite, score: entry.score }
        });
        let capacity = self.state.capacity;
        Outsized::new(capacity, all.filter(|large| large.len > longest_ordinary(capacity)))
    }

    fn is_pinned(&self, entry: &Oldest) -> bool {
        entry.dirty || self.state.policy == Policy::None && !entry.expired
    }

    fn pinned(&self) -> impl Iterator<Item = &Oldest> {
        self.ring.iter().map(|(_, entry)| entry).filter(|entry| self.is_pinned(entry))
    }

    /// Runs the plan for at most one lap.
    fn sweep(&self, plan: Option<Plan>, random: &mut Rng) -> Outcome {
        let mut outcome = Outcome { free: self.state.free, ..Outcome::default() };
        let Some(plan) = plan else { return outcome };
        let mut sweep = Sweep::new(plan, &self.state, self.outsized(), false);
        let victims = random.choice([0.0, 0.25, 1.0]).unwrap();
        let favourite =
            random.choice([Rank::Favourite, Rank::NotTheWorst, Rank::Indispensable]).unwrap();
        for &(garbage, entry) in &self.ring {
            if !sweep.is_over() {
                sweep.pass(garbage);
                outcome.free += garbage;
            }
            if sweep.is_over() {
                break;
            }
            match sweep
                .meet(entry, |_| if random.f64() < victims { Rank::Victim } else { favourite })
            {
                Fate::Move => assert!(entry.len <= outcome.free),
                Fate::Evict(reason) => {
                    outcome.free += entry.len;
                    outcome.evicted.push((entry, reason));
                }
                Fate::Stay => break,
                fate @ (Fate::WriteBack | Fate::Stuck) => panic!("{fate:?} in {self:?}"),
            }
        }
        assert!(!sweep.is_needed(), "a lap was not enough for {plan:?} in {self:?}");
        outcome
    }
}

/// Runs `property` on many cases. It says whether a case was one that it speaks of.
fn for_all(property: impl Fn(&Case, &mut Rng) -> bool) {
    let number = |name| std::env::var(name).ok().map(|it| it.parse::<u64>().unwrap());
    let seed = number("RINGCACHE_SEED").unwrap_or_else(|| fastrand::u64(..));
    println!("RINGCACHE_SEED={seed}");
    let (mut random, cases) =
        (Rng::with_seed(seed), 5000 * number("RINGCACHE_EFFORT").unwrap_or(1));
    let telling = (0..cases).filter(|_| property(&Case::new(&mut random), &mut random)).count();
    assert!(telling as u64 > cases / 100, "only {telling} cases told anything");
}

/// The same for the outcome of each case that is not refused.
fn for_all_sweeps(property: impl Fn(&Case, &Outcome) -> bool) {
    for_all(|case, random| {
        plan(&case.state, &case.demand).is_ok_and(|plan| property(case, &case.sweep(plan, random)))
    });
}

#[test]
fn one_lap_makes_room_for_any_commit_that_is_not_refused() {
    for_all_sweeps(|Case { state, demand, .. }, outcome| {
        let others = outcome.evicted.iter().filter(|(entry, _)| !entry.replaced).count() as u64;
        let entries = (state.live + demand.added - demand.replaced).entries - others;
        assert!(outcome.free >= demand.bytes && entries <= state.max_entries);
        !outcome.evicted.is_empty()
    });
}

#[test]
fn pinned_entries_stay_and_can_still_be_moved_after_the_commit() {
    for_all_sweeps(|case, outcome| {
        assert!(!outcome.evicted.iter().any(|(entry, _)| case.is_pinned(entry)));
        let largest = case.pinned().map(|entry| entry.len).max();
        assert!(outcome.free - case.demand.bytes >= largest.unwrap_or(0));
        largest.is_some() && outcome.free > case.state.free
    });
}

#[test]
fn a_commit_is_refused_only_for_what_pinned_entries_take() {
    for_all(|case @ Case { state, demand, .. }, _| {
        if plan(state, demand).is_ok() {
            return false;
        }
        let staying = case.pinned().filter(|entry| !entry.replaced).count() as u64;
        let largest = state.largest.max(demand.largest);
        let removal = largest.min(Header::MAX_LEN + (64 << 10));
        let bytes = case.pinned().map(|entry| entry.len).sum::<u64>() + demand.bytes;
        assert!(state.policy == Policy::None || (state.live + demand.added).dirty_entries > 0);
        assert!(
            staying + demand.added.entries > state.max_entries
                || bytes + largest + removal + state.capacity / 64 > state.capacity,
            "{case:?}"
        );
        true
    });
}

#[test]
fn nothing_goes_for_its_bytes_while_the_ring_is_roomy_and_the_commit_fits() {
    for_all_sweeps(|case @ Case { state, demand, .. }, outcome| {
        let reserve = state.largest.max(demand.largest) + state.capacity / 64;
        let is_promised = state.policy != Policy::Fifo
            && state.live.bytes * 100 <= state.capacity * 72
            && state.live.bytes + demand.bytes + reserve <= state.capacity;
        let for_bytes = outcome.evicted.iter().any(|(_, reason)| *reason == EvictionReason::Space);
        assert!(!(is_promised && for_bytes), "{case:?}");
        is_promised && outcome.free > state.free
    });
}

#[test]
fn what_a_commit_replaces_stays_until_then_if_both_fit() {
    for_all_sweeps(|case @ Case { state, demand, .. }, outcome| {
        let reserve = state.largest.max(demand.largest) + state.capacity / 64;
        let held = state.live.dirty_bytes + demand.replaced.bytes + demand.bytes + reserve;
        let is_promised = state.policy != Policy::Fifo && held <= state.capacity;
        let went = outcome.evicted.iter().any(|(entry, _)| entry.replaced && !entry.expired);
        assert!(!(is_promised && went), "{case:?}");
        is_promised && demand.replaced.entries > 0 && !outcome.evicted.is_empty()
    });
}

#[test]
fn the_quick_answers_never_skip_work_that_the_exact_one_would_do() {
    for_all(|case @ Case { state, demand, .. }, _| {
        let rough =
            State { outsized: None, expired: Tally::default(), expired_replaced: 0, ..*state };
        let most = Demand { replaced: Tally::default(), ..*demand };
        let has_room = plan(&rough, &most) == Ok(None);
        let is_one_record = demand.added.entries == 1;
        assert!(has_room || !is_one_record || headroom(&rough, &most).is_none(), "{case:?}");
        if has_room {
            let exact = plan(state, demand).unwrap();
            let is_only_for_expired =
                |it: Plan| it.needed.free <= state.free && state.expired.entries > 0;
            assert!(exact.is_none_or(is_only_for_expired), "{case:?}");
        }
        has_room
    });
}

#[test]
fn damaged_totals_cannot_make_the_arithmetic_overflow() {
    for_all(|Case { state, demand, .. }, random| {
        let mut word = || random.u64(..) >> random.u32(16..64);
        let live =
            Tally { entries: word(), bytes: word(), dirty_entries: word(), dirty_bytes: word() };
        let damaged = State { live, largest: word().min(state.capacity), ..*state };
        headroom(&damaged, demand);
        let Ok(Some(plan)) = plan(&damaged, demand) else { return false };
        assert!(plan.needed.free >= demand.bytes);
        true
    });
}
