//! A ring that grows in place, killed at every step.

use ringcache::{Cache, Inspection, Policy};

use crate::common::{Scratch, describing, sized};
use crate::heirs::{kill_throughout, stop_short};
use crate::warmed;

const SECTION: u64 = 65_536;

fn inspected(cache: &Cache) -> Inspection {
    cache.inspect(1).unwrap()
}

fn put(cache: &Cache, key: u32) {
    cache.put(key.to_string(), describing(key.into(), 0, 1500)).unwrap();
}

/// Leaves an empty cache whose head is at least so far into the ring.
fn move_head_to(cache: &Cache, place: u64) {
    while inspected(cache).head_in_ring() < place {
        cache.put("filler", [0; 1000]).and_then(|()| cache.remove("filler")).unwrap();
    }
}

#[test]
fn a_put_that_grows_a_ring_with_a_wrapped_log_survives_a_kill_at_every_step() {
    let scratch = Scratch::in_memory();
    let options = Cache::options().capacity(2 * SECTION).max_capacity(1 << 30);
    move_head_to(&scratch.create(options.policy(Policy::Lru)), SECTION);
    let key = stop_short(&scratch, put, |cache| inspected(cache).ring_bytes() > 2 * SECTION);
    let before = inspected(&warmed(&scratch));
    assert!(before.head_in_ring() < SECTION && SECTION <= before.tail_in_ring());

    kill_throughout(&scratch, |cache| cache, |cache| put(cache, key));
    assert!(inspected(&warmed(&scratch)).ring_extents() > 1);
}

/// The head and the tail share the ring's one section, so the newest bytes must be carried over.
fn raise_of_a_wrapped_ring_survives_a_kill_at_every_step(is_synced: bool) {
    let scratch = Scratch::in_memory();
    let cache = scratch.create(sized(SECTION, 50, Policy::None));
    move_head_to(&cache, 8000);
    let mut keys = 0..;
    while inspected(&cache).head_in_ring() >= 8000 {
        put(&cache, keys.next().unwrap());
    }
    let before = inspected(&cache);
    assert!((1..before.tail_in_ring()).contains(&before.head_in_ring()));
    if is_synced {
        cache.sync().unwrap();
    }
    drop(cache);

    kill_throughout(&scratch, |cache| cache, |cache| cache.resize(2 * SECTION, None).unwrap());
    let after = inspected(&warmed(&scratch));
    assert_eq!((after.ring_bytes(), after.tail_offset()), (2 * SECTION, before.tail_offset()));
    assert_ne!(after.head_offset(), before.head_offset());
}

#[test]
fn a_raise_of_a_full_fixed_ring_survives_a_kill_at_every_step() {
    raise_of_a_wrapped_ring_survives_a_kill_at_every_step(false);
}

#[test]
fn a_raise_of_a_full_fixed_ring_that_was_synced_survives_a_kill_at_every_step() {
    raise_of_a_wrapped_ring_survives_a_kill_at_every_step(true);
}
