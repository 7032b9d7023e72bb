//! A thread for each client.

use std::io::{self, PipeReader};
use std::net::Shutdown;
use std::os::fd::AsFd;
use std::os::unix::net::{UnixListener, UnixStream};
use std::sync::Arc;
use std::thread::{self, Scope, ScopedJoinHandle};

use anyhow::{Context, Result};
use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use ringcache::disk::Disk;

use crate::output;

/// Each may hold a buffer as large as the largest request.
const MAX_CLIENTS: usize = 32;

/// Dropping it hangs up, so its thread ends once the request in hand is done.
struct Connection<'scope> {
    stream: Arc<UnixStream>,
    thread: ScopedJoinHandle<'scope, ()>,
}

impl Drop for Connection<'_> {
    fn drop(&mut self) {
        let _ = self.stream.shutdown(Shutdown::Both);
    }
}

/// Returns once `stop` has ended, and every thread has ended.
pub fn serve_until(stop: &PipeReader, listener: &UnixListener, disk: &Disk) -> Result<()> {
    thread::scope(|scope| {
        let mut connections: Vec<Connection<'_>> = Vec::new();
        while let Some(stream) = next_client(stop, listener).context("cannot accept a client")? {
            connections.retain(|connection| !connection.thread.is_finished());
            let started = match connections.len() {
                MAX_CLIENTS.. => Err(io::Error::other(format!("{MAX_CLIENTS} are connected"))),
                _ => start(scope, stream, disk),
            };
            match started {
                Ok(connection) => connections.push(connection),
                Err(error) => output::note(format_args!("turned a client away: {error}")),
            }
        }
        Ok(())
    })
}

fn next_client(stop: &PipeReader, listener: &UnixListener) -> io::Result<Option<UnixStream>> {
    let mut watched = [stop.as_fd(), listener.as_fd()].map(|fd| PollFd::new(fd, PollFlags::POLLIN));
    while let Err(errno) = poll(&mut watched, PollTimeout::NONE) {
        if errno != Errno::EINTR {
            return Err(errno.into());
        }
    }
    if watched[0].any() == Some(true) {
        return Ok(None);
    }
    listener.accept().map(|(stream, _)| Some(stream))
}

fn start<'scope>(
    scope: &'scope Scope<'scope, '_>,
    stream: UnixStream,
    disk: &'scope Disk,
) -> io::Result<Connection<'scope>> {
    let stream = Arc::new(stream);
    let client = Arc::clone(&stream);
    let thread = thread::Builder::new().spawn_scoped(scope, move || {
        if let Err(error) = disk.serve_nbd(&*client, &*client, |error| output::note(error)) {
            output::note(format_args!("dropped a client: {error}"));
        }
        let _ = client.shutdown(Shutdown::Both);
    })?;
    Ok(Connection { stream, thread })
}
