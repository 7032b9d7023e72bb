//! Reads. None takes a lock, and only `len` and `iter` can wait for a writer.

use super::Cache;
use super::iter::Iter;
use super::reader::ValueReader;
use crate::engine::{Cursor, Draft, Engine};
use crate::error::Result;
use crate::format::{KeyHash, Record};
use crate::types::{Entry, Metadata};

/// How many keys of a batch have their memory misses in flight together.
const BATCH: usize = 64;

/// The outcome of [`Cache::get_range`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Excerpt {
    copied: usize,
    value_len: u64,
}

impl Excerpt {
    /// How many bytes at the start of the buffer were filled.
    pub fn copied(&self) -> usize {
        self.copied
    }

    /// The length of the whole value.
    pub fn value_len(&self) -> u64 {
        self.value_len
    }

    /// Copies what `piece`, which starts at `piece_offset` in a value, has of the wanted range.
    fn take(&mut self, piece_offset: u64, piece: &[u8], offset: u64, buffer: &mut [u8]) {
        let skip = (offset.saturating_add(self.copied as u64)).saturating_sub(piece_offset);
        let piece = piece.get(skip as usize..).unwrap_or_default();
        let len = piece.len().min(buffer.len() - self.copied);
        buffer[self.copied..][..len].copy_from_slice(&piece[..len]);
        self.copied += len;
    }
}

impl Cache {
    /// The key's newest value. A value that fails its checksum is a miss.
    pub fn get(&self, key: impl AsRef<[u8]>) -> Result<Option<Vec<u8>>> {
        let mut value = Vec::new();
        Ok(self.get_into(key, &mut value)?.then_some(value))
    }

    /// Replaces the contents of `buffer` with the key's newest value, and says whether there was
    /// one. A miss leaves it empty. With a large enough buffer, this allocates nothing.
    pub fn get_into(&self, key: impl AsRef<[u8]>, buffer: &mut Vec<u8>) -> Result<bool> {
        let key = key.as_ref();
        Ok(self.get_cached(key, buffer)? || self.fill_miss(key, buffer)?)
    }

    pub(crate) fn get_cached(&self, key: &[u8], buffer: &mut Vec<u8>) -> Result<bool> {
        let found = self.look_up(
            key,
            #[inline(always)]
            |engine, record| engine.read_value(record, buffer).then_some(()),
        );
        found.map(|found| found.is_some())
    }

    /// Copies the value from `offset` on into `buffer`, as far as either goes.
    ///
    /// The whole value is checksummed, so this saves memory and not time.
    pub fn get_range(
        &self,
        key: impl AsRef<[u8]>,
        offset: u64,
        buffer: &mut [u8],
    ) -> Result<Option<Excerpt>> {
        let (key, mut supplied) = (key.as_ref(), Vec::new());
        let cached = self.look_up(key, |engine, record| {
            let mut excerpt = Excerpt { copied: 0, value_len: record.value_len() as u64 };
            let visit =
                |start: usize, piece: &[u8]| excerpt.take(start as u64, piece, offset, buffer);
            engine.visit_value(record, visit).then_some(excerpt)
        })?;
        if cached.is_some() || !self.fill_miss(key, &mut supplied)? {
            return Ok(cached);
        }
        let mut excerpt = Excerpt { copied: 0, value_len: supplied.len() as u64 };
        excerpt.take(0, &supplied, offset, buffer);
        Ok(Some(excerpt))
    }

    /// Gets several keys, faster than one at a time. Each get is atomic, but not the batch.
    pub fn get_many(&self, keys: &[impl AsRef<[u8]>]) -> Result<Vec<Option<Vec<u8>>>> {
        let mut values = Vec::with_capacity(keys.len());
        self.get_each(keys, |_, value| values.push(value.map(<[u8]>::to_vec)))?;
        Ok(values)
    }

    /// Like [`get_many`](Self::get_many), but lends each value to `visit` with its key's index.
    pub fn get_each(
        &self,
        keys: &[impl AsRef<[u8]>],
        mut visit: impl FnMut(usize, Option<&[u8]>),
    ) -> Result<()> {
        self.named(|| keys.iter().try_for_each(|key| Draft::check_key(key.as_ref())))?;
        let mut value = Vec::new();
        for (first, keys) in (0..).step_by(BATCH).zip(keys.chunks(BATCH)) {
            let engine = self.named(|| self.engine())?;
            let mut hashes = [KeyHash(0); BATCH];
            for (hash, key) in hashes.iter_mut().zip(keys) {
                *hash = engine.hash(key.as_ref());
            }
            engine.expect_gets(&hashes[..keys.len()]);
            for (i, (key, hash)) in keys.iter().map(AsRef::as_ref).zip(hashes).enumerate() {
                let read = |record: &Record| engine.read_value(record, &mut value).then_some(());
                let is_usable = engine.is_current() && !engine.is_private();
                let is_hit = is_usable && engine.get_expected(key, hash, read).is_some();
                let found = if is_usable && engine.is_mapped() {
                    is_hit || self.fill_miss(key, &mut value)?
                } else {
                    self.get_into(key, &mut value)?
                };
                visit(first + i, found.then_some(&value));
            }
        }
        Ok(())
    }

    /// The key's newest value with its expiry and stamp. The miss hook is not asked.
    pub fn get_entry(&self, key: impl AsRef<[u8]>) -> Result<Option<Entry<'static>>> {
        self.look_up(key.as_ref(), Engine::copy_entry)
    }

    /// All of the key's values, oldest first, as they stood at one instant.
    pub fn get_all(&self, key: impl AsRef<[u8]>) -> Result<Vec<Entry<'static>>> {
        self.look_up_all(key.as_ref(), |engine, record| engine.copy_entry(record))
    }

    /// Streams the key's newest value, without holding it in memory.
    pub fn reader(&self, key: impl AsRef<[u8]>) -> Result<Option<ValueReader>> {
        let key = key.as_ref();
        self.read(|engine| {
            Draft::check_key(key)?;
            Ok(engine.get(key, engine.hash(key), |record| {
                ValueReader::new(engine, self.shared_path(), record)
            }))
        })
    }

    /// Like [`reader`](Self::reader), but it touches neither policy nor statistics.
    pub fn peek(&self, key: impl AsRef<[u8]>) -> Result<Option<ValueReader>> {
        let key = key.as_ref();
        self.read(|engine| {
            Draft::check_key(key)?;
            Ok(engine.read_newest(key, engine.hash(key), |found| {
                ValueReader::new(engine, self.shared_path(), &found.record)
            }))
        })
    }

    /// Streams each of the key's values, oldest first.
    pub fn readers(&self, key: impl AsRef<[u8]>) -> Result<Vec<ValueReader>> {
        self.look_up_all(key.as_ref(), |engine, record| {
            ValueReader::new(engine, self.shared_path(), record)
        })
    }

    /// The size, expiry and stamp of the key's newest value.
    ///
    /// It reads only the record's header, and touches neither policy nor statistics.
    pub fn metadata(&self, key: impl AsRef<[u8]>) -> Result<Option<Metadata>> {
        let key = key.as_ref();
        self.read(|engine| {
            Draft::check_key(key)?;
            Ok(engine
                .read_newest(key, engine.hash(key), |found| Some(engine.metadata(&found.record))))
        })
    }

    /// Whether the key has a value, found as [`metadata`](Self::metadata) finds it.
    pub fn contains(&self, key: impl AsRef<[u8]>) -> Result<bool> {
        self.metadata(key).map(|metadata| metadata.is_some())
    }

    /// The number of the key's values, found as [`metadata`](Self::metadata) finds them.
    pub fn value_count(&self, key: impl AsRef<[u8]>) -> Result<usize> {
        let key = key.as_ref();
        self.read(|engine| {
            Draft::check_key(key)?;
            Ok(engine.read_all(key, engine.hash(key), |_| Some(())).len())
        })
    }

    /// The number of entries. Each value of a key counts.
    ///
    /// It takes constant time, unless some entry may have expired: then it walks the cache. If
    /// writes disturb that, it walks again under a shared guard. A read-only handle cannot, so
    /// there the count may be off by the entries that changed meanwhile.
    pub fn len(&self) -> Result<u64> {
        self.named(|| {
            let mut deadline = self.deadline();
            loop {
                let engine = self.settled()?;
                // Counted first, so that no expired entry can come in after the look for any.
                let entries = engine.steady_entries();
                if engine.may_hold_expired() {
                    return self.count_by_walking(&engine);
                }
                if let Some(entries) = entries {
                    return Ok(entries);
                }
                deadline.allow_retry()?;
            }
        })
    }

    fn count_by_walking(&self, engine: &super::Current) -> Result<u64> {
        let (before, count) = (engine.ends(), Cursor::new(engine).count(engine.share())?);
        let is_undisturbed = engine.ends() == before && engine.is_settled();
        if is_undisturbed || !engine.is_writable() {
            return Ok(count);
        }
        let _guard = self.lock_shared()?;
        let engine = self.last_engine();
        Cursor::under_guard(&engine).count(engine.share())
    }

    /// Whether the cache has no entries.
    pub fn is_empty(&self) -> Result<bool> {
        self.len().map(|len| len == 0)
    }

    /// Iterates over the entries, oldest first, holding no lock.
    ///
    /// An entry that is in the cache throughout comes exactly once. If it is rewritten or moved
    /// meanwhile it may come late. For a snapshot, [walk](crate::View::walk) under a guard.
    pub fn iter(&self) -> Result<Iter> {
        self.named(|| Ok(Iter::new(&*self.settled()?, self.shared_path())))
    }

    /// A get that counts as one, of whatever `read` takes from the record.
    #[inline(always)]
    fn look_up<T>(
        &self,
        key: &[u8],
        mut read: impl FnMut(&Engine, &Record) -> Option<T>,
    ) -> Result<Option<T>> {
        self.read(
            #[inline(always)]
            |engine| {
                Draft::check_key(key)?;
                Ok(engine.get(
                    key,
                    engine.hash(key),
                    #[inline(always)]
                    |record| read(engine, record),
                ))
            },
        )
    }

    fn look_up_all<T>(
        &self,
        key: &[u8],
        read: impl Fn(&super::Current, &Record) -> Option<T>,
    ) -> Result<Vec<T>> {
        self.read(|engine| {
            Draft::check_key(key)?;
            Ok(engine.get_all(key, |record| read(engine, record)))
        })
    }
}
