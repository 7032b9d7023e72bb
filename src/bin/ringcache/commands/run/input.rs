//! The caller's standard input.

use std::fs::File;
use std::io::{self, Read, Seek};
use std::os::fd::AsFd;
use std::os::unix::fs::FileTypeExt;
use std::process::Stdio;

use anyhow::{Result, ensure};
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};

/// The input is needed twice: for the key, and then for the command.
pub fn save(limit: u64) -> Result<File> {
    let mut file = tempfile::tempfile()?;
    let len = io::copy(&mut io::stdin().lock().take(limit.saturating_add(1)), &mut file)?;
    ensure!(len <= limit, "it exceeds the limit of {limit} bytes; raise `--max-input`");
    Ok(file)
}

/// What a command reads: the saved input from its start, or nothing.
pub fn replay(saved: Option<File>) -> io::Result<Stdio> {
    saved.map_or(Ok(Stdio::null()), |mut file| file.rewind().map(|()| file.into()))
}

/// Whether standard input has data, or is a pipe that may yet get some. No data is read.
pub fn is_offered() -> io::Result<bool> {
    let mut stdin = File::from(io::stdin().as_fd().try_clone_to_owned()?);
    let metadata = stdin.metadata()?;
    if metadata.is_file() {
        return Ok(stdin.stream_position()? < metadata.len());
    }
    let mut watched = [PollFd::new(stdin.as_fd(), PollFlags::POLLIN)];
    poll(&mut watched, PollTimeout::ZERO)?;
    let has = |flag| watched[0].revents().is_some_and(|events| events.contains(flag));
    let (kind, is_readable) = (metadata.file_type(), has(PollFlags::POLLIN));
    if kind.is_fifo() {
        return Ok(is_readable || !has(PollFlags::POLLHUP));
    }
    Ok(kind.is_socket() && is_readable)
}
