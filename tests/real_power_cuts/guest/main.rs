//! The virtual machine's only process. It checks what the last power cut left of each cache, and
//! then writes to them until the next one.

mod growth;
mod history;
mod machine;
mod serial;
mod verify;
mod workload;
mod write;

use std::thread;

use fastrand::Rng;

use workload::WORKLOADS;

fn main() {
    machine::start();
    let boot = serial::handed("boot").unwrap().parse().unwrap();
    let mut rng = Rng::with_seed(history::seed_of(boot));

    serial::say("recovering");
    for workload in WORKLOADS {
        let recover = move || verify::recover(workload, boot);
        named(workload.name, recover).join().unwrap();
    }
    // No write may reach the disk before the host knows which boot it belongs to.
    serial::say("writing");
    serial::drain();

    // Some caches rest, since one file's sync commits the journal for all and could hide a fault.
    for workload in WORKLOADS {
        if rng.u8(..3) > 0 {
            write::start(workload, boot, &mut rng);
        }
    }
    machine::write_pages_at_random(&mut rng);
}

/// Starts a thread whose name tells which cache a panic is about.
fn named(name: &str, run: impl FnOnce() + Send + 'static) -> thread::JoinHandle<()> {
    thread::Builder::new().name(name.into()).spawn(run).unwrap()
}
