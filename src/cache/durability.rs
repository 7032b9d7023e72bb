//! Syncing, on request and by itself.

use std::sync::{Arc, Weak};
use std::thread;
use std::time::Duration;

use super::{Cache, Shared};
use crate::autosync::Autosync;
use crate::engine::{Deadline, Lock, Writer};
use crate::error::Result;

impl Cache {
    /// Makes every write so far, by any process, survive a power cut.
    ///
    /// Once a sync has failed, every later one does too, until [`repair`](Self::repair) has
    /// written the entries to a new file.
    pub fn sync(&self) -> Result<()> {
        self.named(|| {
            self.engine()?.write_ahead()?;
            let lock = self.lock_word(&mut self.deadline(), |_| {})?;
            self.shared.sync(lock.bookkeeper()?)
        })
    }

    /// Syncs the index too. If nothing is written after it, the first open after a reboot, or of
    /// a copy, has nothing to rebuild. Call it before a planned shutdown.
    pub fn checkpoint(&self) -> Result<()> {
        self.named(|| self.engine()?.write_ahead())?;
        self.write(0, |writer| writer.checkpoint())
    }

    /// Runs `change`, then syncs if autosync says so.
    #[inline]
    pub(crate) fn synced_if_due<T>(
        &self,
        writer: Writer<'_>,
        writes: u64,
        change: impl FnOnce(Writer<'_>) -> Result<T>,
    ) -> Result<T> {
        let extent = || (writer.header.tail(), writer.header.head());
        let before = extent();
        let result = change(writer)?;
        if self.shared.options.autosync != Autosync::Off && extent() != before {
            self.autosync(writer, writes)?;
        }
        Ok(result)
    }

    #[inline(never)]
    fn autosync(&self, writer: Writer<'_>, new_writes: u64) -> Result<()> {
        match self.shared.options.autosync {
            Autosync::After { writes, interval }
                if self.shared.unsynced.add(new_writes) < writes && self.start_timer(interval) =>
            {
                Ok(())
            }
            _ => self.shared.sync(writer),
        }
    }

    /// False if no timer can be had, in which case the caller syncs at once.
    fn start_timer(&self, interval: Duration) -> bool {
        if !self.shared.unsynced.claim_timer() {
            return true;
        }
        let shared = Arc::downgrade(&self.shared);
        let builder = thread::Builder::new().name("ringcache-sync".into());
        let spawned = builder.spawn(move || run_timer(&shared, interval));
        spawned.inspect_err(|_| self.shared.unsynced.abandon_timer()).is_ok()
    }
}

/// Syncs every `interval` until there is nothing to sync or the handle is gone.
fn run_timer(shared: &Weak<Shared>, interval: Duration) {
    loop {
        thread::sleep(interval);
        let Some(shared) = shared.upgrade() else { return };
        if shared.unsynced.any() {
            // A timeout is tried again. A failed sync is kept in the file for the next caller.
            let _ = shared.sync_in_background();
        } else if shared.unsynced.release_timer() {
            return;
        }
    }
}

impl Shared {
    fn sync(&self, writer: Writer<'_>) -> Result<()> {
        self.unsynced.clear();
        writer.sync()
    }

    /// Follows no path: a replacement that this crate made is on disk already.
    fn sync_in_background(&self) -> Result<()> {
        let engine = self.engine.load_full();
        let written = engine.write_ahead();
        let lock = Lock::acquire(engine, &mut Deadline::after(self.options.timeout))?;
        self.sync(lock.bookkeeper()?).and(written)
    }
}

impl Drop for Shared {
    fn drop(&mut self) {
        if self.unsynced.any() {
            let _ = self.sync_in_background();
        }
    }
}
