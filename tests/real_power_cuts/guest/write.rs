//! Writing until the power goes, and telling the host what has been synced.

use fastrand::Rng;
use ringcache::backing::{Backed, Mode};
use ringcache::{Cache, Residence, Result};

use crate::growth;
use crate::history::{Version, Writer};
use crate::serial::{Claim, count};
use crate::workload::{Kind, Workload};

/// Starts the cache's writers, each with a thread and a handle of its own.
pub fn start(workload: &'static Workload, boot: u64, rng: &mut Rng) {
    let residence = if rng.bool() { Residence::Memory } else { Residence::Disk };
    let is_slow = matches!(workload.kind, Kind::Backed(_));
    let steps_to_sync = 1 << rng.u8(2..if is_slow { 7 } else { 11 });
    if workload.kind == Kind::Growing {
        crate::named(workload.name, move || growth::watch(&workload.path()).unwrap());
    }
    for writer in workload.writers() {
        let rng = rng.fork();
        crate::named(workload.name, move || {
            let cache = workload.options().residence(residence).open(workload.path()).unwrap();
            run(&writer, &cache, boot, steps_to_sync, rng).unwrap();
        });
    }
}

fn run(writer: &Writer, cache: &Cache, boot: u64, steps_to_sync: u32, mut rng: Rng) -> Result<()> {
    let (kind, backed) = (writer.workload.kind, writer.workload.attach(cache));
    let mut claim = Claim { boot, ..Claim::default() };
    let mut laps = cache.stats()?.laps();
    loop {
        let step = claim.written + 1;
        apply(writer, cache, backed.as_ref(), &writer.changes(boot, step))?;
        if kind == Kind::Growing {
            growth::linger_while_filling(&writer.workload.path());
        }
        if writer.empties_at(step) {
            cache.shrink()?;
        }
        claim.written = step;

        if kind == Kind::Backed(Mode::WriteThrough) {
            (claim.stored, claim.synced) = (step, step);
        } else if rng.u32(..steps_to_sync) == 0 {
            match (rng.u8(..6), &backed) {
                (0, Some(backed)) => backed.write_back().map(|()| claim.stored = step)?,
                (1, _) => cache.checkpoint()?,
                _ => cache.sync()?,
            }
            claim.synced = step;
        }
        if claim.synced == step || step.is_multiple_of(32) {
            claim.send(&writer.name);
            if kind == Kind::Evicting {
                let before = std::mem::replace(&mut laps, cache.stats()?.laps());
                count("laps of an evicting ring", laps - before);
            }
        }
    }
}

fn apply(
    writer: &Writer,
    cache: &Cache,
    backed: Option<&Backed>,
    changes: &[(usize, Option<Version>)],
) -> Result<()> {
    let spell = |&(key, version): &(usize, Option<Version>)| {
        (writer.key(key), version.map(|it| writer.value(key, it)))
    };
    if let [change] = changes {
        return match (backed, spell(change)) {
            (Some(backed), (key, Some(value))) => backed.put(key, value),
            (Some(backed), (key, None)) => backed.remove(key),
            (None, (key, Some(value))) => cache.put(key, value),
            (None, (key, None)) => cache.remove(key).map(drop),
        };
    }
    let mut transaction = cache.transaction();
    for change in changes {
        match spell(change) {
            (key, Some(value)) => transaction.put(key, value)?,
            (key, None) => transaction.remove(key)?,
        }
    }
    transaction.commit()
}
