mod connection;
#[cfg(feature = "redis-tls")]
mod tls;

use std::sync::Mutex;
use std::time::Duration;
use std::{fmt, io};

use redis::{ConnectionAddr, ConnectionInfo, IntoConnectionInfo, Pipeline, Value};

use super::{Change, Store};
use crate::error::{Error, Result};
use crate::sys::connection::ThisProcess;
use crate::sys::streams;
use connection::{Answer, Connection};

const DEFAULT_TIMEOUT: Duration = Duration::from_secs(5);
/// An error shows this many bytes of a key.
const SHOWN_KEY_LEN: usize = 40;

/// A Redis or Valkey server, in which each key is a string. A cluster is not supported.
///
/// It connects when first used, and again after any failure or a fork. A write is as durable as
/// the server makes it: for write-back, run the server with `appendonly yes` and
/// `appendfsync always`. It also needs `maxmemory-policy noeviction`, or the server may drop the
/// only copy of a value.
pub struct RedisStore {
    server: ConnectionInfo,
    #[cfg(feature = "redis-tls")]
    tls: tls::Tls,
    prefix: Vec<u8>,
    timeout: Duration,
    /// Idle connections. Nobody waits for this mutex, as a fork may have caught it locked.
    idle: Mutex<Vec<ThisProcess<Connection>>>,
}

impl RedisStore {
    /// Takes a URL such as `redis://127.0.0.1:6379/0` or `redis+unix:///run/redis.sock`.
    /// With the feature `redis-tls`, `rediss://` connects with TLS.
    pub fn open(url: &str) -> Result<Self> {
        let bad = |cause: &dyn fmt::Display| Error::invalid(format!("bad Redis URL: {cause}"));
        if url.starts_with("rediss:") && !cfg!(feature = "redis-tls") {
            return Err(bad(&"TLS needs a build with the feature `redis-tls`"));
        }
        let server = url.into_connection_info().map_err(|error| bad(&error))?;
        if matches!(server.addr(), ConnectionAddr::TcpTls { insecure: true, .. }) {
            return Err(bad(&"the server's certificate is always checked; leave out `#insecure`"));
        }
        Ok(Self {
            server,
            #[cfg(feature = "redis-tls")]
            tls: tls::Tls::default(),
            prefix: Vec::new(),
            timeout: DEFAULT_TIMEOUT,
            idle: Mutex::default(),
        })
    }

    /// Puts `prefix` before every key.
    #[must_use]
    pub fn prefix(self, prefix: impl Into<Vec<u8>>) -> Self {
        Self { prefix: prefix.into(), ..self }
    }

    /// How long to wait to connect, to send and for each reply. The default is five seconds.
    #[must_use]
    pub fn timeout(self, timeout: Duration) -> Self {
        Self { timeout, ..self }
    }

    fn name(&self, key: &[u8]) -> Vec<u8> {
        [&self.prefix, key].concat()
    }

    /// A connection that fails is dropped, since a reply may still be on its way.
    fn call(&self, commands: &Pipeline) -> io::Result<Vec<Answer>> {
        let attempt = |mut connection: Connection| -> io::Result<_> {
            let answers = connection.call(commands)?;
            if let Ok(mut idle) = self.idle.try_lock() {
                idle.push(ThisProcess::new(connection));
            }
            Ok(answers)
        };
        let answers = match self.take_idle().map(attempt) {
            // The server may have restarted while the connection was idle.
            Some(Err(error)) if error.kind() != io::ErrorKind::TimedOut => None,
            answers => answers,
        };
        let answers = answers.unwrap_or_else(|| self.connect().and_then(attempt));
        answers.map_err(|error| self.failure(error.kind(), error))
    }

    fn failure(&self, kind: io::ErrorKind, cause: impl fmt::Display) -> io::Error {
        io::Error::new(kind, format!("Redis at {}: {cause}", self.server.addr()))
    }

    fn refusal(&self, key: &[u8], reason: &str) -> io::Error {
        let key = key[..key.len().min(SHOWN_KEY_LEN)].escape_ascii();
        self.failure(io::ErrorKind::Other, format_args!("key `{key}`: {reason}"))
    }

    fn take_idle(&self) -> Option<Connection> {
        let mut idle = self.idle.try_lock().ok()?;
        std::iter::from_fn(|| idle.pop()).find_map(ThisProcess::into_inner)
    }

    fn connect(&self) -> io::Result<Connection> {
        #[cfg(feature = "redis-tls")]
        let secure = |host: &str, stream| self.tls.secure(host, stream);
        #[cfg(not(feature = "redis-tls"))]
        let secure = |_: &str, _| Err(io::Error::other("TLS needs the feature `redis-tls`"));
        streams::avoiding(|| Connection::open(&self.server, self.timeout, secure))
    }
}

impl Store for RedisStore {
    fn fetch(&self, key: &[u8]) -> io::Result<Option<Vec<u8>>> {
        match self.call(redis::pipe().cmd("GET").arg(self.name(key)))?.pop() {
            Some(Ok(Value::Nil)) => Ok(None),
            Some(Ok(Value::BulkString(value))) => Ok(Some(value)),
            Some(Err(reason)) => Err(self.refusal(key, &reason)),
            _ => Err(self.refusal(key, "the reply is not a string")),
        }
    }

    fn store(&self, key: &[u8], value: &[u8]) -> io::Result<()> {
        self.write_batch(&[Change::new(key, Some(value))])
    }

    fn delete(&self, key: &[u8]) -> io::Result<()> {
        self.write_batch(&[Change::new(key, None)])
    }

    /// Each write has had the server's reply, and there is nothing more to ask for.
    fn sync(&self) -> io::Result<()> {
        Ok(())
    }

    fn write_batch(&self, changes: &[Change<'_>]) -> io::Result<()> {
        let mut pipeline = redis::pipe();
        for change in changes {
            match change.value() {
                Some(value) => pipeline.cmd("SET").arg(self.name(change.key())).arg(value),
                None => pipeline.cmd("DEL").arg(self.name(change.key())),
            };
        }
        let answers = if changes.is_empty() { Vec::new() } else { self.call(&pipeline)? };
        changes.iter().zip(answers).try_for_each(|(change, answer)| {
            answer.map(drop).map_err(|reason| self.refusal(change.key(), &reason))
        })
    }
}

impl fmt::Debug for RedisStore {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let address = self.server.addr().to_string();
        f.debug_struct("RedisStore").field("address", &address).finish_non_exhaustive()
    }
}
