//! A thread for each client.

use std::io::{self, PipeReader, Write};
use std::net::Shutdown;
use std::os::fd::AsFd;
use std::os::unix::net::{UnixListener, UnixStream};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::thread::{self, Scope, ScopedJoinHandle};
use std::time::Duration;

use anyhow::{Context, Result};
use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use ringcache::disk::Disk;

use crate::output;

/// Each client may hold a buffer as large as the largest request.
const MAX_CLIENTS: usize = 32;
/// Once the server is stopping, a client that takes no reply for this long is dropped.
const PATIENCE: Duration = Duration::from_secs(5);

/// A dropped connection takes no more requests, so its thread ends after answering those in hand.
struct Connection<'scope> {
    client: Arc<Client>,
    thread: ScopedJoinHandle<'scope, ()>,
}

impl Drop for Connection<'_> {
    fn drop(&mut self) {
        self.client.is_stopping.store(true, Relaxed);
        let _ = self.client.stream.shutdown(Shutdown::Read);
    }
}

struct Client {
    stream: UnixStream,
    is_stopping: AtomicBool,
}

impl Write for &Client {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        loop {
            let was_stopping = self.is_stopping.load(Relaxed);
            match (&self.stream).write(bytes) {
                Err(error) if error.kind() != io::ErrorKind::WouldBlock => return Err(error),
                Err(_) if was_stopping => return Err(io::Error::other("it takes no replies")),
                Err(_) => {}
                written => return written,
            }
        }
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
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
    stream.set_write_timeout(Some(PATIENCE))?;
    let client = Arc::new(Client { stream, is_stopping: false.into() });
    let served = Arc::clone(&client);
    let thread = thread::Builder::new().spawn_scoped(scope, move || {
        if let Err(error) = disk.serve_nbd(&served.stream, &*served, |error| output::note(error)) {
            output::note(format_args!("dropped a client: {error}"));
        }
        let _ = served.stream.shutdown(Shutdown::Both);
    })?;
    Ok(Connection { client, thread })
}
