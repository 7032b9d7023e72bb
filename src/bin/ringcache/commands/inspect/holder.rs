//! Naming the holder of the writer lock. The file has its process ID as its own container numbers
//! it, which here may be that of a stranger.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use ringcache::LockHolder;

pub struct Holder {
    pub recorded: LockHolder,
    /// The IDs here of the processes that call themselves by that one, and have the file open.
    candidates: Vec<u32>,
}

impl Holder {
    pub fn find(recorded: LockHolder, cache: &Path) -> Self {
        let id = |path: &Path| path.metadata().ok().map(|it| (it.dev(), it.ino()));
        let file = id(cache);
        let has_it_open = |pid: &u32| {
            let descriptors = fs::read_dir(format!("/proc/{pid}/fd")).into_iter().flatten();
            descriptors.flatten().any(|it| file.is_some() && id(&it.path()) == file)
        };
        let names = fs::read_dir("/proc").into_iter().flatten().flatten();
        let pids = names.filter_map(|it| it.file_name().to_str()?.parse().ok());
        let namesakes = pids.filter(|&pid| own_id(pid) == Some(recorded.pid()));
        let others = namesakes.filter(|&pid| pid != std::process::id());
        Self { recorded, candidates: others.filter(has_it_open).collect() }
    }

    /// What it may be called here, if that is known to be something else.
    pub fn other_ids(&self) -> Option<&[u32]> {
        let differs = self.candidates.iter().any(|&pid| pid != self.recorded.pid());
        (differs && self.recorded.is_alive()).then_some(&self.candidates)
    }

    pub fn describe(&self) -> String {
        let pid = self.recorded.pid();
        match self.other_ids() {
            Some(ids) => {
                let ids = Vec::from_iter(ids.iter().map(u32::to_string)).join(" or ");
                format!("Process {ids} holds the writer lock. Its own container calls it {pid}.")
            }
            None if !self.recorded.is_alive() => {
                format!(
                    "Process {pid} died holding the writer lock; the next writer takes it over."
                )
            }
            None if self.candidates.is_empty() => format!(
                "Process {pid} holds the writer lock. It cannot be seen from here, so that may be \
                 its number in another container."
            ),
            None => format!("Process {pid} holds the writer lock."),
        }
    }
}

fn own_id(pid: u32) -> Option<u32> {
    let status = fs::read(format!("/proc/{pid}/status")).ok()?;
    let status = String::from_utf8_lossy(&status);
    let ids = status.lines().find_map(|line| line.strip_prefix("NSpid:"))?;
    ids.split_whitespace().next_back()?.parse().ok()
}
