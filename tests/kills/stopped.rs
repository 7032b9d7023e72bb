//! Writers and readers that are stopped, and later go on.

use std::time::Duration;

use ringcache::{Cache, ErrorKind, Policy};

use crate::common::trace::traced;
use crate::common::{self, Scratch, describing, sized, version_of};
use crate::warmed;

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
