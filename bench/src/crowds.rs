//! Hundreds of writers on one file, and thousands of loaders.

use std::io::{Read, stdin};
use std::path::Path;
use std::thread;
use std::time::{Duration, Instant};

use ringcache::{Cache, Flight};

use crate::processes::Helper;
use crate::report::Results;

pub const WRITER: &str = "--crowded-writer";

const WARM_UP: Duration = Duration::from_secs(2);
const SPAN: Duration = Duration::from_secs(3);
const KEYS_PER_WRITER: u64 = 20;
const LOADS: usize = 100_000;

pub fn round(directory: &Path, _entries: u64, results: &mut Results) {
    let sizes = [
        (100, "put of 100 bytes, for all writers together", "the slowest put of 100 bytes"),
        (2000, "put of 2,000 bytes, for all writers together", "the slowest put of 2,000 bytes"),
    ];
    for (len, typical, worst) in sizes {
        for (subject, count) in [("16 writers", 16), ("500 writers", 500)] {
            let (nanos, slowest) = writers(&directory.join(format!("{len}-{count}")), count, len);
            results.add(typical, subject, nanos);
            results.add(worst, subject, slowest);
        }
    }
    for (subject, count) in [("1 loader", 1), ("100 loaders", 100), ("10,000 loaders", 10_000)] {
        let nanos = loaders(&directory.join(subject), count);
        results.add("claim a key and store its value, with so many at once", subject, nanos);
    }
}

/// The nanoseconds for each put, and for the slowest. A put that times out ends the benchmark.
fn writers(path: &Path, count: u64, value_len: usize) -> (f64, f64) {
    let cache = Cache::options().capacity(64 << 20).create(path).unwrap();
    let start = |number: u64| {
        Helper::start(&[
            WRITER,
            path.to_str().unwrap(),
            &number.to_string(),
            &value_len.to_string(),
        ])
    };
    let mut writers = Vec::from_iter((0..count).map(start));
    writers.iter_mut().for_each(|writer| assert_eq!(writer.line(), "ready"));
    writers.iter_mut().for_each(|writer| drop(writer.0.stdin.take()));
    thread::sleep(WARM_UP);
    let (puts_before, started) = (cache.stats().unwrap().puts(), Instant::now());
    thread::sleep(SPAN);
    let puts = cache.stats().unwrap().puts() - puts_before;
    let nanos = started.elapsed().as_nanos() as f64 / puts as f64;

    cache.put("stop", "").unwrap();
    let slowest = writers.iter_mut().map(|writer| writer.line().parse::<u64>().unwrap()).max();
    writers.iter_mut().for_each(|writer| assert!(writer.0.wait().unwrap().success()));
    (nanos, slowest.unwrap() as f64)
}

/// Starts once standard input is closed, and ends by printing the nanoseconds of its slowest put.
pub fn write(arguments: &[String]) {
    let cache = Cache::open(&arguments[0]).unwrap();
    let keys = Vec::from_iter((0..KEYS_PER_WRITER).map(|key| format!("{}:{key}", arguments[1])));
    let value = vec![7; arguments[2].parse().unwrap()];
    cache.put(&keys[0], &value).unwrap();
    println!("ready");
    stdin().read_to_end(&mut Vec::new()).unwrap();
    let mut slowest = Duration::ZERO;
    while !cache.contains("stop").unwrap() {
        for key in &keys {
            let started = Instant::now();
            cache.put(key, &value).unwrap();
            slowest = slowest.max(started.elapsed());
        }
    }
    println!("{}", slowest.as_nanos());
}

/// The nanoseconds for each load, when `count` keys are claimed and then all completed.
fn loaders(path: &Path, count: usize) -> f64 {
    let cache = Cache::options().create(path).unwrap();
    let claim = |key: usize| match cache.get_or_claim(key.to_le_bytes()).unwrap() {
        Flight::Claimed(claim) => claim,
        other => panic!("{other:?}"),
    };
    let started = Instant::now();
    for first in (0..LOADS).step_by(count) {
        for mut claim in Vec::from_iter((first..first + count).map(claim)) {
            assert!(claim.complete([7; 100]).unwrap());
        }
    }
    started.elapsed().as_nanos() as f64 / LOADS as f64
}
