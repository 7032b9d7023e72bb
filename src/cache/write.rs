//! Writes that store a value.

use std::io::{self, Read};

use super::spool::{Spool, Spooled};
use super::transaction::Transaction;
use super::value::{AsValue, Content, Expiry};
use super::{Cache, Current};
use crate::engine::{Draft, Engine, EvictionHook, Writer};
use crate::error::{Context, Limit, Result};
use crate::format::KeyHash;
use crate::types::Autosync;

const READ_CHUNK: usize = 64 << 10;

impl Cache {
    /// Stores a value in place of all that the key has, evicting others if need be.
    ///
    /// Wrap the value in a [`Value`](crate::Value) to give it an expiry or a stamp. If this fails,
    /// the key is as it was, unless it is a [sync](crate::Autosync) that failed.
    pub fn put(&self, key: impl AsRef<[u8]>, value: impl AsValue) -> Result<()> {
        self.commit(key.as_ref(), value.content(), false)
    }

    /// Adds a value to those that the key has, up to 4,096.
    ///
    /// Values are evicted one by one. Every call on such a key takes time in proportion to their
    /// number.
    pub fn append(&self, key: impl AsRef<[u8]>, value: impl AsValue) -> Result<()> {
        self.commit(key.as_ref(), value.content(), true)
    }

    /// Gives all of the key's values a new expiry, and says whether it had any.
    ///
    /// Records never change, so this copies the values through memory and writes them again.
    pub fn touch(&self, key: impl AsRef<[u8]>, expiry: impl Into<Expiry>) -> Result<bool> {
        let (key, expiry) = (key.as_ref(), expiry.into());
        self.write_key(key, |writer, hash| writer.renew(key, hash, expiry.to_nanos()))
    }

    /// Reads a value of exactly `len` bytes, or up to the reader's end if that is `None`.
    ///
    /// Pass the result to any call that stores a value. A large one waits in an unnamed file
    /// beside the cache and not in memory. No lock is held, so a slow or failing reader harms
    /// nothing.
    ///
    /// ```
    /// # let cache = ringcache::Cache::options().create_volatile(std::env::temp_dir())?;
    /// let source = std::io::repeat(7);
    /// cache.put("large", cache.spool(source, Some(10 << 20))?)?;
    ///
    /// let mut reader = cache.reader("large")?.unwrap();
    /// assert_eq!(std::io::copy(&mut reader, &mut std::io::sink())?, 10 << 20);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn spool(&self, reader: impl Read, len: Option<u64>) -> Result<Spooled> {
        self.named(|| {
            let engine = self.engine()?;
            let limit = engine.max_entry_bytes();
            Limit::Entry.check(len.unwrap_or(0), limit)?;
            let mut reader = reader.take(len.unwrap_or(limit + 1));
            let (mut spool, mut chunk) = (Spool::default(), Vec::new());
            while (&mut reader)
                .take(READ_CHUNK as u64)
                .read_to_end(&mut chunk)
                .context("read the value")?
                > 0
            {
                spool.append(std::iter::once(&chunk[..]), self.directory())?;
                chunk.clear();
            }
            Limit::Entry.check(spool.len(), limit)?;
            if let Some(len) = len.filter(|&len| spool.len() < len) {
                let cause = format!("it ended after {} of {len} bytes", spool.len());
                return Err(io::Error::new(io::ErrorKind::UnexpectedEof, cause))
                    .context("read the value");
            }
            spool.finish()
        })
    }

    /// Starts a transaction.
    pub fn transaction(&self) -> Transaction {
        Transaction::new(self.clone())
    }

    /// Whether a transaction was [committed to the log](Transaction::commit_to_log) and is not yet
    /// visible.
    pub fn needs_replay(&self) -> Result<bool> {
        self.read(|engine| Ok(engine.needs_replay()))
    }

    /// Makes such a transaction visible. Any write does this first, too.
    pub fn replay(&self) -> Result<()> {
        self.write(0, |_| Ok(()))
    }

    fn commit(&self, key: &[u8], content: Content<'_>, appends: bool) -> Result<()> {
        self.named(|| {
            let engine = self.engine()?;
            let key = ExpectedKey::new(&engine, key, content.len());
            // Summing the value fills the wait for the key's bucket.
            let mut draft = content.draft(key.bytes)?;
            if appends {
                draft = draft.appending();
            }
            let mut lock = self.lock_entries(engine, &mut self.deadline())?;
            let hash = key.hash_in(lock.engine());
            let books = lock.put(&draft, hash, self.eviction_hook())?;
            if self.autosync == Autosync::Off { Ok(()) } else { self.count_or_sync(&books, 1) }
        })
    }

    /// Runs `change` under the writer lock. It counts as `writes` towards autosync.
    pub(crate) fn write<T>(
        &self,
        writes: u64,
        change: impl FnOnce(&mut Writer<'_>) -> Result<T>,
    ) -> Result<T> {
        self.named(|| self.change(self.engine()?, writes, change))
    }

    /// Runs a change to one key under the writer lock.
    pub(crate) fn write_key<T>(
        &self,
        key: &[u8],
        change: impl FnOnce(&mut Writer<'_>, KeyHash) -> Result<T>,
    ) -> Result<T> {
        self.named(|| {
            Draft::check_key(key)?;
            let engine = self.engine()?;
            let key = ExpectedKey::new(&engine, key, 0);
            self.change(engine, 1, |writer| {
                let hash = key.hash_in(writer);
                change(writer, hash)
            })
        })
    }

    #[inline(always)]
    fn change<T>(
        &self,
        engine: Current,
        writes: u64,
        change: impl FnOnce(&mut Writer<'_>) -> Result<T>,
    ) -> Result<T> {
        let mut lock = self.lock_entries(engine, &mut self.deadline())?;
        self.synced_if_due(&mut lock.writer(self.eviction_hook())?, writes, change)
    }

    #[inline]
    pub(crate) fn eviction_hook(&self) -> Option<&EvictionHook> {
        self.shared.options.on_evict.as_ref()
    }
}

/// A key that was hashed before the lock was taken, so that its bucket is on its way.
#[derive(Clone, Copy)]
struct ExpectedKey<'a> {
    bytes: &'a [u8],
    hash: KeyHash,
    seed: u64,
}

impl<'a> ExpectedKey<'a> {
    #[inline(always)]
    fn new(engine: &Engine, key: &'a [u8], value_len: u64) -> Self {
        Self { bytes: key, hash: engine.expect_write(key, value_len), seed: engine.superblock.seed }
    }

    /// The file may have been replaced meanwhile, by one with another seed.
    #[inline(always)]
    fn hash_in(self, engine: &Engine) -> KeyHash {
        if engine.superblock.seed == self.seed { self.hash } else { engine.hash(self.bytes) }
    }
}
