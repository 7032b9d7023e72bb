//! Gathers records into transactions.

use std::collections::HashSet;
use std::{io, mem};

use anyhow::{Context, Result, bail};
use ringcache::{Cache, ErrorKind, Options, Reshape, Stats, Transaction};
use twox_hash::XxHash3_128;

use super::source::{Bytes, Place};
use crate::arguments::CacheFile;
use crate::commands::value_like;
use crate::formats::Record;

/// A batch takes at most this share of the cache. It must fit whole, beside what it replaces, so a
/// large one would evict more than its records do one by one.
const BATCH_DIVISOR: u64 = 64;
/// These bound the memory used, and how long other writers wait.
const BATCH_RECORDS: u64 = 1024;
const BATCH_BYTES: u64 = 1 << 20;
/// While a new cache is loaded, it may grow to the largest size that any cache can have. Afterwards
/// its limit is at least the usual one.
const LIMIT_WHILE_LOADING: u64 = 1 << 40;
const USUAL_LIMIT: u64 = 1 << 30;

pub struct Store<'a> {
    cache: Cache,
    /// The file, for as long as it does not exist. An unnamed cache stands in for it until there is
    /// something to keep, so that a refused load leaves nothing behind.
    to_create: Option<&'a CacheFile>,
    /// There was no cache when the load began.
    is_new: bool,
    /// The bytes of the largest record so far.
    largest: u64,
    /// Hashes of the keys whose values an atomic load has replaced in the stand-in.
    replaced: HashSet<u128>,
    /// The cache's figures before the first record.
    pub before: Stats,
    /// The one transaction of an atomic load. Otherwise records wait in `batch`.
    whole: Option<Transaction>,
    batch: Vec<(Record<Bytes>, Place)>,
    batch_bytes: u64,
    max_records: u64,
    max_bytes: u64,
    stored: u64,
}

impl<'a> Store<'a> {
    pub fn new(file: &'a CacheFile, atomic: bool) -> Result<Self> {
        let directory = std::path::absolute(&file.path)?.with_file_name("");
        let stand_in = || for_all_input(file).create_volatile(directory).ok();
        let stand_in = (!file.path.exists()).then(stand_in).flatten();
        let is_new = !file.path.metadata().is_ok_and(|it| it.len() > 0);
        let to_create = stand_in.is_some().then_some(file);
        let cache = stand_in.map_or_else(|| for_all_input(file).open_or_create(&file.path), Ok)?;
        let mut store = Self {
            whole: atomic.then(|| cache.transaction()),
            before: cache.stats()?,
            cache,
            to_create,
            is_new,
            largest: 0,
            replaced: HashSet::new(),
            batch: Vec::new(),
            batch_bytes: 0,
            max_records: 0,
            max_bytes: 0,
            stored: 0,
        };
        store.size_batch().map(|()| store)
    }

    pub fn cache(&self) -> &Cache {
        &self.cache
    }

    /// Changes from the stand-in to the file, which another process may have created meanwhile.
    pub fn create_file(&mut self) -> Result<()> {
        if let Some(file) = self.to_create.take() {
            self.cache = for_all_input(file).open_or_create(&file.path)?;
            self.before = self.cache.stats()?;
        }
        Ok(())
    }

    /// Gives a cache that the load has created a limit under which all of its entries stay.
    pub fn set_limit(&self) -> ringcache::Result<()> {
        let stats = self.cache.stats()?;
        if !self.is_new || stats.max_capacity() != LIMIT_WHILE_LOADING {
            return Ok(());
        }
        let roomy = (stats.live_bytes() * 3 / 2).max(4 * self.largest).max(stats.capacity());
        let limit = roomy.next_multiple_of(USUAL_LIMIT).min(LIMIT_WHILE_LOADING);
        self.cache.set_max_capacity(limit)
    }

    /// A new cache is to hold all of the input, so the load fails once it cannot.
    fn require_room(&self) -> Result<()> {
        match self.cache.stats()?.growth_error().filter(|_| self.is_new) {
            Some(error) => bail!("the cache cannot grow to hold the rest: {error}"),
            None => Ok(()),
        }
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
        let bytes =
            (record.key.len() + record.value.as_ref().len()) as u64 + ringcache::MAX_ENTRY_OVERHEAD;
        self.largest = self.largest.max(bytes);
        if let Some(whole) = &mut self.whole {
            if self.to_create.is_some() && !record.appends {
                self.replaced.insert(XxHash3_128::oneshot(&record.key));
            }
            return stage(whole, &record).context(place);
        }
        if self.batch.len() as u64 >= self.max_records || self.batch_bytes + bytes > self.max_bytes
        {
            self.commit()?;
            self.require_room()?;
            self.size_batch()?;
        }
        self.batch.push((record, place));
        self.batch_bytes += bytes;
        Ok(())
    }

    /// Commits the records that are waiting. After a failure, no record is left waiting.
    pub fn commit(&mut self) -> Result<()> {
        if let Some(whole) = self.whole.take() {
            let len = whole.len() as u64;
            whole.commit()?;
            if self.to_create.is_some() {
                self.move_to_file()?;
            }
            self.stored += len;
        }
        if let Some((first, place)) = self.batch.first().filter(|_| self.to_create.is_some()) {
            let tried = self.write(first).context(*place).and_then(|()| self.create_file());
            if let Err(error) = tried {
                self.batch.clear();
                return Err(error);
            }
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

    fn move_to_file(&mut self) -> Result<()> {
        let entries = self.cache.iter()?;
        self.create_file()?;
        let mut transaction = self.cache.transaction();
        for entry in entries {
            let entry = entry?;
            let (key, metadata) = (entry.key().to_vec(), entry.metadata());
            let (expiry, stamp) = (metadata.expiry(), metadata.stamp());
            let appends = !self.replaced.remove(&XxHash3_128::oneshot(&key));
            stage(&mut transaction, &Record { key, value: entry.value(), expiry, stamp, appends })?;
        }
        Ok(transaction.commit()?)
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
        self.write(record)?;
        self.stored += 1;
        Ok(())
    }

    fn write(&self, record: &Record<Bytes>) -> ringcache::Result<()> {
        let (key, value) = (&record.key, value_like(record, &record.value));
        if record.appends { self.cache.append(key, value) } else { self.cache.put(key, value) }
    }
}

/// A cache that exists keeps its limits.
fn for_all_input(file: &CacheFile) -> Options {
    file.options().max_capacity(LIMIT_WHILE_LOADING).reshape(Reshape::Never)
}

fn stage(to: &mut Transaction, record: &Record<impl AsRef<[u8]>>) -> ringcache::Result<()> {
    let (key, value) = (&record.key, value_like(record, &record.value));
    if record.appends { to.append(key, value) } else { to.put(key, value) }
}

fn is_refusal(error: &ringcache::Error) -> bool {
    matches!(error.kind(), ErrorKind::OutOfRange { .. })
        || error.io_kind() == io::ErrorKind::StorageFull
}
