//! Finding the processes that hold locks, so that people can be told. It takes `/proc`.

use std::fs;
use std::ops::RangeInclusive;
use std::path::Path;

use super::descriptor::{FileId, id_of};
use super::streams;
use crate::format::LockByte;

pub(crate) struct Process {
    /// Its ID in this namespace, and in its own.
    pub pid: u32,
    pub own_pid: u32,
    locked: Vec<RangeInclusive<u64>>,
}

impl Process {
    pub fn holds(&self, byte: LockByte) -> bool {
        self.locked.iter().any(|range| range.contains(&byte.0))
    }
}

/// The processes with fcntl locks on `file`, of those that this one may look into.
pub(crate) fn with_locks_on(file: FileId) -> Vec<Process> {
    let examine = |pid: u32| {
        let process = Path::new("/proc").join(pid.to_string());
        let locks = |descriptor| locks_through(&process, descriptor, file);
        let locked = Vec::from_iter(names_in(&process.join("fd")).flat_map(locks));
        if locked.is_empty() {
            return None;
        }
        Some(Process { pid, own_pid: innermost_pid(&process)?, locked })
    };
    streams::avoiding(|| names_in(Path::new("/proc")).filter_map(examine).collect())
}

fn locks_through(process: &Path, descriptor: u32, file: FileId) -> Vec<RangeInclusive<u64>> {
    let details = text_of(&process.join(format!("fdinfo/{descriptor}")));
    let locked = Vec::from_iter(details.lines().filter_map(range_in));
    // Locks are read first, since examining an unrelated file may hang on a stalled mount.
    let may_be_ours = locked.iter().any(|range| *range.start() >= LockByte::LOWEST.0);
    let found = may_be_ours.then(|| process.join(format!("fd/{descriptor}")).metadata().ok());
    if found.flatten().is_some_and(|found| id_of(&found) == file) { locked } else { Vec::new() }
}

fn innermost_pid(process: &Path) -> Option<u32> {
    let status = text_of(&process.join("status"));
    let pids = status.lines().find_map(|line| line.strip_prefix("NSpid:"))?;
    pids.split_whitespace().next_back()?.parse().ok()
}

/// The line is like `lock: 1: OFDLCK ADVISORY WRITE -1 fe:00:42 FIRST LAST`.
fn range_in(line: &str) -> Option<RangeInclusive<u64>> {
    match Vec::from_iter(line.split_whitespace())[..] {
        ["lock:", _, _, _, _, _, _, first, last] => Some(first.parse().ok()?..=last.parse().ok()?),
        _ => None,
    }
}

/// Those of a directory's names that are numbers.
fn names_in(directory: &Path) -> impl Iterator<Item = u32> + use<> {
    let entries = directory.read_dir().into_iter().flatten().flatten();
    entries.filter_map(|entry| entry.file_name().to_str()?.parse().ok())
}

/// Empty if the process has gone, or is another user's.
fn text_of(path: &Path) -> String {
    String::from_utf8_lossy(&fs::read(path).unwrap_or_default()).into_owned()
}
