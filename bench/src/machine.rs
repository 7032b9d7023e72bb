//! The costs that no store can avoid.

use std::hint::black_box;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Acquire, Release};

use crate::compare::warm;
use crate::timing;

/// Nanoseconds for each step of a random walk through `len` bytes, one cache line at a time.
pub fn memory_miss(len: usize) -> f64 {
    let mut next: Vec<[usize; 8]> = (0..len / 64).map(|line| [line; 8]).collect();
    // Sattolo's shuffle, which gives one cycle through every line.
    (1..next.len()).rev().for_each(|line| next.swap(line, fastrand::usize(..line)));
    let mut line = 0;
    warm(|| line = black_box(next[line][0]))
}

/// Nanoseconds for each turn of two threads that take turns to write one word. Zero on one core.
pub fn line_transfer() -> f64 {
    const TURNS: u64 = 1_000_000;
    if std::thread::available_parallelism().is_ok_and(|cores| cores.get() < 2) {
        return 0.0;
    }
    let word = AtomicU64::new(0);
    let take_turns = |first: u64| {
        for turn in (first..TURNS).step_by(2) {
            while word.load(Acquire) != turn {}
            word.store(turn + 1, Release);
        }
    };
    let both = || {
        std::thread::scope(|scope| {
            scope.spawn(|| take_turns(1));
            take_turns(0);
        })
    };
    timing::once(both) / TURNS as f64
}

/// The bytes that `work` reads from the disk, and the bytes of the pages that it dirties.
pub fn disk_traffic(work: impl FnOnce()) -> [f64; 2] {
    let counts = || ["read_bytes:", "write_bytes:"].map(|name| figure("/proc/self/io", name));
    let before = counts();
    work();
    let after = counts();
    [0, 1].map(|i| (after[i] - before[i]) as f64)
}

pub fn memory_bytes() -> u64 {
    figure("/proc/meminfo", "MemTotal:") << 10
}

fn figure(path: &str, name: &str) -> u64 {
    let text = std::fs::read_to_string(path).unwrap();
    text.split_whitespace().skip_while(|word| *word != name).nth(1).unwrap().parse().unwrap()
}
