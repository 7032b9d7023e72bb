//! Finding the engine to use: the path may have come to lead to another file.
//!
//! This crate's own replacements change the `GENERATION` word, which every call reads. A
//! stranger's are found by a look at the path, at most once a second. Growth changes `LAYOUT`, and
//! the same file is then mapped again.

use std::io;
use std::ops::Deref;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, Release};

use arc_swap::Guard;

use super::Cache;
use super::location::Sight;
use crate::engine::{Deadline, Engine, EntryLock, KeyLock, Lock, StoreAccess, StoreLock};
use crate::error::{Context, Error, Result};
use crate::format::Word;
use crate::sys::{clock, host};

/// An engine, kept mapped for as long as this lives.
pub(crate) struct Current(Guard<Arc<Engine>>);

impl Current {
    pub fn of(engine: Arc<Engine>) -> Self {
        Self(Guard::from_inner(engine))
    }

    pub fn share(&self) -> Arc<Engine> {
        Arc::clone(&self.0)
    }
}

impl Deref for Current {
    type Target = Engine;

    #[inline]
    fn deref(&self) -> &Engine {
        &self.0
    }
}

impl Cache {
    /// The engine that the last call used.
    #[inline]
    pub(crate) fn last_engine(&self) -> Current {
        Current(self.shared.engine.load())
    }

    #[inline(always)]
    pub(crate) fn engine(&self) -> Result<Current> {
        let engine = self.last_engine();
        if is_fresh(&engine) { Ok(engine) } else { self.follow(engine) }
    }

    /// Runs a read, which may be run again.
    #[inline(always)]
    pub(crate) fn read<T>(&self, mut read: impl FnMut(&Current) -> Result<T>) -> Result<T> {
        let engine = self.last_engine();
        if !engine.is_private() && is_fresh(&engine) {
            let result = read(&engine);
            if engine.is_mapped() {
                return self.named(|| result);
            }
        }
        let result = self.read_after_looking(engine, &mut read);
        self.named(|| result)
    }

    #[cold]
    fn read_after_looking<T>(
        &self,
        stale: Current,
        read: &mut dyn FnMut(&Current) -> Result<T>,
    ) -> Result<T> {
        drop(stale);
        let mut deadline = self.deadline();
        loop {
            let engine = self.engine()?;
            let result = read(&engine);
            // A private copy's tail does not move, so it cannot tell that it was overtaken.
            if engine.is_mapped() && (!engine.is_private() || engine.is_current()) {
                return result;
            }
            deadline.allow_retry()?;
        }
    }

    /// Takes the lock word of the file that the path leads to. That keeps out other writers, but
    /// not shared guards, and so allows bookkeeping alone.
    pub(crate) fn lock_word(&self, deadline: &mut Deadline) -> Result<Lock<Current>> {
        loop {
            let lock = Lock::acquire(self.engine()?, deadline)?;
            if lock.engine().is_current() {
                return Ok(lock);
            }
            drop(lock);
            deadline.allow_retry()?;
        }
    }

    /// Takes the lock that allows changing entries. `engine` is the likely file.
    #[inline(always)]
    pub(crate) fn lock_entries(
        &self,
        engine: Current,
        deadline: &mut Deadline,
    ) -> Result<EntryLock<Current>> {
        let mut lock = Lock::acquire(engine, deadline)?;
        if !lock.engine().is_current() {
            drop(lock);
            lock = self.lock_word(deadline)?;
        }
        lock.exclude_readers(deadline)
    }

    /// Takes the store lock of the file that the path leads to.
    pub(crate) fn lock_store(
        &self,
        access: StoreAccess,
        deadline: &mut Deadline,
    ) -> Result<(StoreLock, Arc<Engine>)> {
        self.lock_in_current(deadline, |engine, deadline| engine.lock_store(access, deadline))
    }

    /// `None` if another layer has the cache to itself.
    #[cfg(feature = "disk")]
    pub(crate) fn try_use_alone(&self) -> Result<Option<crate::engine::SoleUse>> {
        let taken = self.lock_in_current(&mut self.deadline(), |engine, _| {
            engine.try_use_alone(self.shared.location.path())
        });
        taken.map(|(taken, _)| taken)
    }

    /// Repeats `take` until what it gives is of the file that the path leads to.
    fn lock_in_current<T>(
        &self,
        deadline: &mut Deadline,
        take: impl Fn(&Engine, &mut Deadline) -> Result<T>,
    ) -> Result<(T, Arc<Engine>)> {
        loop {
            let engine = self.engine()?;
            let lock = take(&engine, deadline)?;
            if engine.is_current() {
                return Ok((lock, engine.share()));
            }
            // The generation may be odd from a dead replacement, which the next holder clears.
            drop(self.lock_word(&mut deadline.clone())?);
            deadline.allow_retry()?;
        }
    }

    /// Tries for a key's lock in `engine`, which the caller must then see to be current.
    pub(crate) fn try_lock_key(&self, engine: &Engine, key: &[u8]) -> Result<Option<KeyLock>> {
        engine.try_lock_key(engine.hash(key), self.shared.location.path())
    }

    /// An engine whose head and tail can be believed. It takes the lock only to mend them.
    pub(super) fn plausible(&self) -> Result<Current> {
        let engine = self.engine()?;
        if (0..64).any(|_| engine.latest().is_ok_and(Engine::is_plausible)) {
            return Ok(engine);
        }
        match engine.is_writable() {
            true => drop(self.lock_word(&mut self.deadline())?),
            false => self.switch(&engine, engine.recovered_in_private()?),
        }
        self.engine()
    }

    /// An engine whose index, a moment ago, held no half-applied change.
    pub(crate) fn settled(&self) -> Result<Current> {
        let mut deadline = self.deadline();
        loop {
            let engine = self.engine()?;
            if (0..64).any(|_| engine.is_settled()) {
                return Ok(engine);
            }
            if engine.is_writer_at_work()? {
                deadline.pause("the holder of the writer lock")?;
                continue;
            }
            if engine.is_writable() {
                Lock::acquire(engine, &mut deadline)?;
            } else if !engine.is_settled() {
                self.switch(&engine, engine.recovered_in_private()?);
            }
            deadline.allow_retry()?;
        }
    }

    #[cold]
    pub(super) fn follow(&self, mut engine: Current) -> Result<Current> {
        let mut deadline = self.deadline();
        loop {
            let (generation, second) =
                (engine.live_header().get(Word::GENERATION), clock::second());
            let Some(successor) = self.successor(&engine)? else {
                if !engine.is_mapped() {
                    let latest = engine.0.remapped()?;
                    self.shared.engine.compare_and_swap(&*engine.0, Arc::clone(&latest));
                    engine = Current::of(latest);
                }
                // While it is odd, a rename may come at any moment, so every call must look.
                if generation & 1 == 0 && !engine.is_private() {
                    engine.local.freshness.generation.store(generation, Relaxed);
                }
                engine.doubt_owner();
                engine.local.freshness.looked_at.store(second, Relaxed);
                return Ok(engine);
            };
            // If a stranger replaced the file, its other users have not heard yet.
            if engine.is_writable() {
                if !successor.is_abandoned() {
                    engine.note_leaving();
                }
                engine.header.atomic(Word::GENERATION).fetch_add(2, Release);
            }
            self.switch(&engine, successor);
            deadline.allow_retry()?;
            engine = self.last_engine();
        }
    }

    fn switch(&self, old: &Current, new: Engine) {
        if new.identity != old.identity {
            old.retire();
        } else if !old.is_abandoned() && !new.is_abandoned() {
            new.local.freshness.leavers.store(old.local.freshness.leavers.load(Relaxed), Relaxed);
        }
        self.shared.engine.compare_and_swap(&*old.0, Arc::new(new));
    }

    /// The engine to use in place of this one, if any.
    fn successor(&self, engine: &Engine) -> Result<Option<Engine>> {
        let options = &self.shared.options;
        let [replaced, leavers] =
            [Word::REPLACED, Word::LEAVERS].map(|it| engine.live_header().get(it));
        let (was_replaced, is_left) =
            (replaced != 0, leavers != engine.local.freshness.leavers.load(Relaxed));
        // Without a descriptor there is no telling.
        let may_have_gone = || !engine.file.metadata().is_ok_and(|it| it.nlink() > 0);
        let abandon = || (!engine.is_abandoned()).then(|| engine.abandoned()).transpose();
        let unfollowable = || {
            let cause = "the file was replaced, and this handle has no path that it can follow; \
                         open it again";
            Err(Error::unsupported(cause))
        };
        match self.shared.location.look_for(engine) {
            Sight::Same(path, found)
                if (is_left || found.nlink() == 0)
                    && host::is_mount_point(path).context("examine the path")? =>
            {
                let cause = "the file was replaced or deleted outside this mount, which has the \
                             file alone; mount its directory instead";
                return Err(Error::unsupported(cause));
            }
            Sight::Same(..) if engine.is_abandoned() => {
                return options.open_engine_in(Arc::clone(&engine.file)).map(Some);
            }
            Sight::Same(..) => engine.local.freshness.leavers.store(leavers, Relaxed),
            Sight::Other(path) => {
                return self.engine_after(engine, path).map(Some);
            }
            Sight::Nothing(path) => match self.engine_after(engine, path) {
                // There is no file and none can be made, so nobody else is using another. But if
                // there has been one, the entries here are stale.
                Err(_) if !path.exists() && (is_left || was_replaced && may_have_gone()) => {
                    return abandon();
                }
                Err(_) if !path.exists() => {}
                opened => return opened.map(Some),
            },
            Sight::NoPath if was_replaced && (is_left || may_have_gone()) => return unfollowable(),
            // Others may have made a new file there.
            Sight::Hidden if is_left || may_have_gone() => {
                return if was_replaced { unfollowable() } else { abandon() };
            }
            _ => {}
        }
        let file = if engine.was_copied_up() {
            Arc::new(engine.file.reopen().context("open the file in the overlay's upper layer")?)
        } else if engine.is_private() && !engine.is_current() {
            Arc::clone(&engine.file)
        } else {
            return Ok(None);
        };
        options.open_engine_in(file).map(Some)
    }

    /// Opens the file at `path`, or makes one like the old.
    fn engine_after(&self, old: &Engine, path: &Path) -> Result<Engine> {
        let options = &self.shared.options;
        match options.open_descriptor(path) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => {
                options.shaped_like(old.latest().unwrap_or(old)).open_or_create_engine(path)
            }
            file => {
                options.open_engine_in(file.context("open the file that has replaced this one")?)
            }
        }
    }
}

/// Whether the engine can be used without a look at the path.
#[inline(always)]
fn is_fresh(engine: &Engine) -> bool {
    engine.is_current()
        && engine.is_mapped()
        && clock::second() == engine.local.freshness.looked_at.load(Relaxed)
}
