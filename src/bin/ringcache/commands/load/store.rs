//! Gathers records into transactions.

use std::{io, mem};

use anyhow::{Context, Result};
use ringcache::{Cache, ErrorKind, Transaction};

use super::source::{Bytes, Place};
use crate::commands::value_like;
use crate::formats::Record;

/// A batch takes at most this share of the cache. It must fit whole, beside what it replaces, so a
/// large one would evict more than its records do one by one.
const BATCH_DIVISOR: u64 = 64;
/// These bound the memory used, and how long other writers wait.
const BATCH_RECORDS: u64 = 1024;
const BATCH_BYTES: u64 = 1 << 20;

pub struct Store<'a> {
    cache: &'a Cache,
    /// The one transaction of an atomic load. Otherwise records wait in `batch`.
    whole: Option<Transaction>,
    batch: Vec<(Record<Bytes>, Place)>,
    batch_bytes: u64,
    max_records: u64,
    max_bytes: u64,
    stored: u64,
}

impl<'a> Store<'a> {
    pub fn new(cache: &'a Cache, atomic: bool) -> Result<Self> {
        let mut store = Self {
            cache,
            whole: atomic.then(|| cache.transaction()),
            batch: Vec::new(),
            batch_bytes: 0,
            max_records: 0,
            max_bytes: 0,
            stored: 0,
        };
        store.size_batch().map(|()| store)
    }

    /// Batches follow the present file, so they grow with it, and still fit if it fails to grow.
    fn size_batch(&mut self) -> Result<()> {
        let stats = self.cache.stats()?;
        self.max_records = (stats.max_entries() / BATCH_DIVISOR).min(BATCH_RECORDS);
        self.max_bytes = (stats.capacity() / BATCH_DIVISOR).min(BATCH_BYTES);
        Ok(())
    }

    /// The records committed so far, which are the first of the input.
    pub fn stored(&self) -> u64 {
        self.stored
    }

    pub fn add(&mut self, record: Record<Bytes>, place: Place) -> Result<()> {
        if let Some(whole) = &mut self.whole {
            return stage(whole, &record).context(place);
        }
        let bytes =
            (record.key.len() + record.value.as_ref().len()) as u64 + ringcache::MAX_ENTRY_OVERHEAD;
        if self.batch.len() as u64 >= self.max_records || self.batch_bytes + bytes > self.max_bytes
        {
            self.commit()?;
            self.size_batch()?;
        }
        self.batch.push((record, place));
        self.batch_bytes += bytes;
        Ok(())
    }

    /// Commits what is waiting. After a failure nothing is.
    pub fn commit(&mut self) -> Result<()> {
        if let Some(whole) = self.whole.take() {
            let len = whole.len() as u64;
            whole.commit()?;
            self.stored += len;
        }
        let batch = mem::take(&mut self.batch);
        self.batch_bytes = 0;
        match self.commit_batch(&batch) {
            // A refusal does not say which record caused it, and the ones before that may fit.
            Err(error) if is_refusal(&error) => {
                batch.iter().try_for_each(|(record, place)| self.commit_one(record).context(*place))
            }
            committed => Ok(committed?),
        }
    }

    fn commit_batch(&mut self, batch: &[(Record<Bytes>, Place)]) -> ringcache::Result<()> {
        match batch {
            [] => Ok(()),
            // A large value comes alone, and staging it would copy it once more.
            [(record, _)] => self.write(record),
            _ => {
                let mut transaction = self.cache.transaction();
                for (record, _) in batch {
                    stage(&mut transaction, record)?;
                }
                transaction.commit()
            }
        }?;
        self.stored += batch.len() as u64;
        Ok(())
    }

    fn commit_one(&mut self, record: &Record<Bytes>) -> ringcache::Result<()> {
        self.write(record).map(|()| self.stored += 1)
    }

    fn write(&self, record: &Record<Bytes>) -> ringcache::Result<()> {
        let (key, value) = (&record.key, value_like(record, &record.value));
        if record.appends { self.cache.append(key, value) } else { self.cache.put(key, value) }
    }
}

fn stage(to: &mut Transaction, record: &Record<Bytes>) -> ringcache::Result<()> {
    let (key, value) = (&record.key, value_like(record, &record.value));
    if record.appends { to.append(key, value) } else { to.put(key, value) }
}

fn is_refusal(error: &ringcache::Error) -> bool {
    matches!(error.kind(), ErrorKind::OutOfRange { .. })
        || error.io_kind() == io::ErrorKind::StorageFull
}
