//! A connection to Redis.
//!
//! The `redis` crate encodes and parses, but its own connection will not do. It gives a reply up
//! when a signal comes, and waits out the timeout again for each reply of a pipeline.

use std::io::{self, Read, Write};
use std::net::{TcpStream, ToSocketAddrs};
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::time::{Duration, Instant};

use redis::{ConnectionAddr, ConnectionInfo, Parser, Value};
use socket2::{Domain, SockAddr, Socket, Type};

pub(super) trait Stream: Read + Write + Send {}

impl<S: Read + Write + Send> Stream for S {}

/// What the server said: a value, or its reason for refusing. Either way the connection goes on,
/// which after an `io::Error` it cannot.
pub(super) type Answer = Result<Value, String>;

pub(super) struct Connection {
    stream: Box<dyn Stream>,
    parser: Parser,
}

impl Connection {
    /// `secure` is given a host's name and a stream to it, if the address asks for TLS.
    pub fn open(
        server: &ConnectionInfo,
        timeout: Duration,
        secure: impl FnOnce(&str, Box<dyn Stream>) -> io::Result<Box<dyn Stream>>,
    ) -> io::Result<Self> {
        let stream = match server.addr() {
            ConnectionAddr::Tcp(host, port) => connect(host, *port, timeout)?,
            ConnectionAddr::TcpTls { host, port, .. } => {
                secure(host, connect(host, *port, timeout)?)?
            }
            ConnectionAddr::Unix(path) => connect_locally(path, timeout)?,
            _ => return Err(io::ErrorKind::Unsupported.into()),
        };
        let (mut this, settings) =
            (Self { stream, parser: Parser::new() }, server.redis_settings());
        let mut greeting = redis::pipe();
        if let Some(password) = settings.password() {
            greeting.cmd("AUTH").arg(settings.username()).arg(password);
        }
        if settings.db() != 0 {
            greeting.cmd("SELECT").arg(settings.db());
        }
        match this.call(&greeting)?.into_iter().find_map(Result::err) {
            Some(reason) => Err(io::Error::new(io::ErrorKind::ConnectionRefused, reason)),
            None => Ok(this),
        }
    }

    /// One answer for each command.
    pub fn call(&mut self, commands: &redis::Pipeline) -> io::Result<Vec<Answer>> {
        self.stream.write_all(&commands.get_packed_pipeline())?;
        self.stream.flush()?;
        commands.cmd_iter().map(|_| self.answer()).collect()
    }

    fn answer(&mut self) -> io::Result<Answer> {
        // The crate hides the kind of an I/O error, so the stream keeps it.
        let mut stream = Watched { stream: &mut self.stream, failure: None };
        match self.parser.parse_value(&mut stream) {
            Ok(Value::ServerError(error)) => Ok(Err(reason(error.code(), error.details()))),
            Ok(value) => Ok(Ok(value)),
            Err(_) => Err(stream.failure.unwrap_or_else(|| {
                let cause = "its reply is not in Redis's protocol; check the port and the scheme";
                io::Error::new(io::ErrorKind::ConnectionAborted, cause)
            })),
        }
    }
}

/// The server's reason for refusing, cut short and escaped, since it may end up on a terminal.
fn reason(code: &str, details: Option<&str>) -> String {
    const LONGEST: usize = 160;
    if matches!(code, "MOVED" | "ASK" | "CLUSTERDOWN" | "CROSSSLOT") {
        return "it is part of a cluster, which is not supported".into();
    }
    let text = format!("{code} {}", details.unwrap_or_default());
    text.trim_end().chars().take(LONGEST).map(|it| if it.is_control() { '?' } else { it }).collect()
}

fn connect(host: &str, port: u16, timeout: Duration) -> io::Result<Box<dyn Stream>> {
    let mut outcome = Err(io::ErrorKind::HostUnreachable.into());
    let addresses = (host, port).to_socket_addrs();
    for address in addresses.map_err(|it| io::Error::new(io::ErrorKind::HostUnreachable, it))? {
        outcome = outcome.or_else(|_| TcpStream::connect_timeout(&address, timeout));
    }
    let stream = outcome?;
    stream.set_nodelay(true)?;
    stream.set_read_timeout(Some(timeout))?;
    stream.set_write_timeout(Some(timeout))?;
    Ok(Box::new(Patient(stream, timeout)))
}

/// The timeout comes first, since a stopped server's queue of connections fills up.
fn connect_locally(path: &Path, timeout: Duration) -> io::Result<Box<dyn Stream>> {
    // To a socket, a timeout of zero is none.
    let timeout = timeout.max(Duration::from_micros(1));
    let socket = Socket::new(Domain::UNIX, Type::STREAM, None)?;
    socket.set_read_timeout(Some(timeout))?;
    socket.set_write_timeout(Some(timeout))?;
    restarted(timeout, || socket.connect(&SockAddr::unix(path)?))?;
    Ok(Box::new(Patient(UnixStream::from(socket), timeout)))
}

/// Repeats `call` after a signal, unless `timeout` has passed. The kernel never restarts a call on
/// a socket that has a timeout, and each new call would get the whole timeout again.
fn restarted<T>(timeout: Duration, mut call: impl FnMut() -> io::Result<T>) -> io::Result<T> {
    let start = Instant::now();
    loop {
        match call() {
            Err(error)
                if error.kind() == io::ErrorKind::Interrupted && start.elapsed() < timeout => {}
            Err(error)
                if matches!(
                    error.kind(),
                    io::ErrorKind::Interrupted | io::ErrorKind::WouldBlock
                ) =>
            {
                let cause = format!("no answer within {timeout:?}");
                return Err(io::Error::new(io::ErrorKind::TimedOut, cause));
            }
            result => return result,
        }
    }
}

/// A socket with this timeout, whose calls outlast signals.
struct Patient<S>(S, Duration);

impl<S: Read> Read for Patient<S> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        restarted(self.1, || self.0.read(buffer))
    }
}

impl<S: Write> Write for Patient<S> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        restarted(self.1, || self.0.write(bytes))
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

struct Watched<'a> {
    stream: &'a mut dyn Stream,
    failure: Option<io::Error>,
}

impl Read for Watched<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.failure = Some(match self.stream.read(buffer) {
            Ok(0) => io::Error::new(io::ErrorKind::UnexpectedEof, "it closed the connection"),
            Ok(len) => return Ok(len),
            Err(error) => error,
        });
        Err(io::ErrorKind::Other.into())
    }
}
