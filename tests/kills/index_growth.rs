//! The filling of a next index, and each kind of write meanwhile, killed at every step.
//!
//! A write backfills 64 records. The caches here have a little over twice as many when the next
//! index begins, so the second backfill leaves it unfinished and the third switches to it.

use ringcache::backing::Mode;
use ringcache::{Cache, Policy, Stats};

use crate::common::store::{Version, WordStore, in_one_thread, write};
use crate::common::{Scratch, sized, spec};
use crate::heirs::{has_next_index, kill_throughout, stop_short};
use crate::warmed;

const CAPACITY: u64 = 16_384;
const BACKFILLED: usize = 8848;

fn add(cache: &Cache, key: u32) {
    cache.put(format!("k{key}"), key.to_le_bytes()).unwrap();
}

fn stats(scratch: &Scratch) -> Stats {
    warmed(scratch).stats().unwrap()
}

/// A cache whose next new entry begins a next index, and the number of that entry. What `first`
/// writes is oldest, and so is the first to get twins.
fn about_to_begin(policy: Policy, first: impl FnOnce(&Cache)) -> (Scratch, u32) {
    let scratch = Scratch::in_memory();
    let cache = scratch.create(sized(CAPACITY, 130, policy));
    cache.resize(CAPACITY, Some(10_000)).unwrap();
    first(&cache);
    drop(cache);
    let key = stop_short(&scratch, add, |_| has_next_index(&scratch.bytes()));
    (scratch, key)
}

fn half_filled(policy: Policy, first: impl FnOnce(&Cache)) -> Scratch {
    let (scratch, key) = about_to_begin(policy, first);
    let (cache, mut keys) = (warmed(&scratch), key..);
    while spec::word(&scratch.bytes(), BACKFILLED) == 0 {
        add(&cache, keys.next().unwrap());
    }
    assert!(has_next_index(&scratch.bytes()));
    scratch
}

fn kill_while_half_filled(scratch: &Scratch, change: impl Fn(&Cache)) {
    kill_throughout(scratch, |cache| cache, change);
    assert!(has_next_index(&scratch.bytes()));
}

#[test]
fn the_beginning_of_a_next_index_survives_a_kill_at_every_step() {
    let (scratch, key) = about_to_begin(Policy::Lru, |_| ());
    kill_while_half_filled(&scratch, |cache| add(cache, key));
}

#[test]
fn the_last_backfill_and_the_switch_survive_a_kill_at_every_step() {
    let scratch = half_filled(Policy::Adaptive, |_| ());
    let slots = stats(&scratch).index_slots();
    let add = |cache: &Cache, key| add(cache, 1000 + key);
    let key = stop_short(&scratch, add, |_| !has_next_index(&scratch.bytes()));
    kill_throughout(&scratch, |cache| cache, |cache| add(cache, key));
    assert!(stats(&scratch).index_slots() > slots);
}

#[test]
fn an_overwrite_beside_a_next_index_survives_a_kill_at_every_step() {
    let scratch = half_filled(Policy::None, |_| ());
    kill_while_half_filled(&scratch, |cache| cache.put("k3", "a longer value").unwrap());
}

#[test]
#[ignore = "slow"]
fn a_removal_beside_a_next_index_survives_a_kill_at_every_step() {
    let scratch = half_filled(Policy::Lfu, |_| ());
    kill_while_half_filled(&scratch, |cache| assert!(cache.remove("k3").unwrap()));
}

#[test]
#[ignore = "slow"]
fn an_append_beside_a_next_index_survives_a_kill_at_every_step() {
    let scratch = half_filled(Policy::Gdsf, |_| ());
    kill_while_half_filled(&scratch, |cache| cache.append("k3", "second").unwrap());
}

#[test]
fn an_eviction_beside_a_next_index_survives_a_kill_at_every_step() {
    let scratch = half_filled(Policy::Fifo, |_| ());
    kill_while_half_filled(&scratch, |cache| assert!(cache.evict_next().unwrap()));
    assert!(!warmed(&scratch).contains("k0").unwrap());
}

#[test]
fn a_move_beside_a_next_index_survives_a_kill_at_every_step() {
    let put = |cache: &Cache| cache.put("k3", [3; 1500]).unwrap();
    // With enough garbage behind the oldest entry, the put must move that entry to reach it.
    let with_garbage = |records| {
        half_filled(Policy::None, |cache| {
            cache.put("oldest", "moved").unwrap();
            (0..records).for_each(|_| cache.put("garbage", [0; 900]).unwrap());
        })
    };
    let moves = |&records: &u32| {
        let scratch = with_garbage(records);
        let copied = stats(&scratch).copied_bytes();
        put(&warmed(&scratch));
        copied == 0 && stats(&scratch).copied_bytes() > 0
    };
    let scratch = with_garbage((2..20).find(moves).unwrap());
    kill_while_half_filled(&scratch, put);
    assert!(stats(&scratch).copied_bytes() > 0);
}

#[test]
#[ignore = "slow"]
fn a_write_back_beside_a_next_index_survives_a_kill_at_every_step() {
    let store = WordStore::new(1);
    let attach = |cache| in_one_thread(Mode::WriteBack).attach(cache, store).unwrap();
    let dirty = Some(Version { number: 1, len: 16 });
    let scratch = half_filled(Policy::Lru, |it| write(&attach(it.clone()), 0, dirty).unwrap());
    assert_eq!(stats(&scratch).dirty_entries(), 1);
    kill_throughout(&scratch, attach, |backed| backed.write_back().unwrap());
    assert!(has_next_index(&scratch.bytes()));
    assert_eq!(stats(&scratch).dirty_entries(), 0);
}
