//! Reading through and writing through. Both are flights of their key while they call the store.

use std::task::Poll;
use std::thread;

use super::{Change, Layer};
use crate::cache::{Expiry, Flight, Loaded, Value, Waiter, is_not_storable};
use crate::engine::{Draft, StoreAccess};
use crate::error::{ErrorKind, Result};
use crate::format::Header;

type Fetched = Loaded<Option<Vec<u8>>, Value<Vec<u8>>>;

impl Layer {
    /// The expiry of a copy taken now.
    pub(super) fn expiry(&self) -> Expiry {
        self.options.ttl.and_then(|ttl| std::time::SystemTime::now().checked_add(ttl)).into()
    }

    pub(super) fn read_through(&self, key: &[u8]) -> Result<Option<Vec<u8>>> {
        let mut waiter = self.cache.waiter();
        loop {
            match self.poll_read_through(key, &mut waiter)? {
                Poll::Ready(value) => return Ok(value),
                Poll::Pending => thread::sleep(waiter.next_pause().unwrap_or_default()),
            }
        }
    }

    pub(super) fn poll_read_through(
        &self,
        key: &[u8],
        waiter: &mut Waiter,
    ) -> Result<Poll<Option<Vec<u8>>>> {
        let mut value = Vec::new();
        if !waiter.has_met_a_loader() && self.cache.get_cached(key, &mut value)? {
            return Ok(Poll::Ready(Some(value)));
        }
        self.cache.named(|| match self.cache.poll_to_load(key, waiter)? {
            Flight::Ready(entry) => Ok(Poll::Ready(Some(entry.into_pair().1))),
            Flight::Claimed(claim) => claim.run(|| self.fetch(key)).map(Poll::Ready),
            Flight::Loading => Ok(Poll::Pending),
        })
    }

    fn fetch(&self, key: &[u8]) -> Result<Fetched> {
        // A dirty entry is newer than the store's, even one that a get does not show.
        if let Some((record, value)) = self.cache.read(|engine| engine.dirty_record(key))? {
            return Ok(((record.header.expiry() != Header::TOMBSTONE).then_some(value), None));
        }
        let expiry = self.expiry();
        let fetched = self.store.fetch(key).map_err(ErrorKind::Store)?;
        Ok((fetched.clone(), fetched.map(|value| Value::new(value).expiry(expiry))))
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
        let _store = self.cache.lock_store(StoreAccess::Shared, deadline)?;
        let mut claim = self.cache.claim_to_write_through(key, deadline)?;
        let _holding = claim.holding();
        self.cache.sync()?;

        let expiry = self.expiry();
        let stored = self.store.write_batch(&[change]).and_then(|()| self.store.sync());
        stored.map_err(ErrorKind::Store)?;

        let Some(value) = change.value() else { return Ok(()) };
        let cached = claim.complete(Value::new(value).expiry(expiry)).map(drop);
        // The store has it. A caller that heard otherwise would write it again, perhaps over a newer.
        cached.or_else(|error| match error.kind() {
            ErrorKind::Timeout { .. } | ErrorKind::Deadlock => Ok(()),
            _ if is_not_storable(&error) => Ok(()),
            _ => Err(error),
        })
    }
}
