//! Holding writers off, to read in place or to do several things as one.

use std::fmt;
use std::ops::Deref;
use std::time::Duration;

use super::transaction::Transaction;
use super::value::{self, AsValue};
use super::{Cache, Current};
use crate::engine::{Cursor, Draft, EntryLock, Frozen, Hold, HoldNote, SharedLock, Writer};
use crate::error::{ErrorKind, Result};
use crate::format::Record;
use crate::sys::fork;
use crate::types::Entry;

const ALWAYS_EXCLUSIVE: &str = "an exclusive guard is made only with the writer lock";

impl Cache {
    /// Waits until no other writer or guard is at work, and keeps them out until the guard is
    /// dropped.
    ///
    /// Gets take no lock, so they see each write under the guard as it is made. For writes that
    /// appear together, or that survive a kill together, [commit](ExclusiveGuard::commit) a
    /// transaction.
    ///
    /// ```
    /// # let cache = ringcache::Cache::options().create_volatile(std::env::temp_dir())?;
    /// # cache.put("draft", "text")?;
    /// let mut guard = cache.lock()?;
    /// let mut rename = cache.transaction();
    /// if let Some(value) = guard.get("draft")? {
    ///     rename.put("final", value)?;
    ///     rename.remove("draft")?;
    /// }
    /// guard.commit(rename)?;
    /// # assert_eq!(guard.get("final")?, Some(&b"text"[..]));
    /// # Ok::<(), ringcache::Error>(())
    /// ```
    pub fn lock(&self) -> Result<ExclusiveGuard> {
        self.named(|| {
            let engine = self.engine()?;
            engine.locks().doubt_owner();
            let mut lock = self.lock_entries(engine, &mut self.deadline())?;
            lock.writer(None)?;
            let holding = HoldNote::new(lock.engine(), Hold::Exclusive);
            let view = View { held: Held::Exclusive(lock, holding), cache: self.clone() };
            Ok(ExclusiveGuard(view, None))
        })
    }

    /// Waits until no writer is at work, and keeps writers out until the guard is dropped. Any
    /// number may exist at once, but a waiting writer goes before new ones. So a thread that asks
    /// for a second while a writer waits for its first gets [`ErrorKind::Deadlock`].
    pub fn lock_shared(&self) -> Result<SharedGuard> {
        let lock = self.named(|| self.lock_out_writers(&mut self.deadline()))?;
        Ok(SharedGuard(View { held: Held::Shared(lock), cache: self.clone() }))
    }

    /// Like [`lock`](Self::lock), but gives `None` instead of waiting.
    pub fn try_lock(&self) -> Result<Option<ExclusiveGuard>> {
        self.without_waiting(Self::lock)
    }

    /// Like [`lock_shared`](Self::lock_shared), but gives `None` instead of waiting.
    pub fn try_lock_shared(&self) -> Result<Option<SharedGuard>> {
        self.without_waiting(Self::lock_shared)
    }

    fn without_waiting<G>(&self, lock: impl FnOnce(&Self) -> Result<G>) -> Result<Option<G>> {
        match lock(&self.with_lock_timeout(Duration::ZERO)) {
            Err(error)
                if matches!(error.kind(), ErrorKind::Timeout { .. } | ErrorKind::Deadlock) =>
            {
                Ok(None)
            }
            guard => guard.map(Some),
        }
    }
}

/// The cache as it stands under either kind of guard, both of which dereference to this.
///
/// Values are borrowed from the file, after their checksum has been checked. They cannot outlive
/// the guard:
///
/// ```compile_fail,E0505
/// # let cache = ringcache::Cache::options().create_volatile(std::env::temp_dir()).unwrap();
/// let guard = cache.lock_shared().unwrap();
/// let value = guard.get("key").unwrap();
/// drop(guard);
/// println!("{value:?}");
/// ```
///
/// A guard belongs to the thread and process that took it. In a forked child it protects nothing:
/// its calls fail, values borrowed earlier must not be used, and dropping it is harmless.
pub struct View {
    held: Held,
    cache: Cache,
}

enum Held {
    Shared(SharedLock),
    Exclusive(EntryLock<Current>, #[expect(dead_code)] HoldNote),
}

impl View {
    /// The key's newest value.
    pub fn get(&self, key: impl AsRef<[u8]>) -> Result<Option<&[u8]>> {
        let (key, frozen) = (key.as_ref(), self.frozen_for(key.as_ref())?);
        let engine = frozen.engine();
        Ok(engine
            .get(key, engine.hash(key), |record| frozen.borrow(record))
            .map(|(_, value)| value))
    }

    /// All of the key's values, oldest first.
    pub fn get_all(&self, key: impl AsRef<[u8]>) -> Result<Vec<Entry<'_>>> {
        let frozen = self.frozen_for(key.as_ref())?;
        Ok(frozen.engine().get_all(key.as_ref(), |record| borrow_entry(frozen, record)))
    }

    /// Every entry, oldest first.
    pub fn walk(&self) -> Result<Walk<'_>> {
        self.cache
            .named(|| Ok(Walk { cursor: Cursor::under_guard(self.frozen()?.engine()), view: self }))
    }

    /// The log's position, which every write raises by the bytes of ring that it takes. It goes on
    /// rising through a resize, a clear and a reboot, so as a stamp it orders entries.
    pub fn position(&self) -> Result<u64> {
        self.cache.named(|| Ok(self.frozen()?.engine().head().to_word()))
    }

    /// The owner and mode of the file that is locked.
    pub fn file_metadata(&self) -> Result<std::fs::Metadata> {
        self.cache.named(|| Ok(self.frozen()?.engine().unmapped().metadata()))
    }

    /// The same, with what its access list grants.
    pub fn file_rights(&self) -> Result<crate::types::Rights> {
        self.cache.named(|| Ok(self.frozen()?.engine().unmapped().rights()))
    }

    fn frozen(&self) -> Result<Frozen<'_>> {
        match &self.held {
            Held::Shared(lock) => lock.frozen(),
            Held::Exclusive(lock, _) => lock.frozen(),
        }
    }

    fn frozen_for(&self, key: &[u8]) -> Result<Frozen<'_>> {
        self.cache.named(|| Draft::check_key(key).and_then(|()| self.frozen()))
    }
}

fn borrow_entry<'a>(frozen: Frozen<'a>, record: &Record) -> Option<Entry<'a>> {
    let (key, value) = frozen.borrow(record)?;
    Some(Entry::new(key, value, frozen.engine().metadata(record)))
}

/// The entries under a guard, oldest first. Damaged ones are skipped.
#[must_use = "iterators are lazy"]
pub struct Walk<'a> {
    view: &'a View,
    cursor: Cursor,
}

impl<'a> Iterator for Walk<'a> {
    type Item = Entry<'a>;

    fn next(&mut self) -> Option<Entry<'a>> {
        let frozen = self.view.frozen().ok()?;
        self.cursor.next_in(frozen.engine(), |found| borrow_entry(frozen, &found.record)).ok()?
    }
}

/// Keeps writers out. From [`Cache::lock_shared`]; its methods are those of [`View`].
#[must_use = "dropping a guard releases its lock"]
#[derive(Debug)]
pub struct SharedGuard(View);

/// Keeps other writers and guards out. From [`Cache::lock`].
///
/// It reads as a [`View`], and has the plain writes of a [`Cache`]. A write may reuse any space, so
/// no borrowed value lasts across one:
///
/// ```compile_fail,E0502
/// # let cache = ringcache::Cache::options().create_volatile(std::env::temp_dir()).unwrap();
/// let mut guard = cache.lock().unwrap();
/// let value = guard.get("a").unwrap().unwrap();
/// guard.put("b", value).unwrap();
/// ```
#[must_use = "dropping a guard releases its lock"]
#[derive(Debug)]
pub struct ExclusiveGuard(View, Option<Cleared>);

/// Gives the disk of a cleared cache back, once the lock has gone.
#[derive(Debug)]
struct Cleared(Cache, u32);

impl Drop for Cleared {
    fn drop(&mut self) {
        if self.1 == fork::generation() {
            self.0.shrink_if_grown();
        }
    }
}

impl ExclusiveGuard {
    /// See [`Cache::put`].
    pub fn put(&mut self, key: impl AsRef<[u8]>, value: impl AsValue) -> Result<()> {
        let key = key.as_ref();
        self.write(1, |writer| writer.commit_one(&value::draft(key, &value)?, writer.hash(key)))
    }

    /// See [`Cache::append`].
    pub fn append(&mut self, key: impl AsRef<[u8]>, value: impl AsValue) -> Result<()> {
        let key = key.as_ref();
        self.write(1, |writer| {
            writer.commit_one(&value::draft(key, &value)?.appending(), writer.hash(key))
        })
    }

    /// See [`Cache::remove`].
    pub fn remove(&mut self, key: impl AsRef<[u8]>) -> Result<bool> {
        let key = key.as_ref();
        self.write(1, |writer| {
            Draft::check_key(key).and_then(|()| writer.remove(key, writer.hash(key)))
        })
    }

    /// See [`Cache::remove_nth`].
    pub fn remove_nth(&mut self, key: impl AsRef<[u8]>, n: usize) -> Result<bool> {
        let key = key.as_ref();
        self.write(1, |writer| {
            Draft::check_key(key).and_then(|()| writer.remove_nth(key, writer.hash(key), n))
        })
    }

    /// See [`Cache::clear`]. A cache that has grown shrinks when the guard is dropped.
    pub fn clear(&mut self) -> Result<()> {
        self.write(1, |writer| writer.clear())?;
        self.1.get_or_insert_with(|| Cleared(self.0.cache.clone(), fork::generation()));
        Ok(())
    }

    /// See [`Transaction::commit`]. The transaction must be one of this guard's cache.
    pub fn commit(&mut self, transaction: Transaction) -> Result<()> {
        let (writes, staged) =
            (transaction.len() as u64, self.cache.named(|| transaction.finish())?);
        self.write(writes, |writer| staged.commit_through(writer))
    }

    /// See [`Cache::sync`].
    pub fn sync(&self) -> Result<()> {
        let Held::Exclusive(lock, _) = &self.held else { unreachable!("{ALWAYS_EXCLUSIVE}") };
        self.cache.named(|| self.cache.sync_through(&lock.bookkeeper()?))
    }

    fn write<T>(
        &mut self,
        writes: u64,
        change: impl FnOnce(&mut Writer<'_>) -> Result<T>,
    ) -> Result<T> {
        let View { held, cache } = &mut self.0;
        let Held::Exclusive(lock, _) = held else { unreachable!("{ALWAYS_EXCLUSIVE}") };
        cache.named(|| {
            // So that a guard which fills the cache does not keep a mapping of each of its sizes.
            if !lock.handle().is_mapped() {
                lock.rebind(Current::of(lock.handle().share().remapped()?));
                let _ = cache.engine();
            }
            cache.synced_if_due(&mut lock.writer(cache.eviction_hook())?, writes, change)
        })
    }
}

impl Deref for SharedGuard {
    type Target = View;

    fn deref(&self) -> &View {
        &self.0
    }
}

impl Deref for ExclusiveGuard {
    type Target = View;

    fn deref(&self) -> &View {
        &self.0
    }
}

impl fmt::Debug for View {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("View").field("cache", &self.cache).finish_non_exhaustive()
    }
}

impl fmt::Debug for Walk<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Walk").field("view", self.view).finish_non_exhaustive()
    }
}
