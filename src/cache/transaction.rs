use std::fmt;
use std::iter::once;

use super::Cache;
use super::spool::{Spool, Spooled};
use super::value::{self, AsValue};
use crate::engine::{Draft, Parts, Writer};
use crate::error::{Error, Limit, Result};
use crate::format::{Header, MAX_HEADER_WORDS};

/// Writes that take effect together or not at all.
///
/// Staging holds no lock and changes nothing. Dropping a transaction cancels it. Beyond a few
/// megabytes, staged writes wait in an unnamed file beside the cache. To make the writes depend on
/// reads, commit through an [`ExclusiveGuard`](crate::ExclusiveGuard).
///
/// ```
/// # let cache = ringcache::Cache::options().create_volatile(std::env::temp_dir())?;
/// let mut batch = cache.transaction();
/// batch.put("a", "1")?;
/// batch.put("b", "2")?;
/// assert!(!cache.contains("a")?);
/// batch.commit()?;
/// assert_eq!(cache.len()?, 2);
/// # Ok::<(), ringcache::Error>(())
/// ```
#[must_use = "dropping a transaction cancels it"]
pub struct Transaction {
    cache: Cache,
    /// Each draft as its header, key and value, with no padding.
    staged: Spool,
    ring_bytes: u64,
    len: usize,
}

impl Transaction {
    pub(crate) fn new(cache: Cache) -> Self {
        Self { cache, staged: Spool::default(), ring_bytes: 0, len: 0 }
    }

    /// Stages a [`Cache::put`].
    pub fn put(&mut self, key: impl AsRef<[u8]>, value: impl AsValue) -> Result<()> {
        self.stage(value::draft(key.as_ref(), &value))
    }

    /// Stages a [`Cache::append`].
    pub fn append(&mut self, key: impl AsRef<[u8]>, value: impl AsValue) -> Result<()> {
        self.stage(value::draft(key.as_ref(), &value).map(Draft::appending))
    }

    /// Stages a [`Cache::remove`].
    pub fn remove(&mut self, key: impl AsRef<[u8]>) -> Result<()> {
        self.stage(Draft::remove(key.as_ref()))
    }

    /// The number of writes staged.
    pub fn len(&self) -> usize {
        self.len
    }

    /// Whether nothing is staged.
    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    /// Applies the writes, in order and as one. If they cannot all fit, none is applied.
    pub fn commit(self) -> Result<()> {
        self.commit_then(|writer| writer.replay())
    }

    /// Commits to the log only. The writes are safe from a kill, but nobody sees them until
    /// [`Cache::replay`] or the next write by any process.
    pub fn commit_to_log(self) -> Result<()> {
        self.commit_then(|_| ())
    }

    /// Discards the writes, as dropping does.
    pub fn cancel(self) {}

    /// A write that is refused here leaves the transaction as it was.
    fn stage(&mut self, draft: Result<Draft<'_>>) -> Result<()> {
        let Self { cache, staged, ring_bytes, len } = self;
        cache.named(|| {
            let (draft, engine) = (draft?, cache.engine()?);
            engine.check_size(&draft.header)?;
            let total = *ring_bytes + draft.header.record_len();
            Limit::TransactionBytes.check(total, engine.layout.limits.most.capacity)?;
            engine.expect_in_transaction(draft.key);
            let header = &draft.header.to_bytes()[..draft.header.len() as usize];
            let parts = once(header).chain(once(draft.key)).chain(draft.value.slices());
            staged.append(parts, cache.directory())?;
            (*ring_bytes, *len) = (total, *len + 1);
            Ok(())
        })
    }

    pub(super) fn finish(self) -> Result<Staged> {
        Ok(Staged { cache: self.cache, records: self.staged.finish()? })
    }

    fn commit_then(self, finish: impl Fn(&mut Writer<'_>)) -> Result<()> {
        let Self { cache, staged, len, ring_bytes } = self;
        let staged = cache.named(|| staged.finish())?;
        cache.last_engine().expect_commit(ring_bytes);
        cache.write(len as u64, |writer| {
            writer.commit_to_log(drafts(&staged))?;
            finish(writer);
            Ok(())
        })
    }
}

/// A transaction that a guard is about to commit.
pub(super) struct Staged {
    cache: Cache,
    records: Spooled,
}

impl Staged {
    pub fn commit_through(&self, writer: &mut Writer<'_>) -> Result<()> {
        if self.cache.engine()?.identity != writer.identity {
            return Err(Error::invalid("the transaction belongs to another cache"));
        }
        writer.commit_to_log(drafts(&self.records))?;
        writer.replay();
        Ok(())
    }
}

fn drafts(staged: &Spooled) -> impl Iterator<Item = Draft<'_>> + Clone {
    let mut rest = staged.as_ref();
    std::iter::from_fn(move || {
        let (words, _) = rest.get(..rest.len().min(MAX_HEADER_WORDS * 8))?.as_chunks();
        let header = Header::decode(|i| words.get(i).map_or(0, |word| u64::from_le_bytes(*word)))?;
        rest.split_off(..header.len() as usize)?;
        let key = rest.split_off(..header.key_len() as usize)?;
        let value = Parts::of(rest.split_off(..header.value_len() as usize)?);
        Some(Draft { header, key, value })
    })
}

impl fmt::Debug for Transaction {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Transaction").field("cache", &self.cache).field("len", &self.len).finish()
    }
}
