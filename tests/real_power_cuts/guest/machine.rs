//! What init must do for the kernel.

use std::fs::{self, File};
use std::os::fd::AsRawFd;
use std::time::Duration;
use std::{panic, thread};

use fastrand::Rng;
use nix::kmod::{ModuleInitFlags, finit_module};
use nix::libc::{SYNC_FILE_RANGE_WRITE, sync_file_range};
use nix::mount::{MsFlags, mount};

use crate::serial;
use crate::workload::WORKLOADS;

/// Mounts the disk, and makes any panic a failure of the test.
pub fn start() {
    panic::set_hook(Box::new(|panic| {
        let what = format!("{}: {panic}", thread::current().name().unwrap_or_default());
        serial::say(&format!("broken {}", what.replace('\n', " ")));
        loop {
            thread::park();
        }
    }));
    let mut modules: Vec<_> = fs::read_dir("/modules").unwrap().flatten().collect();
    modules.sort_by_key(|it| it.file_name());
    for module in modules {
        finit_module(File::open(module.path()).unwrap(), c"", ModuleInitFlags::empty()).unwrap();
    }
    for (source, target, kind) in
        [("proc", "/proc", "proc"), ("dev", "/dev", "devtmpfs"), ("/dev/vda", "/disk", "ext4")]
    {
        fs::create_dir_all(target).unwrap();
        mount(Some(source), target, Some(kind), MsFlags::empty(), None::<&str>).unwrap();
    }
}

/// Sends random parts of the caches to the disk, as the kernel may at any time. Left to itself it
/// would wait longer than a boot lasts, and a cut would only ever find what had been synced.
pub fn write_pages_at_random(rng: &mut Rng) -> ! {
    let pause = Duration::from_millis(1 << rng.u8(2..8));
    loop {
        thread::sleep(pause);
        let file = File::open(rng.choice(WORKLOADS).unwrap().path()).unwrap();
        let len = file.metadata().unwrap().len() as i64;
        let start = if rng.u8(..4) == 0 { 0 } else { rng.i64(0..len) };
        // SAFETY: The call takes no pointer, and the descriptor is open.
        let status = unsafe {
            sync_file_range(file.as_raw_fd(), start, 4096 << rng.u8(..9), SYNC_FILE_RANGE_WRITE)
        };
        assert_eq!(status, 0);
    }
}
