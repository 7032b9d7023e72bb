use std::io::{self, Read, Write};
use std::net::{TcpStream, ToSocketAddrs};
use std::sync::{Mutex, PoisonError};
use std::time::{Duration, Instant};
use std::{fmt, mem, process};

use super::server::check_len;
use super::wire::{Answer, Session};
use super::{BlockType, MAX_BLOCK_LEN, Score, Server};
use crate::sys::connection::ThisProcess;
use crate::sys::streams;

const DEFAULT_TIMEOUT: Duration = Duration::from_secs(30);
/// The protocol has no error codes, so a miss is known only by its wording.
const MISSING_PREFIX: &str = "no block with score";

/// A Venti server, reached over TCP.
///
/// It connects when first used, and again after a failure or a fork. Threads take turns on the one
/// connection. The protocol has neither authentication nor encryption.
pub struct Client {
    address: String,
    user: String,
    program: String,
    timeout: Duration,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    session: Option<ThisProcess<Session<Timed>>>,
    /// The ID of the process that the two flags below describe.
    process: u32,
    has_unsynced_writes: bool,
    may_have_lost_writes: bool,
}

impl State {
    fn take_session(&mut self) -> Option<Session<Timed>> {
        self.session.take()?.into_inner()
    }
}

impl Client {
    /// Takes `host:port`. A server's usual port is 17034.
    pub fn new(address: impl Into<String>) -> Self {
        Self {
            address: address.into(),
            user: "anonymous".into(),
            program: "ringcache".into(),
            timeout: DEFAULT_TIMEOUT,
            state: Mutex::default(),
        }
    }

    /// How long connecting may take, and then each whole request. The default is 30 seconds.
    #[must_use]
    pub fn timeout(mut self, timeout: Duration) -> Self {
        self.timeout = timeout;
        self
    }

    /// The names that the server is told. The defaults are `ringcache` and `anonymous`.
    #[must_use]
    pub fn identify(mut self, program: impl Into<String>, user: impl Into<String>) -> Self {
        (self.program, self.user) = (program.into(), user.into());
        self
    }

    /// Sends a ping. The server of plan9port answers each with the error `unknown request`.
    pub fn ping(&self) -> io::Result<()> {
        self.locked(|state| self.call(state, Session::ping))
    }

    fn locked<T>(&self, action: impl FnOnce(&mut State) -> io::Result<T>) -> io::Result<T> {
        let mut state = self.state.lock().unwrap_or_else(PoisonError::into_inner);
        if state.process != process::id() {
            *state = State { process: process::id(), ..State::default() };
        }
        action(&mut state).map_err(|error| {
            let (kind, cause) = match error.kind() {
                io::ErrorKind::WouldBlock | io::ErrorKind::TimedOut => {
                    (io::ErrorKind::TimedOut, format!("no answer within {:?}", self.timeout))
                }
                kind @ io::ErrorKind::UnexpectedEof => (kind, "it hung up".into()),
                kind => (kind, error.to_string()),
            };
            io::Error::new(kind, format!("Venti at {}: {cause}", self.address))
        })
    }

    fn call<T>(
        &self,
        state: &mut State,
        request: impl Fn(&mut Session<Timed>) -> io::Result<Answer<T>>,
    ) -> io::Result<T> {
        let was_connected = state.session.is_some();
        let answer = match self.attempt(state, &request) {
            // The server may have restarted while the connection was idle. Every request is
            // harmless to make twice.
            Err(error) if was_connected && is_hang_up(&error) => self.attempt(state, &request),
            answer => answer,
        };
        answer?.map_err(|refusal| {
            if refusal.starts_with(MISSING_PREFIX) {
                io::Error::new(io::ErrorKind::NotFound, refusal)
            } else {
                io::Error::other(refusal)
            }
        })
    }

    /// A session that fails is dropped, since a reply may still be on its way.
    fn attempt<T>(
        &self,
        state: &mut State,
        request: impl Fn(&mut Session<Timed>) -> io::Result<T>,
    ) -> io::Result<T> {
        let mut session =
            state.take_session().map_or_else(|| streams::avoiding(|| self.connect()), Ok)?;
        session.stream.started = Instant::now();
        let result = request(&mut session);
        match result {
            Ok(_) => state.session = Some(ThisProcess::new(session)),
            Err(_) => state.may_have_lost_writes |= state.has_unsynced_writes,
        }
        result
    }

    fn connect(&self) -> io::Result<Session<Timed>> {
        let mut failure = io::Error::other("the name has no address");
        for address in self.address.to_socket_addrs()? {
            match TcpStream::connect_timeout(&address, self.timeout) {
                Ok(stream) => {
                    stream.set_nodelay(true)?;
                    let stream = Timed { stream, started: Instant::now(), timeout: self.timeout };
                    return Session::open(stream, &self.program, &self.user);
                }
                Err(error) => failure = error,
            }
        }
        Err(failure)
    }
}

impl Server for Client {
    fn read(&self, score: Score, block_type: BlockType, max_len: usize) -> io::Result<Vec<u8>> {
        self.locked(|state| self.call(state, |session| session.read(score, block_type, max_len)))
    }

    fn write(&self, block_type: BlockType, data: &[u8]) -> io::Result<Score> {
        self.locked(|state| {
            check_len(data.len(), MAX_BLOCK_LEN)?;
            let score = self.call(state, |session| session.write(block_type, data))?;
            state.has_unsynced_writes = true;
            Ok(score)
        })
    }

    /// Fails, once, if a connection broke after an unsynced write: a server that has restarted
    /// would confirm the sync without having the block.
    fn sync(&self) -> io::Result<()> {
        self.locked(|state| {
            self.call(state, Session::sync)?;
            state.has_unsynced_writes = false;
            let cause = "the connection broke, so write the blocks since the last sync again";
            if mem::take(&mut state.may_have_lost_writes) {
                return Err(io::Error::new(io::ErrorKind::ConnectionAborted, cause));
            }
            Ok(())
        })
    }
}

impl Drop for Client {
    fn drop(&mut self) {
        let state = self.state.get_mut().unwrap_or_else(PoisonError::into_inner);
        // A forked child must not end its parent's session.
        if let Some(mut session) = state.take_session() {
            session.stream.started = Instant::now();
            let _ = session.goodbye();
        }
    }
}

impl fmt::Debug for Client {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Client").field("address", &self.address).finish_non_exhaustive()
    }
}

fn is_hang_up(error: &io::Error) -> bool {
    use io::ErrorKind::{BrokenPipe, ConnectionReset, UnexpectedEof};
    matches!(error.kind(), BrokenPipe | ConnectionReset | UnexpectedEof)
}

/// A socket's own timeout starts afresh with each byte, so a trickle could last for ever.
struct Timed {
    stream: TcpStream,
    started: Instant,
    timeout: Duration,
}

impl Timed {
    fn time_left(&self) -> io::Result<Option<Duration>> {
        let left = self.timeout.saturating_sub(self.started.elapsed());
        if left.is_zero() { Err(io::ErrorKind::TimedOut.into()) } else { Ok(Some(left)) }
    }
}

impl Read for Timed {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.stream.set_read_timeout(self.time_left()?)?;
        self.stream.read(buffer)
    }
}

impl Write for Timed {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.stream.set_write_timeout(self.time_left()?)?;
        self.stream.write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        self.stream.flush()
    }
}
