//! `host DIRECTORY ROUNDS` boots the guest and cuts its power, again and again on one disk.
//! `.ci/power-cuts` prepares the directory.
//!
//! A seed repeats the writes and the delays, but not how far the guest gets before each cut. The
//! disk keeps every write that it was sent, so only the guest's memory is lost.

mod machine;
mod round;
mod totals;

use std::path::Path;
use std::process::ExitCode;
use std::time::Duration;

use fastrand::Rng;

use machine::Machine;
use round::{Cut, Kept, Round};
use totals::Totals;

fn main() -> ExitCode {
    let arguments: Vec<_> = std::env::args().skip(1).collect();
    let [directory, rounds] = &arguments[..] else { panic!("usage: host DIRECTORY ROUNDS") };
    let seed = std::env::var("RINGCACHE_SEED")
        .map_or_else(|_| fastrand::u64(..), |it| it.parse().unwrap());
    println!("RINGCACHE_SEED={seed}");

    let mut totals = Totals::default();
    let outcome = run(directory.as_ref(), rounds.parse().unwrap(), seed, &mut totals);
    totals.print();
    match outcome.and_then(|()| totals.require_all()) {
        Ok(()) => ExitCode::SUCCESS,
        Err(cause) => {
            eprintln!("Failed with RINGCACHE_SEED={seed}: {cause}");
            ExitCode::FAILURE
        }
    }
}

fn run(directory: &Path, rounds: u64, seed: u64, totals: &mut Totals) -> Result<(), String> {
    let (mut rng, mut kept) = (Rng::with_seed(seed), Kept::new());
    // One more boot checks what the last cut has left.
    for boot in 1..=rounds + 1 {
        let cut = if boot > rounds { Cut::Writing(Duration::ZERO) } else { choose(boot, &mut rng) };
        println!("Boot {boot}: {cut:?}");
        let claims: String = kept.iter().map(|(name, value)| format!(" {name}={value}")).collect();
        let machine = Machine::boot(directory, &format!("seed={seed} boot={boot}{claims}"));
        Round::new(machine, &mut kept, totals)
            .run(cut)
            .map_err(|cause| format!("in boot {boot}, {cause}"))?;
    }
    Ok(())
}

fn choose(boot: u64, rng: &mut Rng) -> Cut {
    let mut up_to = |millis| Duration::from_millis(rng.u64(..millis));
    match boot % 8 {
        2 | 6 => Cut::Aimed(up_to(1000), "filling", up_to(80)),
        3 | 7 => Cut::Aimed(up_to(1000), "grown", up_to(50)),
        5 => Cut::Recovering(up_to(1000)),
        _ => Cut::Writing(up_to(2500)),
    }
}
