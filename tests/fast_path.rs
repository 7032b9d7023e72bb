//! Hits and uncontended puts make no system call and allocate nothing.

mod common;

use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::Cell;
use std::time::Instant;

use common::trace::traced;
use common::{Scratch, sized};
use ringcache::{Cache, Policy};

thread_local!(static ALLOCATIONS: Cell<u64> = const { Cell::new(0) });

struct Counting;

// SAFETY: it passes every call on to the system's allocator.
unsafe impl GlobalAlloc for Counting {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        ALLOCATIONS.set(ALLOCATIONS.get() + 1);
        // SAFETY: the caller's contract is the same.
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, pointer: *mut u8, layout: Layout) {
        // SAFETY: the caller's contract is the same.
        unsafe { System.dealloc(pointer, layout) }
    }
}

#[global_allocator]
static ALLOCATOR: Counting = Counting;

/// Inserts, overwrites, evictions, moves, hits and misses, over many laps.
fn work(cache: &Cache, rounds: u32, buffer: &mut Vec<u8>) {
    for round in 0..rounds {
        let key = if round % 3 == 0 { round % 50 } else { round }.to_le_bytes();
        cache.put(key, [7; 100]).unwrap();
        assert!(cache.get_into(key, buffer).unwrap() && !cache.get_into("absent", buffer).unwrap());
    }
}

#[test]
fn nothing_is_allocated_once_warm() {
    for policy in [Policy::Fifo, Policy::Lru, Policy::Lfu, Policy::Gdsf] {
        // With no path, there is no look at it to allow for. But the portable calls cannot open
        // such a file again, so there each write to one takes a lock from the kernel.
        let (scratch, options) = (Scratch::in_memory(), sized(1 << 20, 6000, policy));
        let cache =
            if cfg!(portable) { scratch.create(options) } else { common::volatile(options) };
        let mut buffer = Vec::new();
        work(&cache, 1, &mut buffer);
        let before = ALLOCATIONS.get();
        work(&cache, 100_000, &mut buffer);
        assert_eq!(ALLOCATIONS.get(), before, "{policy}");
    }
}

#[test]
fn the_only_system_call_is_a_look_at_the_path_once_a_second() {
    let scratch = Scratch::new();
    let cache = scratch.create(sized(1 << 20, 6000, Policy::Lru));
    let count_calls = |rounds| {
        let warm = || {
            let mut buffer = Vec::new();
            work(&cache, 1, &mut buffer);
            std::cell::RefCell::new(buffer)
        };
        let mut child = traced(warm, |buffer| work(&cache, rounds, &mut buffer.borrow_mut()));
        std::iter::from_fn(|| child.run_to_system_call().then_some(())).count() as u64 / 2
    };
    let start = Instant::now();
    let (harness, total) = (count_calls(0), count_calls(100_000));
    // The look comes with a touch of the file and checks of its descriptors.
    assert!(
        total <= harness + 5 * (1 + start.elapsed().as_secs()),
        "{total} calls, {harness} of them the test's"
    );
}
