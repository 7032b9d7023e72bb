//! Several processes at work on one store.

use std::io::{BufRead, BufReader, Write, stdin};
use std::path::Path;
use std::process::{Child, ChildStdout, Command, Stdio};
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use crate::compare::Driver;
use crate::peers::{Lmdb, Peer, Plan, Ringcache, Shards, Sqlite, Tdb};
use crate::timing::SPAN;

pub const WORKER: &str = "--worker";

/// This program again, with a line-by-line conversation.
pub struct Helper(pub Child, BufReader<ChildStdout>);

impl Helper {
    pub fn start(arguments: &[&str]) -> Self {
        let mut command = Command::new(std::env::current_exe().unwrap());
        let mut child =
            command.args(arguments).stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
        let output = BufReader::new(child.stdout.take().unwrap());
        Self(child, output)
    }

    pub fn line(&mut self) -> String {
        (&mut self.1).lines().next().expect("the helper died").unwrap()
    }
}

fn now() -> Duration {
    SystemTime::now().duration_since(UNIX_EPOCH).unwrap()
}

/// Nanoseconds for each operation of all the processes together, over one shared stretch of time.
pub fn run(peer: &str, path: &Path, entries: u64, count: u64, get_percent: u8) -> f64 {
    let start = |seed: u64| {
        let numbers = [entries, get_percent.into(), seed].map(|number| number.to_string());
        Helper::start(&[
            WORKER,
            peer,
            path.to_str().unwrap(),
            &numbers[0],
            &numbers[1],
            &numbers[2],
        ])
    };
    let mut workers: Vec<_> = (0..count).map(start).collect();
    workers.iter_mut().for_each(|worker| assert_eq!(worker.line(), "ready"));
    // Until then they work uncounted, which maps the store's pages into each.
    let from = now() + SPAN * (2 + count as u32 / 8);
    for worker in &mut workers {
        writeln!(worker.0.stdin.as_ref().unwrap(), "{}", from.as_nanos()).unwrap();
    }
    let operations: u64 =
        workers.iter_mut().map(|worker| worker.line().parse::<u64>().unwrap()).sum();
    workers.iter_mut().for_each(|worker| assert!(worker.0.wait().unwrap().success()));
    SPAN.as_nanos() as f64 / operations as f64
}

pub fn work(arguments: &[String]) {
    match arguments[0].as_str() {
        Ringcache::NAME => work_on::<Ringcache>(arguments),
        Shards::NAME => work_on::<Shards>(arguments),
        Lmdb::NAME => work_on::<Lmdb>(arguments),
        Tdb::NAME => work_on::<Tdb>(arguments),
        _ => work_on::<Sqlite>(arguments),
    }
}

fn work_on<P: Peer>(arguments: &[String]) {
    const BURST: u64 = 64;
    let [entries, get_percent, seed] = [2, 3, 4].map(|i| arguments[i].parse::<u64>().unwrap());
    let peer = P::open(Path::new(&arguments[1]), Plan { entries, value_len: 100, durable: false });
    let mut store = Driver::new(peer, 100, seed + 2);
    println!("ready");
    let from = Duration::from_nanos(stdin().lines().next().unwrap().unwrap().parse().unwrap());
    let mut operations = 0;
    loop {
        for _ in 0..BURST {
            if store.random.u64(..100) < get_percent {
                store.hit(entries)
            } else {
                store.overwrite(entries)
            }
        }
        match now() {
            now if now >= from + SPAN => return println!("{operations}"),
            now if now >= from => operations += BURST,
            _ => {}
        }
    }
}
