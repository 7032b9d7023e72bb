//! Syncing, on request and by itself.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, Weak};
use std::thread;
use std::time::Duration;

use super::file::publish::sync_name;
use super::{Cache, Chore, Location, Shared};
use crate::engine::{Bookkeeper, Deadline, Engine, Lock, Writer};
use crate::error::Result;
use crate::format::Position;
use crate::types::Autosync;

/// A handle's unsynced writes, and whether a timer is watching them. It has no lock, so a fork
/// cannot catch it held.
#[derive(Debug, Default)]
pub(super) struct Unsynced {
    writes: AtomicU64,
    timer: Chore,
}

impl Unsynced {
    /// Adds writes, and returns the total.
    fn add(&self, writes: u64) -> u64 {
        self.writes.fetch_add(writes, SeqCst) + writes
    }

    fn any(&self) -> bool {
        self.writes.load(SeqCst) > 0
    }

    /// Call it under the writer lock, as [`Self::add`] is.
    fn clear(&self) {
        self.writes.store(0, SeqCst);
    }
}

impl Cache {
    /// Makes every write so far, by any process, survive a power cut.
    ///
    /// Once a sync has failed, every later one does too, until [`repair`](Self::repair) has
    /// written the entries to a new file.
    pub fn sync(&self) -> Result<()> {
        self.named(|| {
            self.engine()?.write_ahead()?;
            let lock = self.lock_word(&mut self.deadline())?;
            lock.engine().touch_if_written();
            self.sync_through(&lock.bookkeeper()?)
        })
    }

    /// Syncs the index too. If nothing is written after it, the first open after a reboot, or of
    /// a copy, has nothing to rebuild. Call it before a planned shutdown.
    pub fn checkpoint(&self) -> Result<()> {
        self.named(|| self.engine()?.write_ahead())?;
        self.write(0, |writer| {
            writer.touch_if_written();
            self.shared.sync_name(writer).and_then(|()| writer.checkpoint())
        })
    }

    /// Lets go of this handle, after the sync that [`Autosync`] owes for the writes of it and its
    /// clones. Dropping the last of them makes that sync too, but cannot tell of a failure.
    pub fn close(self) -> Result<()> {
        if self.shared.unsynced.any() { self.sync() } else { Ok(()) }
    }

    /// Syncs unless the log of `engine` is on disk up to `position` already.
    pub(crate) fn sync_until(&self, engine: &Engine, position: Position) -> Result<()> {
        if engine.is_durable_until(position) { Ok(()) } else { self.sync() }
    }

    pub(crate) fn sync_through(&self, books: &Bookkeeper<'_>) -> Result<()> {
        self.shared.sync(books)
    }

    /// Runs `change`, then syncs if autosync says so.
    #[inline]
    pub(crate) fn synced_if_due<T>(
        &self,
        writer: &mut Writer<'_>,
        writes: u64,
        change: impl FnOnce(&mut Writer<'_>) -> Result<T>,
    ) -> Result<T> {
        let before = writer.ends();
        let result = change(writer)?;
        if self.autosync != Autosync::Off && writer.ends() != before {
            self.count_or_sync(writer, writes)?;
        }
        Ok(result)
    }

    /// Follows writes under any [`Autosync`] but `Off`.
    #[inline(never)]
    pub(super) fn count_or_sync(&self, books: &Bookkeeper<'_>, new_writes: u64) -> Result<()> {
        match self.autosync {
            Autosync::After { writes, interval }
                if self.shared.unsynced.add(new_writes) < writes && self.start_timer(interval) =>
            {
                Ok(())
            }
            _ => self.shared.sync(books),
        }
    }

    /// False if no timer can be had, in which case the caller syncs at once.
    fn start_timer(&self, interval: Duration) -> bool {
        self.shared.unsynced.timer.start("ringcache-sync", || {
            let shared = Arc::downgrade(&self.shared);
            move || run_timer(&shared, interval)
        })
    }
}

/// Syncs every `interval` until there is nothing to sync or the handle is gone.
fn run_timer(shared: &Weak<Shared>, interval: Duration) {
    loop {
        thread::sleep(interval);
        let Some(shared) = shared.upgrade() else { return };
        if shared.unsynced.timer.finish_unless(|| shared.unsynced.any()) {
            return;
        }
        // A timeout is tried again. A failed sync is kept in the file for the next caller.
        let _ = shared.sync_in_background();
    }
}

impl Shared {
    fn sync(&self, books: &Bookkeeper<'_>) -> Result<()> {
        self.sync_name(books).and_then(|()| books.sync())?;
        // Only now, so that a `close` neither returns ahead of this sync nor misses its failure.
        self.unsynced.clear();
        Ok(())
    }

    fn sync_name(&self, books: &Bookkeeper<'_>) -> Result<()> {
        match &self.location {
            Location::Named { absolute, .. } => sync_name(books, absolute),
            Location::Unnamed(_) => Ok(()),
        }
    }

    /// Follows no path: a replacement that this crate made is on disk already.
    fn sync_in_background(&self) -> Result<()> {
        let engine = self.engine.load_full();
        engine.locks().doubt_owner();
        let written = engine.write_ahead();
        let lock = Lock::acquire(engine, &mut Deadline::after(self.options.timeouts.for_locks))?;
        self.sync(&lock.bookkeeper()?).and(written)
    }
}

impl Drop for Shared {
    fn drop(&mut self) {
        if self.unsynced.any() {
            let _ = self.sync_in_background();
        }
    }
}
