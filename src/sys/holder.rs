//! Finding the process that holds a lock, so that people can be told. It takes `/proc`.

use std::fs;
use std::path::Path;

use super::descriptor::{FileId, id_of};
use super::streams;
use crate::format::LockByte;

/// The ID, in this namespace, of the process that calls itself `own_pid` and has a write lock on
/// `byte` of `file`.
pub(crate) fn find(own_pid: u32, file: FileId, byte: LockByte) -> Option<u32> {
    let holds = |process: &Path| {
        names_in(&process.join("fd")).any(|number| {
            // Locks are read first, since examining an unrelated file may hang on a stalled mount.
            let locks = text_of(&process.join(format!("fdinfo/{number}")));
            locks.lines().any(|line| is_lock_on(line, byte))
                && process
                    .join(format!("fd/{number}"))
                    .metadata()
                    .is_ok_and(|it| id_of(&it) == file)
        })
    };
    streams::avoiding(|| {
        names_in(Path::new("/proc")).find(|pid| {
            let process = Path::new("/proc").join(pid.to_string());
            innermost_pid(&process) == Some(own_pid) && holds(&process)
        })
    })
}

fn innermost_pid(process: &Path) -> Option<u32> {
    let status = text_of(&process.join("status"));
    let pids = status.lines().find_map(|line| line.strip_prefix("NSpid:"))?;
    pids.split_whitespace().next_back()?.parse().ok()
}

/// The line is like `lock: 1: OFDLCK ADVISORY WRITE -1 fe:00:42 FIRST LAST`.
fn is_lock_on(line: &str, byte: LockByte) -> bool {
    match Vec::from_iter(line.split_whitespace())[..] {
        ["lock:", _, _, _, "WRITE", _, _, first, last] => {
            first.parse().is_ok_and(|first: u64| first <= byte.0)
                && last.parse().is_ok_and(|last: u64| last >= byte.0)
        }
        _ => false,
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
