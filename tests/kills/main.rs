//! Writers killed, and stopped, at every point where the file's bytes change.
//!
//! A traced child runs an operation one instruction at a time, and the file is photographed
//! whenever it differs. The child is then killed, and each photograph is put back into the same
//! file: that is exactly what a kill at that instruction leaves, dead lock holder and all.

#[path = "../common/mod.rs"]
mod common;
mod files;
mod growth;
mod heirs;
mod index_growth;
mod load;
mod operations;
mod ring_growth;
mod stopped;
mod syncs;
mod write_back;

use common::model::{Op, State, Workload};
use common::trace::Traced;
use common::{Scratch, sized};
use memmap2::MmapOptions;
use ringcache::{Cache, Policy};

/// No file that is photographed grows beyond this.
const LONGEST_FILE: usize = 16 << 20;

/// Single-steps the child to its end. Returns each content that the file had on the way, having
/// called `while_stopped` at each.
fn photograph(scratch: &Scratch, child: Traced, while_stopped: impl FnMut()) -> Vec<Vec<u8>> {
    photograph_with(scratch, child, || (), while_stopped).into_iter().map(|it| it.0).collect()
}

/// The same for the file together with something else that the child changes.
fn photograph_with<T: PartialEq>(
    scratch: &Scratch,
    mut child: Traced,
    other: impl Fn() -> T,
    mut while_stopped: impl FnMut(),
) -> Vec<(Vec<u8>, T)> {
    let file = std::fs::File::open(&scratch.path).unwrap();
    // SAFETY: it is read only while the one writer is stopped, and only up to the file's end.
    let map = unsafe { MmapOptions::new().len(LONGEST_FILE).map(&file) }.unwrap();
    let bytes = || &map[..file.metadata().unwrap().len() as usize];
    let mut photographs = vec![(bytes().to_vec(), other())];
    while child.step() {
        let (last_file, last_other) = photographs.last().unwrap();
        if bytes() != last_file || other() != *last_other {
            photographs.push((bytes().to_vec(), other()));
            while_stopped();
        }
    }
    child.0.kill();
    photographs
}

/// Puts a photograph back, with its length. No handle may have mapped more of the file than that.
fn restore(scratch: &Scratch, photograph: &[u8]) {
    let file = std::fs::File::options().write(true).open(&scratch.path).unwrap();
    file.set_len(photograph.len() as u64).unwrap();
    scratch.overwrite(0, photograph);
}

/// A handle that has claimed its lock byte, so that the steps traced are the operation's own.
fn warmed(scratch: &Scratch) -> Cache {
    let cache = Cache::open(&scratch.path).unwrap();
    cache.replay().unwrap();
    cache
}

/// A cache that is full, and whose head is about to cross the end of the ring.
fn crowded(scratch: &Scratch, policy: Policy, workload: &mut Workload) {
    let cache = scratch.create(sized(2000, 12, policy));
    let near_the_seam = || {
        let file = cache.inspect(1).unwrap();
        file.ring_offset() + file.ring_bytes() - file.head_offset() < 400
    };
    while !near_the_seam() {
        let op = workload.op();
        if !matches!(op, Op::Clear) {
            op.run(&cache, &State::of(&cache));
        }
    }
}
