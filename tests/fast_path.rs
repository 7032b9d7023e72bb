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
    for policy in [Policy::Fifo, Policy::Lru, Policy::Lfu, Policy::Gdsf, Policy::Adaptive] {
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

/// The system calls of `rounds` of `work`, and the number of seconds that it ran in.
fn count_calls(rounds: u32, work: impl Fn(u32, &mut Vec<u8>)) -> (u64, u64) {
    let count = |rounds| {
        let warm = || {
            let mut buffer = Vec::new();
            work(1, &mut buffer);
            std::cell::RefCell::new(buffer)
        };
        let mut child = traced(warm, |buffer| work(rounds, &mut buffer.borrow_mut()));
        std::iter::from_fn(|| child.run_to_system_call().then_some(())).count() as u64 / 2
    };
    let (harness, start) = (count(0), Instant::now());
    (count(rounds).saturating_sub(harness), 1 + start.elapsed().as_secs())
}

#[test]
fn the_only_system_call_of_gets_is_a_look_at_the_path_once_a_second() {
    let scratch = Scratch::new();
    let cache = scratch.create(sized(1 << 20, 6000, Policy::Lru));
    cache.put("key", "value").unwrap();
    let (calls, seconds) = count_calls(1100, |millis, buffer| {
        let start = Instant::now();
        while start.elapsed().as_millis() < millis.into() {
            assert!(cache.get_into("key", buffer).unwrap());
            assert!(!cache.get_into("absent", buffer).unwrap());
        }
    });
    assert!(calls <= seconds, "{calls} calls in {seconds} s");
}

#[test]
fn the_only_system_calls_of_puts_are_a_few_once_a_second() {
    let scratch = Scratch::new();
    let cache = scratch.create(sized(1 << 20, 6000, Policy::Lru));
    let (calls, seconds) = count_calls(100_000, |rounds, buffer| work(&cache, rounds, buffer));
    // The look at the path, a touch of the file, the process's ID, and a check of two descriptors.
    assert!(calls <= 5 * seconds, "{calls} calls in {seconds} s");
}
