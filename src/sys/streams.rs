//! Staying off descriptors 0, 1 and 2.
//!
//! If the program has closed a standard stream, the next file to be opened takes its number, and
//! then gets whatever anyone prints.

use std::fs::File;
use std::io;
use std::os::fd::{AsRawFd, IntoRawFd};
use std::sync::{Mutex, MutexGuard, PoisonError};

use nix::libc;

use super::descriptor::{FileId, id_of};
use super::fork;

const STREAMS: [i32; 3] = [0, 1, 2];

/// Files that occupy the numbers of closed streams while any thread is opening something.
pub(super) struct Placeholders {
    users: usize,
    files: Vec<(FileId, File)>,
}

pub(super) fn placeholders() -> MutexGuard<'static, Placeholders> {
    static PLACEHOLDERS: Mutex<Placeholders> =
        Mutex::new(Placeholders { users: 0, files: Vec::new() });
    let _ = fork::watch();
    PLACEHOLDERS.lock().unwrap_or_else(PoisonError::into_inner)
}

impl Placeholders {
    /// Occupies each closed stream's number, with a directory if possible. A directory takes no
    /// writes, and no program would make a stream of one.
    fn insert(&mut self) {
        // SAFETY: this only asks whether the number is in use.
        let is_closed = |&stream: &i32| unsafe { libc::fcntl(stream, libc::F_GETFD) } == -1;
        let open = || File::open("/").or_else(|_| File::open("/dev/null"));
        let occupy = |_| open().and_then(|file| Ok((id_of(&file.metadata()?), file))).ok();
        self.files.extend(STREAMS.into_iter().filter(is_closed).filter_map(occupy));
        self.users += 1;
    }

    pub(super) fn remove(&mut self) {
        self.users = 0;
        for (id, file) in self.files.drain(..) {
            // The program may have put a stream at this number meanwhile, which must stay open.
            if !file.metadata().is_ok_and(|found| id_of(&found) == id) {
                let _ = file.into_raw_fd();
            }
        }
    }
}

/// Runs `open` with the number of each closed stream taken.
pub(crate) fn avoiding<T>(open: impl FnOnce() -> T) -> T {
    placeholders().insert();
    let opened = open();
    match &mut *placeholders() {
        Placeholders { users: users @ 2.., .. } => *users -= 1,
        last => last.remove(),
    }
    opened
}

/// Gives `file` another number if it got a stream's number despite the placeholders.
pub(super) fn moved_off(file: File) -> io::Result<File> {
    // `try_clone` never gives a stream's number.
    if STREAMS.contains(&file.as_raw_fd()) { file.try_clone() } else { Ok(file) }
}
