use std::time::{Duration, Instant};

pub const SPAN: Duration = Duration::from_millis(400);

/// The nanoseconds that `work` takes.
pub fn once(work: impl FnOnce()) -> f64 {
    let start = Instant::now();
    work();
    start.elapsed().as_nanos() as f64
}

/// Nanoseconds for each of `count` calls.
pub fn each(count: u64, work: impl FnMut(u64)) -> f64 {
    once(|| (0..count).for_each(work)) / count as f64
}

/// Nanoseconds for each call, over as many as fit in `span`.
pub fn during(span: Duration, mut work: impl FnMut()) -> f64 {
    let (start, mut calls) = (Instant::now(), 0);
    while start.elapsed() < span {
        // Few enough that a slow call does not overrun, and in time enough to hide the clock.
        let burst = (calls / 16).clamp(1, 1024);
        (0..burst).for_each(|_| work());
        calls += burst;
    }
    start.elapsed().as_nanos() as f64 / calls as f64
}

/// The 99.9th percentile and the worst of `count` calls, each with one reading of the clock.
pub fn tail(count: usize, mut work: impl FnMut()) -> [f64; 2] {
    let mut times: Vec<f64> = (0..count).map(|_| once(&mut work)).collect();
    times.sort_by(f64::total_cmp);
    [times[count * 999 / 1000], times[count - 1]]
}
