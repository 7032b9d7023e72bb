//! Cuts while a cache moves to a smaller file or is backed up, and afterwards.

use std::os::unix::fs::MetadataExt;
use std::time::Duration;

use ringcache::backing::Mode;
use ringcache::{Autosync, Cache, Policy};

use crate::common::model::Workload;
use crate::common::store::{Version, WordStore, in_one_thread, write};
use crate::common::{Scratch, eventually, seed};
use crate::rig::{Rig, growing, reopened};
use crate::volume;

/// Grows the cache, so that a shrink has something to give back.
fn move_to_another_file(scratch: &Scratch, cache: &Cache) {
    let inode = scratch.path.metadata().unwrap().ino();
    cache.put("large", vec![7; 200_000]).and_then(|()| cache.remove("large")).unwrap();
    cache.shrink().unwrap();
    assert_ne!(scratch.path.metadata().unwrap().ino(), inode);
}

fn always_survives(scratch: &Scratch, key: &str) -> bool {
    volume::cuts(0);
    volume::cuts(30).iter().all(|cut| reopened(scratch, &cut.cache).contains(key).unwrap())
}

#[test]
fn a_copy_is_found_whole_or_not_at_all() {
    let mut random = fastrand::Rng::with_seed(seed());
    for &policy in Policy::ALL {
        let mut rig = Rig::create(growing(policy), random.u64(..));
        // The copy has these in an order in which they were never alone in the cache.
        (0..8).chain(0..4).for_each(|key| rig.put(key, 2000));
        rig.put(8, 200_000);
        rig.remove(8);
        volume::with(|volume| volume.cuts_per_sync = 8);
        rig.change(|cache| cache.shrink().unwrap());
        assert_eq!(rig.seen.files, 1);
        rig.sync(Cache::sync);
    }
}

#[test]
fn a_removal_that_was_synced_holds_whichever_file_the_name_leads_to() {
    let scratch = Scratch::in_memory();
    let cache = scratch.create(growing(Policy::Lru));
    volume::attach(&scratch.path, seed());
    cache.put("removed", "value").and_then(|()| cache.sync()).unwrap();
    move_to_another_file(&scratch, &cache);
    cache.clear().and_then(|()| cache.sync()).unwrap();
    volume::cuts(0);
    move_to_another_file(&scratch, &cache);
    for cut in volume::cuts(50) {
        assert!(!reopened(&scratch, &cut.cache).contains("removed").unwrap());
    }
}

#[test]
fn a_write_that_has_reached_the_store_since_a_shrink_is_not_undone_by_the_old_file() {
    for mode in [Mode::WriteBack, Mode::WriteThrough] {
        let (scratch, store) = (Scratch::in_memory(), WordStore::new(1));
        let cache = scratch.create(growing(Policy::Lru));
        volume::attach(&scratch.path, seed());
        let backed = in_one_thread(mode).attach(cache.clone(), store).unwrap();
        let [older, newer] = [1, 2].map(|number| Some(Version { number, len: 16 }));
        write(&backed, 0, older).and_then(|()| cache.sync()).unwrap();
        move_to_another_file(&scratch, &cache);
        write(&backed, 0, newer).and_then(|()| backed.write_back()).unwrap();
        volume::cuts(0);
        for cut in volume::cuts(30) {
            let rebooted = reopened(&scratch, &cut.cache);
            assert_eq!([store.read_through(&rebooted), store.drain(&rebooted)], [[newer]; 2]);
        }
    }
}

#[test]
fn autosync_reaches_a_write_that_a_shrink_has_taken_to_another_file() {
    let after = |interval| Autosync::After { writes: 1000, interval };
    let (timer, never) = (after(Duration::from_millis(50)), after(Duration::from_secs(3600)));
    for autosync in [timer, never, Autosync::EveryWrite] {
        for moves_it_itself in [false, true] {
            let scratch = Scratch::in_memory();
            let cache = scratch.create(growing(Policy::Lru).autosync(autosync));
            let other = Cache::open(&scratch.path).unwrap();
            volume::attach(&scratch.path, seed());
            volume::share_with_timers();
            cache.put("key", "value").unwrap();
            (0..2).for_each(|_| {
                move_to_another_file(&scratch, if moves_it_itself { &cache } else { &other })
            });
            // Without a timer, the sync is left to the drop.
            let _idle = (autosync != never).then_some(cache);
            eventually(|| always_survives(&scratch, "key"));
        }
    }
}

#[test]
fn a_backup_appears_whole_or_not_at_all_and_is_on_disk_when_it_returns() {
    let mut random = fastrand::Rng::with_seed(seed());
    for &policy in Policy::ALL {
        let mut rig = Rig::create(growing(policy), random.u64(..));
        let mut workload = Workload::new(random.u64(..), 30, 8000);
        (0..20).for_each(|_| rig.write(&mut workload, true));
        rig.back_up();
        (0..5).for_each(|_| rig.write(&mut workload, true));
    }
}
