//! Growing a cache that a write has outgrown, and giving the disk back.

use std::io;

use nix::libc::ENOSPC;

use super::rewrite::Purpose;
use super::{Cache, Current};
use crate::engine::{Content, Engine, EntryLock, Hold, Holding, WhenToGrow, Writer, size_for};
use crate::error::{Context, Error, ErrorKind, Limit, Result};
use crate::format::{Growth, Identity, Size, Superblock};
use crate::sys::file::{self, Space};

/// Rivals may fill each new file first, but it is larger each time.
const MOST_GROWTHS: usize = 64;

/// A write that was turned away from a file, and what it would have added.
pub(super) struct Outgrown {
    file: Identity,
    demand: Content,
}

/// One try at a write.
pub(super) type Attempt<T> = std::result::Result<Result<T>, Outgrown>;

/// Where a write takes place: under a lock of its own, or a guard's.
pub(super) trait Site<T> {
    fn attempt(&mut self, when: WhenToGrow) -> Attempt<T>;

    /// False if another is at it. With `wait`, it returns when that one has finished.
    fn grow(&mut self, outgrown: &Outgrown, wait: bool) -> Result<bool>;
}

impl Cache {
    /// Gives back the disk that the entries do not need, by moving them to a smaller file.
    ///
    /// A growing cache goes no lower than the capacity that it began with. A sparse one keeps its
    /// capacity, and any other is left as it is. Others go on as in a [`resize`](Self::resize).
    pub fn shrink(&self) -> Result<()> {
        self.named(|| self.rewrite(Purpose::Refit, &smaller))
    }

    /// Changes the capacity up to which the cache [grows](crate::Options::max_capacity), for every
    /// process. `None` fixes it at its present size.
    ///
    /// The entries move to a new file as in a [`resize`](Self::resize), and if they do not fit the
    /// limit, the policy picks which stay. Release 0.1.0 cannot write to a cache that grows.
    pub fn set_max_capacity(&self, bytes: impl Into<Option<u64>>) -> Result<()> {
        let bytes = bytes.into();
        let shape = |engine: &Engine| {
            let old = &engine.superblock;
            let least = |bytes| old.growth.map(|it| it.least_capacity.min(bytes));
            let new = bytes.map(|bytes| Growth::new(least(bytes), bytes, old.chosen_max_entries()));
            let new = new.transpose()?;
            match new {
                _ if new == old.growth => Ok(None),
                Some(limits) => old
                    .with(size_for(&limits, engine.content()?, Content::default()), new)
                    .map(Some),
                None => old.fixed().map(Some),
            }
        };
        self.named(|| self.rewrite(Purpose::Resize, &shape))
    }

    /// Runs `change` once, and tells a write that wants a larger file from one that has failed.
    #[inline(always)]
    pub(super) fn attempt<T>(
        &self,
        lock: &mut EntryLock<Current>,
        when: WhenToGrow,
        writes: u64,
        change: impl FnOnce(&mut Writer<'_>) -> Result<T>,
    ) -> Attempt<T> {
        let mut writer = match lock.writer(self.eviction_hook()) {
            Ok(writer) => writer.growing(when),
            Err(error) => return Ok(Err(error)),
        };
        let result = self.synced_if_due(&mut writer, writes, change);
        match writer.outgrown() {
            Some(demand) if result.is_err() => Err(Outgrown { file: writer.identity, demand }),
            _ => Ok(result),
        }
    }

    /// Grows the file and repeats the write. While another grows it, the write goes into the room
    /// that is left, and then waits. If it cannot grow, the write goes into the file as it is.
    #[cold]
    pub(super) fn grow_and_repeat<T>(
        &self,
        mut outgrown: Outgrown,
        site: &mut dyn Site<T>,
    ) -> Result<T> {
        use WhenToGrow::{Early, Late, Never};
        let (mut when, mut growths) = (Early, 0);
        loop {
            // After a failure, only a write that would otherwise be refused tries again at once.
            let is_paused = when != Never && self.last_engine().has_just_failed_to_grow();
            let grown = if is_paused { Ok(false) } else { site.grow(&outgrown, when != Early) };
            match &grown {
                Err(error) if !is_waiting(error) => self.last_engine().note_failure_to_grow(error),
                _ => growths += usize::from(!is_paused),
            }
            when = match (grown, when) {
                (Ok(true), _) if growths < MOST_GROWTHS => Early,
                (_, Early) => Late,
                (Err(error), _) if when == Never || is_waiting(&error) => return Err(error),
                _ => Never,
            };
            match site.attempt(when) {
                Err(again) => outgrown = again,
                Ok(Err(refusal))
                    if when == Never && is_lack_of_room(&refusal) && growths < MOST_GROWTHS => {}
                Ok(result) => return result,
            }
        }
    }

    /// Grows the file with no lock held, so that other writers can go on.
    fn grow(&self, outgrown: &Outgrown, wait: bool) -> Result<bool> {
        let deadline = &mut self.deadline();
        loop {
            let engine = self.engine()?.share();
            if engine.identity != outgrown.file {
                return Ok(true);
            }
            match engine.try_lock_copier()? {
                Some(lock) => {
                    let shape = |engine: &Engine| outgrown.larger(engine);
                    return self.try_rewrite(&engine, lock, Purpose::Refit, &shape).map(|_| true);
                }
                None if wait => deadline.pause("the growth of the cache")?,
                None => return Ok(false),
            }
        }
    }

    /// Moves a guard's lock to a larger file or, with no write to make room for, a smaller one.
    pub(super) fn refit_under(
        &self,
        lock: &mut EntryLock<Current>,
        holding: &mut Holding,
        outgrown: Option<&Outgrown>,
    ) -> Result<()> {
        let shape =
            |engine: &Engine| outgrown.map_or_else(|| smaller(engine), |it| it.larger(engine));
        let new =
            self.replace_under_lock(&lock.last_writer(None)?, None, Purpose::Refit, &shape)?;
        if let Some(new) = new {
            (*holding, *lock) = (new.engine().holding(Hold::Exclusive), new);
            // While the new file is in use, and so needs no adopting.
            let _ = self.engine();
        }
        Ok(())
    }
}

/// A write that takes the lock for each attempt.
pub(super) struct Unguarded<'a, T> {
    pub cache: &'a Cache,
    pub writes: u64,
    pub change: &'a mut dyn FnMut(&mut Writer<'_>) -> Result<T>,
}

impl<T> Site<T> for Unguarded<'_, T> {
    fn attempt(&mut self, when: WhenToGrow) -> Attempt<T> {
        let Self { cache, writes, change } = self;
        match cache.engine().and_then(|engine| cache.lock_entries(engine, &mut cache.deadline())) {
            Ok(mut lock) => cache.attempt(&mut lock, when, *writes, change),
            Err(error) => Ok(Err(error)),
        }
    }

    fn grow(&mut self, outgrown: &Outgrown, wait: bool) -> Result<bool> {
        self.cache.grow(outgrown, wait)
    }
}

/// A write under a guard, whose lock moves to the new file with no other writer in between.
pub(super) struct Guarded<'a, T> {
    pub write: Unguarded<'a, T>,
    pub lock: &'a mut EntryLock<Current>,
    pub holding: &'a mut Holding,
}

impl<T> Site<T> for Guarded<'_, T> {
    fn attempt(&mut self, when: WhenToGrow) -> Attempt<T> {
        let Unguarded { cache, writes, change } = &mut self.write;
        cache.attempt(self.lock, when, *writes, change)
    }

    fn grow(&mut self, outgrown: &Outgrown, _: bool) -> Result<bool> {
        self.write.cache.refit_under(self.lock, self.holding, Some(outgrown)).map(|()| true)
    }
}

impl Outgrown {
    fn larger(&self, engine: &Engine) -> Result<Option<Superblock>> {
        let old = &engine.superblock;
        let Some(limits) = old.growth else { return Ok(None) };
        let content = engine.content()?;
        let up_to = |capacity| {
            let most = Size { capacity, ..limits.most };
            let size =
                size_for(&Growth { least_capacity: old.capacity, most }, content, self.demand);
            old.with(
                Size { max_entries: size.max_entries.max(old.max_entries), ..size },
                old.growth,
            )
        };
        // Even a sparse file must fit, or it could neither evict on a full disk nor go back.
        let wanted = up_to(limits.most.capacity)?;
        let space = engine.file.get().and_then(|file| file::space(&file));
        let space = space.context("examine the file system")?;
        let Some(Space { available, .. }) = space.filter(|it| it.available < wanted.file_len())
        else {
            return Ok(Some(wanted));
        };
        // A part of a step is better than none.
        let fitting = (available / 8 * 7).saturating_sub(wanted.ring_offset().0);
        let least = (old.capacity / 4 * 5).max(content.and(self.demand).least_capacity());
        match fitting >= least {
            true => up_to(fitting).map(Some),
            false => Err(io::Error::from_raw_os_error(ENOSPC))
                .needing(wanted.file_len(), "allocate a larger file"),
        }
    }
}

fn smaller(engine: &Engine) -> Result<Option<Superblock>> {
    let old = &engine.superblock;
    let new = match old.growth {
        Some(limits) => {
            old.with(size_for(&limits, engine.content()?, Content::default()), old.growth)?
        }
        None => *old,
    };
    Ok(if new.file_len() < old.file_len() { Some(new) } else { old.is_sparse().then_some(*old) })
}

fn is_waiting(error: &Error) -> bool {
    matches!(error.io_kind(), io::ErrorKind::TimedOut | io::ErrorKind::Deadlock)
}

fn is_lack_of_room(error: &Error) -> bool {
    use Limit::{Entry, TransactionBytes, TransactionEntries};
    matches!(
        error.kind(),
        ErrorKind::Full
            | ErrorKind::OutOfRange { limit: Entry | TransactionBytes | TransactionEntries, .. }
    )
}
