use std::sync::Mutex;
use std::time::Duration;
use std::{fmt, io};

use redis::{Client, Connection, RedisError, RedisResult};

use super::{Change, Store};
use crate::error::{Error, Result};
use crate::sys::connection::ThisProcess;
use crate::sys::streams;

const DEFAULT_TIMEOUT: Duration = Duration::from_secs(5);

/// A Redis or Valkey server, in which each key is a string.
///
/// It connects when first used, and again after any failure or a fork. A write is as durable as
/// the server makes it: for write-back, run the server with `appendonly yes` and
/// `appendfsync always`.
pub struct RedisStore {
    client: Client,
    prefix: Vec<u8>,
    timeout: Duration,
    /// Never waited for, as a fork may have caught it locked.
    idle: Mutex<Vec<ThisProcess<Connection>>>,
}

impl RedisStore {
    /// Takes a URL such as `redis://127.0.0.1:6379/0` or `redis+unix:///run/redis.sock`.
    pub fn open(url: &str) -> Result<Self> {
        let client =
            Client::open(url).map_err(|error| Error::invalid(format!("bad Redis URL: {error}")))?;
        Ok(Self { client, prefix: Vec::new(), timeout: DEFAULT_TIMEOUT, idle: Mutex::default() })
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
    fn call<T>(&self, request: impl Fn(&mut Connection) -> RedisResult<T>) -> io::Result<T> {
        let attempt = |mut connection: Connection| {
            let reply = request(&mut connection)?;
            if let Ok(mut idle) = self.idle.try_lock() {
                idle.push(ThisProcess::new(connection));
            }
            Ok(reply)
        };
        let reply = match self.take_idle().map(attempt) {
            // The server may have restarted while the connection was idle.
            Some(Err(error))
                if RedisError::is_connection_dropped(&error) && !error.is_timeout() =>
            {
                None
            }
            reply => reply,
        };
        reply.unwrap_or_else(|| self.connect().and_then(attempt)).map_err(|error| {
            let kind =
                if error.is_timeout() { io::ErrorKind::TimedOut } else { io::ErrorKind::Other };
            io::Error::new(
                kind,
                format!("Redis at {}: {error}", self.client.get_connection_info().addr()),
            )
        })
    }

    fn take_idle(&self) -> Option<Connection> {
        let mut idle = self.idle.try_lock().ok()?;
        std::iter::from_fn(|| idle.pop()).find_map(ThisProcess::into_inner)
    }

    fn connect(&self) -> RedisResult<Connection> {
        let connection =
            streams::avoiding(|| self.client.get_connection_with_timeout(self.timeout))?;
        connection.set_read_timeout(Some(self.timeout))?;
        connection.set_write_timeout(Some(self.timeout))?;
        Ok(connection)
    }
}

impl Store for RedisStore {
    fn fetch(&self, key: &[u8]) -> io::Result<Option<Vec<u8>>> {
        self.call(|connection| redis::cmd("GET").arg(self.name(key)).query(connection))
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
        if changes.is_empty() { Ok(()) } else { self.call(|connection| pipeline.exec(connection)) }
    }
}

impl fmt::Debug for RedisStore {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let address = self.client.get_connection_info().addr().to_string();
        f.debug_struct("RedisStore").field("address", &address).finish_non_exhaustive()
    }
}
