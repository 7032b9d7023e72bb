//! Reading through and writing through. Both hold the key's lock while they call the store.

use super::{Change, Layer};
use crate::cache::{Expiry, LOADER, Value, is_not_storable};
use crate::engine::{Draft, Parts, StoreAccess};
use crate::error::{ErrorKind, Result};
use crate::format::Header;

impl Layer {
    /// The expiry of a copy taken now.
    pub(super) fn expiry(&self) -> Expiry {
        self.options.ttl.and_then(|ttl| std::time::SystemTime::now().checked_add(ttl)).into()
    }

    pub(super) fn read_through(&self, key: &[u8]) -> Result<Option<Vec<u8>>> {
        let mut value = Vec::new();
        if self.cache.get_cached(key, &mut value)? {
            return Ok(Some(value));
        }
        let mut unwritten = None;
        let fetched = self.cache.load(key, || {
            // A dirty entry is newer than the store's, even one that a get does not show.
            if let Some((record, value)) = self.cache.read(|engine| engine.dirty_record(key))? {
                unwritten = (record.header.expiry() != Header::TOMBSTONE).then_some(value);
                return Ok(None);
            }
            let expiry = self.expiry();
            let fetched = self.store.fetch(key).map_err(ErrorKind::Store)?;
            Ok(fetched.map(|value| Value::new(value).expiry(expiry)))
        });
        self.cache.named(|| fetched).map(|fetched| fetched.or(unwritten))
    }

    pub(super) fn write_through(&self, change: Change<'_>) -> Result<()> {
        match self.write_through_clean(change) {
            // The store may yet be sent the older, dirty value, so this one must queue behind it.
            Err(error) if matches!(error.kind(), ErrorKind::Dirty) => {
                self.write_dirty(change).and_then(|()| self.write_back_key(change.key()))
            }
            result => result,
        }
    }

    /// The key is uncached while the store is written, so a kill leaves no stale value. That is
    /// synced first, so a power cut leaves none either.
    fn write_through_clean(&self, change: Change<'_>) -> Result<()> {
        let (key, deadline) = (change.key(), &mut self.cache.deadline());
        Draft::check_key(key)?;
        let (_store, mut engine) = self.cache.lock_store(StoreAccess::Shared, deadline)?;
        let key_lock = loop {
            let key_lock = deadline.wait_for(LOADER, || self.cache.try_lock_key(&engine, key))?;
            // A stranger may have put another file at the path, where the key's lock is another.
            let began = self.cache.write_key(key, |writer, hash| {
                if writer.identity != engine.identity {
                    return Ok(false);
                }
                writer.uncache(key, hash)?;
                writer.begin_flight(hash)?;
                Ok(true)
            })?;
            if began {
                break key_lock;
            }
            deadline.allow_retry()?;
            engine = self.cache.engine()?.share();
        };
        let _holding = key_lock.holding(&engine);
        self.cache.sync()?;

        let expiry = self.expiry().to_nanos();
        let stored = self.store.write_batch(&[change]).and_then(|()| self.store.sync());
        stored.map_err(ErrorKind::Store)?;

        let cached = self.cache.write_key(key, |writer, hash| match change.value() {
            Some(value) if writer.may_land(&key_lock, hash)? => {
                writer.commit_one(&Draft::put(key, Parts::of(value), expiry, 0)?, hash)
            }
            _ => Ok(()),
        });
        // The store has it. A caller that heard otherwise would write it again, perhaps over a newer.
        cached.or_else(|error| match error.kind() {
            ErrorKind::Timeout { .. } | ErrorKind::Deadlock => Ok(()),
            _ if is_not_storable(&error) => Ok(()),
            _ => Err(error),
        })
    }
}
