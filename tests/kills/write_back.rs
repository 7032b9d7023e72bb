//! Writes on their way to a store.

use ringcache::backing::{Backed, Mode};
use ringcache::{Autosync, EvictionReason, Policy};

use crate::common::trace::traced;
use crate::common::{self, Scratch, assert_sound, sized};
use crate::{photograph, warmed};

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
