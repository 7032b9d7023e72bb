//! Killing a writer at every step of a change to a growing file, and judging what its heirs find.

use ringcache::Cache;

use crate::common::model::State;
use crate::common::trace::traced;
use crate::common::{Scratch, assert_sound, spec};
use crate::{photograph, restore, warmed};

/// The offset of the next index, in the first copy of the latest layout.
const NEXT_INDEX: usize = 32_768 + 13 * 8;

pub fn has_next_index(file: &[u8]) -> bool {
    spec::word(file, NEXT_INDEX) != 0
}

/// Makes step 0, 1, 2... until `is_reached`, and takes the last one back. Gives its number.
/// No handle may be open.
pub fn stop_short(
    scratch: &Scratch,
    step: impl Fn(&Cache, u32),
    is_reached: impl Fn(&Cache) -> bool,
) -> u32 {
    let cache = warmed(scratch);
    for number in 0..1000 {
        let before = scratch.bytes();
        step(&cache, number);
        if is_reached(&cache) {
            drop(cache);
            restore(scratch, &before);
            return number;
        }
    }
    panic!("the wanted case never came about");
}

/// Kills `change` at every step. It must take the cache from one state to another with none in
/// between. No handle may be open. The file is left as the whole change leaves it.
pub fn kill_throughout<T>(scratch: &Scratch, open: impl Fn(Cache) -> T, change: impl Fn(&T)) {
    let reader = Cache::open_read_only(&scratch.path).unwrap();
    let (before, slots) = (State::of(&reader), reader.stats().unwrap().index_slots());
    let child = traced(|| open(warmed(scratch)), change);
    let mut seen = vec![by_gets(&reader, &before)];
    let photographs = photograph(scratch, child, || seen.push(by_gets(&reader, &before)));
    let after = State::of(&reader);
    let seen_after = by_gets(&reader, &before);
    drop(reader);

    let mut was_visible = false;
    for (step, photograph) in photographs.iter().enumerate() {
        let is_visible = seen[step] != seen[0];
        assert!(!is_visible || seen[step] == seen_after, "a reader was misled at step {step}");
        assert!(is_visible >= was_visible, "seen and then unseen at step {step}");
        was_visible = is_visible;

        restore(scratch, &photographs[0]);
        let (writer, reader) = (warmed(scratch), Cache::open_read_only(&scratch.path).unwrap());
        restore(scratch, photograph);
        let allowed = if is_visible { vec![&after] } else { vec![&before, &after] };
        judge(scratch, [writer, reader], &allowed, slots, step);
    }
    restore(scratch, photographs.last().unwrap());
    println!("{} kills at single steps", photographs.len());
}

/// The newest value of each key of `state`.
fn by_gets(cache: &Cache, state: &State) -> Vec<Option<Vec<u8>>> {
    state.0.iter().map(|item| cache.get(&item.key).unwrap()).collect()
}

/// The writer and the reader were open before the kill, when the index had so many `slots`.
fn judge(
    scratch: &Scratch,
    [writer, reader]: [Cache; 2],
    allowed: &[&State],
    slots: u64,
    step: usize,
) {
    let is_allowed = |state: &State| allowed.iter().any(|it| it.by_key() == state.by_key());
    let newcomer = Cache::open(&scratch.path).unwrap();
    for cache in [&reader, &newcomer] {
        let found = by_gets(cache, allowed[0]);
        let gives = |state: &&State| {
            let newest = state.by_key();
            let newest = |key: &[u8]| Some(&newest.get(key)?.last()?.value);
            allowed[0].0.iter().zip(&found).all(|(item, it)| newest(&item.key) == it.as_ref())
        };
        assert!(allowed.iter().any(gives), "gets before the takeover at step {step}");
    }

    let heirs = if step.is_multiple_of(2) { [&writer, &newcomer] } else { [&newcomer, &writer] };
    heirs[0].replay().unwrap();
    let mut state = State::of(heirs[0]);
    assert!(is_allowed(&state), "at step {step}: {state:?}");
    for cache in [heirs[1], &reader] {
        assert_eq!(State::of(cache), state, "at step {step}");
    }

    let added = go_on_until_the_index_has_switched(heirs, slots);
    heirs[1].sync().unwrap();
    let rebooted = Cache::open(scratch.copy_of(&scratch.bytes())).unwrap();
    state.0.extend(State::of(heirs[0]).0.into_iter().filter(|item| item.key[0] == b'+'));
    assert_eq!(state.0.iter().filter(|item| item.key[0] == b'+').count(), added);
    for cache in [&writer, &newcomer, &reader, &rebooted] {
        assert_eq!(State::of(cache).by_key(), state.by_key(), "at step {step}");
        assert_eq!(by_gets(cache, &state), by_gets(&rebooted, &state), "at step {step}");
        assert_sound(cache);
    }
    let dirty = |cache: &Cache| cache.stats().unwrap().dirty_entries();
    assert_eq!(dirty(&writer), dirty(&rebooted), "at step {step}");
}

/// Adds entries that are too small to need a larger ring, and gives their number.
fn go_on_until_the_index_has_switched(heirs: [&Cache; 2], before: u64) -> usize {
    let slots = || heirs[0].stats().unwrap().index_slots();
    let mut added = 0;
    while added < 3 || slots() == before {
        let stats = heirs[0].stats().unwrap();
        // Each heir writes first, since a new layout would reconcile two that followed different ones.
        if added == 2 && stats.max_entries() < before {
            heirs[0].resize(stats.capacity(), Some(10_000)).unwrap();
        }
        heirs[added % 2].put(format!("+{added}"), "").unwrap();
        added += 1;
        assert!(added < 5000, "the index does not grow");
    }
    added
}
