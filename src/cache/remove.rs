//! Writes that take entries out.

use std::sync::Arc;

use super::Cache;
use crate::engine::{Cursor, Engine, Found, has_expired};
use crate::error::Result;
use crate::format::Record;
use crate::types::Entry;

impl Cache {
    /// Removes all of the key's values, and says whether it had any.
    ///
    /// A removal is a small record in the ring, so in a full cache it may evict another entry.
    pub fn remove(&self, key: impl AsRef<[u8]>) -> Result<bool> {
        let key = key.as_ref();
        self.write_key(key, |writer, hash| writer.remove(key, hash))
    }

    /// Removes one of the key's values, where 0 is the oldest, and says whether there was one.
    pub fn remove_nth(&self, key: impl AsRef<[u8]>, n: usize) -> Result<bool> {
        let key = key.as_ref();
        self.write_key(key, |writer, hash| writer.remove_nth(key, hash, n))
    }

    /// Removes every entry, as one step. The eviction hook is not told.
    ///
    /// No value can be read out of the file afterwards. A cache that has grown then
    /// [shrinks](Self::shrink), if it can.
    pub fn clear(&self) -> Result<()> {
        self.write(1, |writer| writer.clear())?;
        self.shrink_if_grown();
        Ok(())
    }

    /// Removes the entries whose key starts with `prefix`, and counts them.
    ///
    /// It walks the whole cache, and each removal is a step of its own.
    pub fn remove_prefix(&self, prefix: impl AsRef<[u8]>) -> Result<u64> {
        let prefix = prefix.as_ref();
        self.remove_keys_where(|key| key.starts_with(prefix))
    }

    /// Like [`remove_where`](Self::remove_where), but it reads no value.
    pub fn remove_keys_where(&self, mut predicate: impl FnMut(&[u8]) -> bool) -> Result<u64> {
        self.remove_chosen(|_, _| Some(()), |key, ()| predicate(key))
    }

    /// Removes the entries that `predicate` picks, and counts them.
    ///
    /// The predicate runs under no lock. An entry that changes after it was judged stays.
    pub fn remove_where(&self, mut predicate: impl FnMut(&Entry<'_>) -> bool) -> Result<u64> {
        self.remove_chosen(Engine::copy_entry, |_, entry| predicate(&entry))
    }

    /// Frees the expired entries now, and counts them. Eviction would reach them by itself.
    ///
    /// Each removal is a small record, for which no unexpired entry is evicted. So a full ring keeps
    /// some if it cannot win that room by moving entries, as under [`Policy::Fifo`](crate::Policy::Fifo).
    pub fn purge_expired(&self) -> Result<u64> {
        let mut purged = 0;
        self.purge_expired_counting(&mut purged).map(|()| purged)
    }

    /// The same, adding to `purged` as it goes, for a caller that repeats it after an error.
    pub fn purge_expired_counting(&self, purged: &mut u64) -> Result<()> {
        let mut engine = self.named(|| self.settled())?.share();
        let mut cursor = Cursor::new(&engine).with_expired();
        let end = engine.head();
        let expired_key = |engine: &Arc<Engine>, Found { record, .. }: &Found| {
            Some(has_expired(&record.header).then(|| engine.key_of(record)))
        };
        while let Some(key) = self.named(|| cursor.next(&mut engine, expired_key))? {
            let Some(key) = key else { continue };
            loop {
                // Whoever replaces the file leaves the expired entries behind.
                let step = self.write(1, |writer| {
                    let is_same_file = writer.identity == engine.identity;
                    is_same_file.then(|| writer.purge(&key, end)).transpose()
                })?;
                let Some(step) = step else { return Ok(()) };
                *purged += step.entries;
                if !step.unfinished {
                    break;
                }
            }
        }
        Ok(())
    }

    /// Removes the key as an eviction, which the hook sees and may veto. Says whether it had a
    /// value.
    pub fn evict(&self, key: impl AsRef<[u8]>) -> Result<bool> {
        let key = key.as_ref();
        self.write_key(key, |writer, hash| writer.evict_key(key, hash))
    }

    /// Evicts the policy's next victim, and says whether there was one. Under
    /// [`Policy::None`](crate::Policy::None) there never is.
    pub fn evict_next(&self) -> Result<bool> {
        self.write(1, |writer| writer.evict_next())
    }

    fn remove_chosen<T>(
        &self,
        read: impl Fn(&Engine, &Record) -> Option<T>,
        mut choose: impl FnMut(&[u8], T) -> bool,
    ) -> Result<u64> {
        // A key being loaded is in no walk, and may be one that should go.
        self.write(0, |writer| {
            writer.cancel_flights();
            Ok(())
        })?;
        let mut engine = self.named(|| self.settled())?.share();
        let (mut cursor, mut removed) = (Cursor::new(&engine), 0);
        let read = |engine: &Arc<Engine>, Found { record, .. }: &Found| {
            Some((*record, engine.key_of(record), read(engine, record)?))
        };
        while let Some((record, key, item)) = self.named(|| cursor.next(&mut engine, read))? {
            if choose(&key, item) {
                removed +=
                    u64::from(self.write(1, |writer| writer.remove_entry(&key, &record, &engine))?);
            }
        }
        Ok(removed)
    }
}
