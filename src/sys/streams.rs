//! Staying off descriptors 0, 1 and 2.
//!
//! If the program has closed a standard stream, the next file to be opened takes its number, and
//! then gets whatever anyone prints.

use std::fs::File;
use std::io;
use std::os::fd::AsRawFd;
use std::sync::{Mutex, MutexGuard, PoisonError};

use nix::libc;

use super::fork;

const STREAMS: [i32; 3] = [0, 1, 2];

/// Held while any stream is plugged, so that nobody else takes a plug for an open stream.
pub(super) fn turn() -> MutexGuard<'static, ()> {
    static TURN: Mutex<()> = Mutex::new(());
    let _ = fork::watch();
    TURN.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Runs `open` with the number of each closed stream taken by something that cannot be written.
pub(crate) fn avoiding<T>(open: impl FnOnce() -> T) -> T {
    let turn = turn();
    // SAFETY: this only asks whether the number is in use.
    let is_closed = |&stream: &i32| unsafe { libc::fcntl(stream, libc::F_GETFD) } == -1;
    let closed = STREAMS.iter().filter(|stream| is_closed(stream)).count();
    let _turn = (closed > 0).then_some(turn);
    let plug = || File::open("/dev/null").or_else(|_| File::open("/"));
    let _plugs: [_; 3] = std::array::from_fn(|i| (i < closed).then(plug));
    open()
}

/// Moves a file that has a stream's number all the same.
pub(super) fn moved_off(file: File) -> io::Result<File> {
    // A duplicate never gets one.
    if STREAMS.contains(&file.as_raw_fd()) { file.try_clone() } else { Ok(file) }
}
