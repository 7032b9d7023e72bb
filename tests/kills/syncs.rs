//! Syncs, checkpoints and rebuilds, killed at every step.

use ringcache::{Cache, Policy};

use crate::common::model::{State, Workload};
use crate::common::trace::traced;
use crate::common::{Scratch, assert_sound, seed, sized, spec};
use crate::{crowded, photograph, warmed};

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
