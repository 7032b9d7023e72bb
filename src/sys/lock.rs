//! fcntl locks of one byte, which end when they are dropped or their process dies.
//!
//! A process takes all of its locks on a file through one description, the *keeper*, and keeps its
//! own holders apart in a table. The keeper is opened ahead of need, and anew in a forked child,
//! so that a process can then give up its rights or its root directory.
//!
//! Where the host allows, a mapping pins the keeper, so that its locks last even if the program
//! closes its descriptor.
//!
//! A child that was forked without the right to open the file has no keeper. It takes classic
//! locks, which belong to the process. Those are *fragile*: closing any descriptor of the file ends
//! them all. So while one is held, the library puts off closing its own.

use std::collections::BTreeMap;
use std::fs::File;
use std::io;
use std::mem;
use std::os::fd::AsRawFd;
use std::path::{Path, PathBuf};
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use memmap2::MmapRaw;
use nix::errno::Errno;
use nix::libc;

use super::descriptor::{Descriptor, FileId, Opened, id_of, is_shortage};
use super::{fork, host};
use crate::format::LockByte;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Kind {
    Shared = libc::F_RDLCK as isize,
    Exclusive = libc::F_WRLCK as isize,
    Unlocked = libc::F_UNLCK as isize,
}

/// What this process holds, on each file that it may lock.
pub(super) struct Table(BTreeMap<FileId, Entry>);

#[derive(Default)]
struct Entry {
    users: usize,
    names: Vec<PathBuf>,
    /// Whether a child opens its keeper at once.
    is_inherited: bool,
    keeper: Option<Opened>,
    /// The keeper's pin, after those of any earlier ones.
    pins: Vec<Option<MmapRaw>>,
    is_fragile: bool,
    /// Each byte's kind of lock, and its number of holders.
    held: BTreeMap<u64, (Kind, usize)>,
    /// Changes when all that was held is gone.
    era: u64,
    unclosed: Vec<Arc<Opened>>,
}

pub(super) fn table() -> MutexGuard<'static, Table> {
    static TABLE: Mutex<Table> = Mutex::new(Table(BTreeMap::new()));
    let _ = fork::watch();
    TABLE.lock().unwrap_or_else(PoisonError::into_inner)
}

static LOSSES: AtomicU32 = AtomicU32::new(1);

/// Changes whenever this process is found to have lost locks, as a forked child has. Never zero.
#[inline]
pub(crate) fn losses() -> u32 {
    LOSSES.load(Relaxed)
}

impl Table {
    /// Runs in a new child, whose copy of a keeper would make a dead parent look alive.
    pub(super) fn part_from_parent(&mut self) {
        for (&id, entry) in &mut self.0 {
            let inherited = entry.forget_locks().filter(Opened::is_ours);
            // A child does not inherit the pins, and their addresses may be in use again.
            entry.pins.drain(..).for_each(mem::forget);
            if entry.is_inherited {
                // At the limit on descriptors, the inherited keeper has to be closed first.
                let again =
                    |other: Option<Opened>| Opened::again(id, other.as_ref(), &entry.names, true);
                if let Ok(keeper) = again(inherited).or_else(|_| again(None)) {
                    entry.keep(keeper);
                }
            }
        }
    }

    fn entry(&mut self, file: &LockFile) -> &mut Entry {
        let entry = self.0.entry(file.0.id).or_default();
        if entry.keeper.as_ref().is_some_and(|keeper| !keeper.is_ours()) {
            // Writers may be relying on locks of owner bytes, which are in nobody's way. Any other
            // lock must end, so the pin that keeps it is dropped.
            if !entry.held.keys().all(|&byte| LockByte(byte).is_owner()) {
                entry.pins.pop();
            }
            entry.forget_locks();
        }
        entry
    }
}

impl Entry {
    fn forget_locks(&mut self) -> Option<Opened> {
        LOSSES.fetch_add(1, Relaxed);
        self.held.clear();
        (self.era, self.is_fragile) = (self.era + 1, false);
        self.keeper.take()
    }

    fn keep(&mut self, keeper: Opened) {
        self.pins.push(host::pin(&keeper));
        (self.keeper, self.is_fragile) = (Some(keeper), false);
    }

    fn open_keeper(&mut self, user: &User) -> io::Result<()> {
        if self.keeper.is_none() && (!self.is_fragile || self.held.is_empty()) {
            let file = user.file.as_ref().map(|file| file.get()).transpose()?;
            match Opened::again(user.id, file.as_deref(), &self.names, file.is_some()) {
                Ok(keeper) => self.keep(keeper),
                Err(error) if file.is_none() || is_shortage(&error) => return Err(error),
                Err(_) => self.is_fragile = true,
            }
        }
        Ok(())
    }

    fn close_if_unlocked(&mut self) {
        if self.held.is_empty() {
            self.unclosed.clear();
        }
    }

    fn set(&self, user: &User, kind: Kind, byte: LockByte) -> io::Result<bool> {
        match (&self.keeper, &user.file) {
            (Some(keeper), _) => set(keeper, libc::F_OFD_SETLK, kind, byte),
            (None, Some(file)) => set(&*file.get()?, libc::F_SETLK, kind, byte),
            (None, None) => Err(Errno::EBADF.into()),
        }
    }
}

/// Closes a descriptor, but not while that would end a lock.
pub(super) fn close(id: FileId, file: Arc<Opened>) {
    if let Some(entry) = table().0.get_mut(&id).filter(|entry| entry.is_fragile) {
        entry.unclosed.push(file);
        entry.close_if_unlocked();
    }
}

/// A file on which locks can be taken. It costs no descriptor if the process has one already.
#[derive(Clone)]
pub(crate) struct LockFile(Arc<User>);

struct User {
    id: FileId,
    /// None for a directory.
    file: Option<Arc<Descriptor>>,
}

impl LockFile {
    /// `file` must be writable.
    pub fn of(file: &Arc<Descriptor>, is_inherited: bool) -> io::Result<Self> {
        Self::new(User { id: file.id, file: Some(Arc::clone(file)) }, &file.names, is_inherited)
    }

    /// A directory takes shared locks only.
    pub fn of_directory(path: &Path) -> io::Result<Self> {
        Self::new(User { id: id_of(&path.metadata()?), file: None }, &[path.to_owned()], false)
    }

    fn new(user: User, names: &[PathBuf], is_inherited: bool) -> io::Result<Self> {
        let this = Self(Arc::new(user));
        let opened = {
            let mut table = table();
            let entry = table.entry(&this);
            entry.users += 1;
            entry.is_inherited |= is_inherited;
            entry.names.retain(|name| !names.contains(name));
            entry.names.extend_from_slice(names);
            entry.open_keeper(&this.0)
        };
        opened.map(|()| this)
    }

    pub fn try_exclusive(&self, byte: LockByte) -> io::Result<Option<ByteLock>> {
        self.try_lock(Kind::Exclusive, byte)
    }

    pub fn try_shared(&self, byte: LockByte) -> io::Result<Option<ByteLock>> {
        self.try_lock(Kind::Shared, byte)
    }

    fn try_lock(&self, kind: Kind, byte: LockByte) -> io::Result<Option<ByteLock>> {
        let mut table = table();
        let entry = table.entry(self);
        if !entry.is_fragile {
            entry.open_keeper(&self.0)?;
        }
        let is_ours = match entry.held.get(&byte.0) {
            Some(&(held, _)) => held == Kind::Shared && kind == Kind::Shared,
            None => entry.set(&self.0, kind, byte)?,
        };
        Ok(is_ours.then(|| {
            entry.held.entry(byte.0).or_insert((kind, 0)).1 += 1;
            ByteLock { file: self.clone(), byte, era: entry.era, is_fragile: entry.is_fragile }
        }))
    }

    /// Whether anyone shares this byte of a directory.
    pub fn is_shared(&self, byte: LockByte) -> bool {
        let mut table = table();
        let entry = table.entry(self);
        entry.held.contains_key(&byte.0)
            || entry.keeper.as_ref().is_some_and(|keeper| is_shared(keeper, byte))
    }
}

impl Drop for User {
    fn drop(&mut self) {
        let mut table = table();
        if let Some(entry) = table.0.get_mut(&self.id) {
            entry.users -= 1;
            if entry.users == 0 {
                table.0.remove(&self.id);
            }
        }
    }
}

/// A lock, held. In a forked child it is the parent's, and dropping it does nothing.
pub(crate) struct ByteLock {
    file: LockFile,
    byte: LockByte,
    era: u64,
    is_fragile: bool,
}

impl ByteLock {
    /// False in a forked child, and once the program has closed the keeper.
    pub fn is_held(&self) -> bool {
        table().entry(&self.file).era == self.era
    }

    /// Whether closing any descriptor of the file would end this lock. If so, hold it briefly.
    pub fn is_fragile(&self) -> bool {
        self.is_fragile
    }
}

impl Drop for ByteLock {
    fn drop(&mut self) {
        let mut table = table();
        let entry = table.entry(&self.file);
        let is_held = entry.era == self.era;
        let Some((_, holders)) = entry.held.get_mut(&self.byte.0).filter(|_| is_held) else {
            return;
        };
        *holders -= 1;
        if *holders == 0 {
            entry.held.remove(&self.byte.0);
            let _ = entry.set(&self.file.0, Kind::Unlocked, self.byte);
        }
        entry.close_if_unlocked();
    }
}

/// Takes a shared lock, which lasts while any process has `file`'s own description open.
pub(crate) fn share_for_good(file: &File, byte: LockByte) -> io::Result<bool> {
    set(file, libc::F_OFD_SETLK, Kind::Shared, byte)
}

/// Like [`share_for_good`], but takes an exclusive lock.
pub(super) fn take_for_good(file: &File, byte: LockByte) -> io::Result<bool> {
    set(file, libc::F_OFD_SETLK, Kind::Exclusive, byte)
}

/// Whether `byte` is locked other than through this description. Asking needs no write permission.
pub(crate) fn is_locked(file: &File, byte: LockByte) -> io::Result<bool> {
    let found = fcntl(file, libc::F_OFD_GETLK, Kind::Exclusive, byte)?;
    Ok(found.l_type != Kind::Unlocked as i16)
}

/// Like [`is_locked`], but only for a shared lock on exactly this byte. A wider lock is some other
/// program's.
pub(crate) fn is_shared(file: &File, byte: LockByte) -> bool {
    fcntl(file, libc::F_OFD_GETLK, Kind::Exclusive, byte)
        .is_ok_and(|found| found.l_type == Kind::Shared as i16 && found.l_len == 1)
}

fn set(file: &File, command: i32, kind: Kind, byte: LockByte) -> io::Result<bool> {
    match fcntl(file, command, kind, byte) {
        Ok(_) => Ok(true),
        Err(Errno::EAGAIN | Errno::EACCES) => Ok(false),
        Err(errno) => Err(errno.into()),
    }
}

fn fcntl(file: &File, command: i32, kind: Kind, byte: LockByte) -> nix::Result<libc::flock> {
    let (l_type, l_whence) = (kind as i16, libc::SEEK_SET as i16);
    let mut lock = libc::flock { l_type, l_whence, l_start: byte.0 as i64, l_len: 1, l_pid: 0 };
    // SAFETY: each of this module's commands takes a pointer to a `flock`.
    Errno::result(unsafe { libc::fcntl(file.as_raw_fd(), command, &raw mut lock) }).map(|_| lock)
}
