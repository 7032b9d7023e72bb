//! Naming the processes that others wait for. No lock depends on any of this.

use std::collections::BTreeMap;
use std::path::Path;

use once_cell::unsync::Lazy;

use super::Locks;
use crate::engine::header::LockState;
use crate::error::Result;
use crate::format::LockByte;
use crate::sys::holder::{self, Process};
use crate::types::{Activity, BusyProcess, LockHolder};

const BYTES: [(LockByte, Activity); 3] = [
    (LockByte::SHARED, Activity::SharedGuard),
    (LockByte::COPIER, Activity::Copy),
    (LockByte::STORE, Activity::StoreCall),
];

impl Locks<'_> {
    /// The holder of the writer lock, and all others. `path` is the file's.
    pub(in crate::engine) fn holders(
        &self,
        path: Option<&Path>,
    ) -> Result<(Option<LockHolder>, Vec<BusyProcess>)> {
        let processes = Lazy::new(|| holder::with_locks_on(self.0.identity.file()));
        let pid_here = |owner: LockState| {
            let is_it = |it: &&Process| it.own_pid == owner.pid() && it.holds(owner.owner());
            processes.iter().find(is_it).map(|process| process.pid)
        };

        let state = self.0.live_header().lock().state();
        let mut writer = None;
        if state.is_held() {
            let is_alive = self.is_locked(state.owner())?;
            writer = Some(LockHolder { pid: state.pid(), pid_here: pid_here(state), is_alive });
        }

        let mut busy = Vec::new();
        for (byte, activity) in BYTES {
            if self.is_locked(byte)? {
                let unnamed = BusyProcess { activity, pid: None, pid_here: None, keys: 0 };
                let named = processes.iter().filter(|process| process.holds(byte)).map(|process| {
                    BusyProcess {
                        pid: Some(process.own_pid),
                        pid_here: Some(process.pid),
                        ..unnamed
                    }
                });
                let named = Vec::from_iter(named);
                busy.extend(if named.is_empty() { vec![unnamed] } else { named });
            }
        }

        let mut keys_by_owner = BTreeMap::<u64, u64>::new();
        for flight in self.0.flights().all() {
            *keys_by_owner.entry(flight.owner.0).or_default() += 1;
        }
        // A process has an owner for each of its handles.
        let mut keys_by_process = BTreeMap::<_, u64>::new();
        for (word, keys) in keys_by_owner {
            let owner = LockState(word);
            if self.is_loader_alive(owner, path)? {
                *keys_by_process.entry((Some(owner.pid()), pid_here(owner))).or_default() += keys;
            }
        }
        for ((pid, pid_here), keys) in keys_by_process {
            busy.push(BusyProcess { activity: Activity::Load, pid, pid_here, keys });
        }
        Ok((writer, busy))
    }
}
