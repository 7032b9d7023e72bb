//! Times ringcache beside LMDB, tdb and SQLite. See `docs/performance.md`.

mod alone;
mod cold;
mod compare;
mod crowds;
mod data;
mod growth;
mod heap;
mod machine;
mod peers;
mod processes;
mod report;
mod timing;

use std::path::Path;

use peers::{Lmdb, Peer, Ringcache, Sqlite, Tdb};
use report::Results;

const USAGE: &str = "\
usage: ringcache-bench [--rounds N] [--entries N] [--chart FILE] [--beyond-memory] [PART...]

The parts are ringcache, lmdb, tdb, sqlite, alone, cold, growth and crowds; the default is all.
--beyond-memory runs only the workloads on a file of 1.5 times the machine's memory.
If $HUGE_PAGES is set, ringcache has Residence::Memory.
Files go in $TMPDIR, which should be on the disk of interest.";

const BEYOND: &str = "--beyond-memory";

fn main() {
    let mut arguments = std::env::args().skip(1);
    let (mut rounds, mut entries, mut chart, mut parts) = (5, 1_000_000, None, Vec::new());
    while let Some(argument) = arguments.next() {
        let mut number =
            || arguments.next().and_then(|it| it.parse().ok()).unwrap_or_else(|| usage());
        match argument.as_str() {
            "--rounds" => rounds = number(),
            "--entries" => entries = number(),
            "--chart" => chart = arguments.next(),
            processes::WORKER => return processes::work(&Vec::from_iter(arguments)),
            alone::VICTIM => return alone::hold_the_lock(&Vec::from_iter(arguments)),
            crowds::WRITER => return crowds::write(&Vec::from_iter(arguments)),
            "crowds" | "ringcache" | "lmdb" | "tdb" | "sqlite" | "alone" | "cold" | "growth"
            | BEYOND => parts.push(argument),
            _ => usage(),
        }
    }
    let wanted =
        |part: &str| parts.is_empty() || parts.iter().any(|it| it.eq_ignore_ascii_case(part));
    type Round = fn(&Path, u64, &mut Results);
    let peers: [(&str, Round); 4] = [
        (Ringcache::NAME, compare::round::<Ringcache>),
        (Lmdb::NAME, compare::round::<Lmdb>),
        (Tdb::NAME, compare::round::<Tdb>),
        (Sqlite::NAME, compare::round::<Sqlite>),
    ];

    let (mut compared, mut alone) = (Results::default(), Results::default());
    for round in 1..=rounds {
        let run = |name: &str, work: Round, results: &mut Results| {
            if wanted(name) {
                eprintln!("round {round} of {rounds}: {name}");
                work(tempfile::tempdir().expect("create a directory").path(), entries, results);
            }
        };
        peers.iter().for_each(|(name, work)| run(name, *work, &mut compared));
        run("alone", alone::round, &mut alone);
        run("cold", cold::round, &mut alone);
        run("growth", growth::round, &mut alone);
        run("crowds", crowds::round, &mut alone);
    }
    if parts.iter().any(|part| part == BEYOND) {
        cold::beyond_memory(
            tempfile::tempdir().expect("create a directory").path(),
            rounds,
            &mut alone,
        );
    }
    print!("{}\n{}", compared.comparison(), alone.list());
    if let Some(path) = chart {
        std::fs::write(path, compared.chart()).expect("write the chart");
    }
}

fn usage() -> ! {
    eprintln!("{USAGE}");
    std::process::exit(2)
}
