//! What holds of every plan, on random rings and whatever the policy says of each entry.

use fastrand::Rng;
use quickcheck::{Arbitrary, Gen, TestResult};

use super::plan::{Plan, headroom, plan};
use super::state::{Demand, State, entry_limit};
use super::sweep::{Fate, Oldest, Rank, Sweep};
use crate::engine::header::Tally;
use crate::format::Header;
use crate::properties::check;
use crate::types::{EvictionReason, Policy};

const CASES: u64 = 2000;
const LEAST_CAPACITY: u64 = 512;

/// A ring from its tail on, and a commit to it.
#[derive(Clone, Debug)]
struct Case {
    /// Each entry, after the dead bytes before it.
    ring: Vec<(u64, Oldest)>,
    /// The totals in these two follow from the ring.
    state: State,
    demand: Demand,
    /// Decides what the policy says of each entry.
    seed: u64,
}

/// What a sweep did.
#[derive(Debug, Default)]
struct Outcome {
    free: u64,
    evicted: Vec<(Oldest, EvictionReason)>,
}

impl Arbitrary for Case {
    /// The ring has the room to move its largest entry, as every commit leaves it.
    fn arbitrary(source: &mut Gen) -> Self {
        // `Gen` favours small and extreme numbers, and has no ranges.
        let seed = (0..4).fold(0, |seed: u64, _| seed.rotate_left(13) ^ u64::arbitrary(source));
        let random = &mut Rng::with_seed(seed);
        let capacity = random.choice([LEAST_CAPACITY, 4096, 100_000, 4 << 20]).unwrap();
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
            };
            if garbage + entry.len + largest.max(entry.len) + leave > free {
                break;
            }
            (free, largest) = (free - garbage - entry.len, largest.max(entry.len));
            ring.push((garbage, entry));
        }
        let (mut demand, is_dirty) = (Demand::default(), random.f64() < dirty);
        for _ in 0..random.choice([1, 1, 1, 3]).unwrap() {
            let len = len(random);
            (demand.bytes, demand.largest) = (demand.bytes + len, demand.largest.max(len));
            demand.added = demand.added + Tally::one(len, is_dirty);
        }
        let state = State {
            capacity,
            max_entries: (ring.len() as u64 + random.choice([0, 1, 10_000]).unwrap()).max(3),
            policy,
            free,
            live: Tally::default(),
            largest,
            expired: Tally::default(),
            expired_replaced: 0,
            now: 0,
            watched: random.bool(),
            ring_grows: false,
            index_grows: false,
        };
        Self { ring, state, demand, seed }.with_totals()
    }

    /// Cuts a stretch out of the ring, and its room out of the limits, so that they stay as tight.
    fn shrink(&self) -> Box<dyn Iterator<Item = Self>> {
        let (case, count) = (self.clone(), self.ring.len());
        let lens =
            std::iter::successors(Some(count / 2), |len| Some(len / 2)).take_while(|&it| it > 0);
        let stretches =
            lens.flat_map(move |len| (0..=count - len).step_by(len).map(move |at| at..at + len));
        Box::new(stretches.filter_map(move |stretch| {
            let mut case = case.clone();
            case.state.max_entries = (case.state.max_entries - stretch.len() as u64).max(3);
            for (garbage, entry) in case.ring.drain(stretch) {
                case.state.capacity -= garbage + entry.len;
            }
            let case = case.with_totals();
            let longest = case.state.largest.max(case.demand.largest);
            (case.state.capacity >= LEAST_CAPACITY.max(4 * longest)).then_some(case)
        }))
    }
}

impl Case {
    fn with_totals(mut self) -> Self {
        let entries = || self.ring.iter().map(|(_, entry)| entry);
        let tally = |part: fn(&Oldest) -> bool| {
            let add = |sum, entry: &Oldest| sum + Tally::one(entry.len, entry.dirty);
            entries().filter(|entry| part(entry)).fold(Tally::default(), add)
        };
        self.state.live = tally(|_| true);
        self.state.largest = entries().map(|entry| entry.len).max().unwrap_or(0);
        self.demand.replaced = tally(|it| it.replaced);
        if self.state.policy == Policy::None {
            self.state.expired = tally(|it| it.expired && !it.dirty && !it.replaced);
            self.state.expired_replaced = tally(|it| it.expired && !it.dirty && it.replaced).bytes;
        }
        self
    }

    fn is_pinned(&self, entry: &Oldest) -> bool {
        entry.dirty || (self.state.policy == Policy::None && !entry.expired)
    }

    fn pinned(&self) -> impl Iterator<Item = &Oldest> {
        self.ring.iter().map(|(_, entry)| entry).filter(|entry| self.is_pinned(entry))
    }

    /// Runs the plan for at most one lap.
    fn sweep(&self, plan: Option<Plan>) -> Outcome {
        let random = &mut Rng::with_seed(!self.seed);
        let mut outcome = Outcome { free: self.state.free, ..Outcome::default() };
        let Some(plan) = plan else { return outcome };
        let mut sweep = Sweep::new(plan, &self.state, &self.demand, false);
        let victims = random.choice([0.0, 0.25, 1.0]).unwrap();
        let favourite =
            random.choice([Rank::Favourite, Rank::NotTheWorst, Rank::LargeFavourite]).unwrap();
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

/// Checks a property on cases that it speaks of, and fails if those are few. The property asserts,
/// and returns whether the case was one.
macro_rules! for_all {
    ($property:expr) => {{
        fn testable(case: Case) -> TestResult {
            let property: fn(&Case) -> bool = $property;
            if property(&case) { TestResult::passed() } else { TestResult::discard() }
        }
        check(testable as fn(_) -> _, CASES)
    }};
}

/// The same for the outcome of each case that is not refused.
macro_rules! for_all_sweeps {
    ($property:expr) => {
        for_all!(|case| {
            let property: fn(&Case, &Outcome) -> bool = $property;
            plan(&case.state, &case.demand).is_ok_and(|plan| property(case, &case.sweep(plan)))
        })
    };
}

#[test]
fn one_lap_makes_room_for_any_commit_that_is_not_refused() {
    for_all_sweeps!(|Case { state, demand, .. }, outcome| {
        let others = outcome.evicted.iter().filter(|(entry, _)| !entry.replaced).count() as u64;
        let entries = (state.live + demand.added - demand.replaced).entries - others;
        assert!(outcome.free >= demand.bytes && entries <= state.max_entries);
        !outcome.evicted.is_empty()
    });
}

#[test]
fn pinned_entries_stay_and_can_still_be_moved_after_the_commit() {
    for_all_sweeps!(|case, outcome| {
        assert!(!outcome.evicted.iter().any(|(entry, _)| case.is_pinned(entry)));
        let largest = case.pinned().map(|entry| entry.len).max();
        assert!(outcome.free - case.demand.bytes >= largest.unwrap_or(0));
        largest.is_some() && outcome.free > case.state.free
    });
}

#[test]
fn a_commit_that_fits_beside_the_reserve_leaves_room_to_move_any_entry() {
    for_all_sweeps!(|case @ Case { state, demand, .. }, outcome| {
        let reserve = state.largest.max(demand.largest);
        let held = state.live.dirty_bytes + demand.bytes + reserve + state.capacity / 64;
        let is_promised =
            state.policy != Policy::Fifo && demand.replaced.entries == 0 && held <= state.capacity;
        assert!(!is_promised || outcome.free - demand.bytes >= reserve, "{case:?}");
        is_promised && !outcome.evicted.is_empty()
    });
}

#[test]
fn a_commit_is_refused_only_for_what_pinned_entries_take() {
    for_all!(|case @ Case { state, demand, .. }| {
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
    for_all_sweeps!(|case @ Case { state, demand, .. }, outcome| {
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
    for_all_sweeps!(|case @ Case { state, demand, .. }, outcome| {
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
    for_all!(|case @ Case { state, demand, .. }| {
        let rough = State { expired: Tally::default(), expired_replaced: 0, ..*state };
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
    for_all!(|Case { state, demand, seed, .. }| {
        let mut random = Rng::with_seed(!seed);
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
