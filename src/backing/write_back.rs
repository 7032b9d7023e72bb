//! Dirty entries, and getting them to the store.
//!
//! A batch is read, synced in the cache, written to the store, synced there, and only then marked
//! clean, all under the file's store lock. So the store sees each key's values in order whichever
//! process writes them, and is never ahead of what a power cut leaves of the cache. A kill anywhere
//! only means that the batch is written again.

use std::sync::Arc;
use std::time::Duration;
use std::{io, slice, thread};

use super::progress::{FIRST_RETRY_MILLIS, Refusals};
use super::{Change, Layer, Mode, Status};
use crate::engine::{Cursor, Deadline, DirtyVictim, Draft, Engine, Parts, StoreAccess, StoreLock};
use crate::error::{Error, ErrorKind, Result};
use crate::format::{Header, Position, Record};

/// A batch takes no further entry once it holds this many bytes.
const BATCH_BYTES: usize = 8 << 20;

/// A walk over the dirty entries, oldest first, that goes on from batch to batch. An entry that
/// the store refused waits for the next pass, and so does not hold up those behind it.
#[derive(Default)]
struct Pass {
    walk: Option<(Arc<Engine>, Cursor)>,
    /// The head when the walk began, and whether it has found anything to write.
    start: Position,
    handled: bool,
}

struct Unwritten {
    record: Record,
    key: Vec<u8>,
    value: Vec<u8>,
}

impl Unwritten {
    fn read(engine: &Engine, record: &Record) -> Option<Self> {
        let (key, mut value) = (engine.key_of(record), Vec::new());
        engine.read_value(record, &mut value).then_some(Self { record: *record, key, value })
    }

    fn change(&self) -> Change<'_> {
        Change::new(
            &self.key,
            (self.record.header.expiry() != Header::TOMBSTONE).then_some(&self.value),
        )
    }
}

impl Layer {
    /// Stores a change as dirty. A dirty victim is written back first if the store will have it,
    /// and kept if not. Only when dirty entries leave no room does the put wait for the store.
    pub(super) fn write_dirty(&self, change: Change<'_>) -> Result<()> {
        let expiry = change.value().map_or(Header::TOMBSTONE, |_| self.expiry().to_nanos());
        let value = Parts::of(change.value().unwrap_or_default());
        let draft = Draft::put(change.key(), value, expiry, 0)?.dirty(true);
        let (mut pass, mut deadline) = (Pass::default(), self.cache.deadline());
        let mut yields = !self.options.evict_clean_first;
        loop {
            yields &= !self.progress.is_backing_off();
            let dirty_victim = if yields { DirtyVictim::Refuses } else { DirtyVictim::IsKept };
            let written = self.cache.write_key(draft.key, |writer, hash| {
                writer.commit_one_with(&draft, hash, dirty_victim).map_err(|error| {
                    // In a ring of a few hundred bytes, there may be nothing to wait for.
                    let is_full = matches!(error.kind(), ErrorKind::FullOfDirty);
                    if is_full && writer.tally().dirty_entries == 0 {
                        return Error::too_small("the ring is too small for this dirty entry");
                    }
                    error
                })
            });
            match written {
                Err(error) if matches!(error.kind(), ErrorKind::FullOfDirty) => {}
                result => return result,
            }
            let in_time = deadline.check("the backing store");
            if yields {
                yields =
                    in_time.is_ok() && self.write_batch(&mut pass, &mut deadline).unwrap_or(false);
            } else {
                in_time.map_err(|late| self.progress.explain(late))?;
                self.write_batch_patiently(&mut pass, &mut deadline)?;
            }
        }
    }

    pub(super) fn write_back(&self) -> Result<()> {
        self.cache.named(|| {
            let (mut pass, start) = (Pass::default(), self.cache.engine()?.head());
            let mut refusals = Refusals::new(self.patience);
            while self.with_batch(&mut pass, &mut self.cache.deadline(), |engine, batch| {
                self.write_around_refusals(engine, batch, &mut refusals)
            })? {}
            refusals.into_result().and_then(|()| self.require_no_lost_write(start))
        })
    }

    /// Halves a batch that the store refuses, until all the keys that it takes have been written.
    fn write_around_refusals(
        &self,
        engine: &Engine,
        batch: &mut [Unwritten],
        refusals: &mut Refusals,
    ) -> Result<()> {
        if refusals.note(self.write_and_clean(engine, batch))? && batch.len() > 1 {
            let (first, second) = batch.split_at_mut(batch.len() / 2);
            self.write_around_refusals(engine, first, refusals)?;
            self.write_around_refusals(engine, second, refusals)?;
        }
        Ok(())
    }

    /// Writes one key back, if it is dirty, whatever the store makes of others.
    pub(super) fn write_back_key(&self, key: &[u8]) -> Result<()> {
        let (_store, engine) =
            self.cache.lock_store(StoreAccess::Exclusive, &mut self.cache.deadline())?;
        let Some((record, value)) = self.cache.read(|it| it.dirty_record(key))? else {
            return Ok(());
        };
        self.write_and_clean(&engine, &mut [Unwritten { record, key: key.to_vec(), value }])
    }

    pub(super) fn drain(&self) -> Result<()> {
        let (mut pass, mut deadline) = (Pass::default(), self.cache.deadline());
        while self.cache.stats()?.dirty_entries() > 0 {
            if self.cache.named(|| self.write_batch_patiently(&mut pass, &mut deadline))? {
                deadline = self.cache.deadline();
            }
        }
        self.cache.sync()?;
        self.require_no_lost_write(Position::default())
    }

    fn require_no_lost_write(&self, written_until: Position) -> Result<()> {
        self.cache.write(0, |writer| writer.require_no_lost_write(written_until))
    }

    pub(super) fn status(&self) -> Result<Status> {
        let stats = self.cache.stats()?;
        Ok(Status {
            capacity: stats.capacity(),
            available_bytes: stats.capacity().saturating_sub(stats.live_bytes()),
            dirty_bytes: stats.dirty_bytes(),
            dirty_entries: stats.dirty_entries(),
            in_flight_entries: self.cache.read(|engine| StoreLock::in_flight(engine))?,
            last_error: self.progress.last_message(),
        })
    }

    pub(super) fn start_background_if_due(self: &Arc<Self>) {
        if self.options.mode == Mode::WriteBack
            && self.is_dirtier_than(self.options.high_percent, true)
        {
            // Without a thread, writers do the work themselves when they run out of room.
            self.progress.background.start("ringcache-store", || {
                let layer = Arc::clone(self);
                move || layer.run_in_background()
            });
        }
    }

    fn run_in_background(&self) {
        let (mut pass, progress) = (Pass::default(), &self.progress);
        let has_work =
            || !progress.is_closed() && self.is_dirtier_than(self.options.low_percent, false);
        while !progress.background.finish_unless(has_work) {
            if progress.is_backing_off()
                || !self.write_batch(&mut pass, &mut self.cache.deadline()).unwrap_or(false)
            {
                thread::sleep(Duration::from_millis(FIRST_RETRY_MILLIS));
            }
        }
    }

    /// By bytes or by entries, whichever is the larger share.
    fn is_dirtier_than(&self, percent: u64, or_equal: bool) -> bool {
        let engine = self.cache.last_engine();
        let (tally, layout) = (engine.tally(), &engine.last_mapped().layout);
        let exceeds = |dirty: u64, total: u64| {
            let (share, mark) = (dirty * 100, total * percent);
            dirty > 0 && (share > mark || (or_equal && share == mark))
        };
        engine.is_writable()
            && (exceeds(tally.dirty_bytes, layout.capacity)
                || exceeds(tally.dirty_entries, layout.max_entries()))
    }

    /// Writes one batch, or waits a moment if the store is failing. Says whether one was written.
    fn write_batch_patiently(&self, pass: &mut Pass, deadline: &mut Deadline) -> Result<bool> {
        let written = !self.progress.is_backing_off()
            && match self.write_batch(pass, deadline) {
                Err(error) if matches!(error.kind(), ErrorKind::Store(_)) => false,
                result => result?,
            };
        if !written {
            deadline.pause("the backing store").map_err(|late| self.progress.explain(late))?;
        }
        Ok(written)
    }

    /// Writes the pass's next batch. False at the end of the pass, which then starts again.
    fn write_batch(&self, pass: &mut Pass, deadline: &mut Deadline) -> Result<bool> {
        self.with_batch(pass, deadline, |engine, batch| self.write_and_clean(engine, batch))
    }

    fn with_batch(
        &self,
        pass: &mut Pass,
        deadline: &mut Deadline,
        write: impl FnOnce(&Engine, &mut [Unwritten]) -> Result<()>,
    ) -> Result<bool> {
        let (_store, engine) = self.cache.lock_store(StoreAccess::Exclusive, deadline)?;
        if pass.walk.as_ref().is_none_or(|(walked, _)| walked.identity != engine.identity) {
            // Finishes a dead writer's put, which may be dirty.
            self.cache.replay()?;
            let start = engine.indexed_until();
            let walk = Some((engine.apart(), Cursor::for_write_back(&engine)));
            *pass = Pass { walk, start, handled: false };
        }
        let batch = pass.walk.as_mut().map(|(engine, cursor)| self.next_batch(engine, cursor));
        let mut batch = batch.transpose()?.unwrap_or_default();
        if batch.is_empty() {
            // If a whole pass found nothing, whatever is dirty may be unreadable.
            let Pass { start, handled, .. } = std::mem::take(pass);
            if !handled && engine.tally().dirty_entries > 0 {
                self.require_no_lost_write(start)?;
            }
            return Ok(false);
        }
        pass.handled = true;
        write(&engine, &mut batch).map(|()| true)
    }

    /// The caller holds the store lock of `engine`.
    fn write_and_clean(&self, engine: &Engine, batch: &mut [Unwritten]) -> Result<()> {
        let newest = batch.iter().map(|it| it.record.end()).max().unwrap_or_default();
        self.cache.sync_until(engine, newest).inspect_err(|error| {
            self.progress.record(batch.len(), &Err(io::Error::other(error.to_string())));
        })?;
        batch.sort_unstable_by(|a, b| a.key.cmp(&b.key));
        let changes = Vec::from_iter(batch.iter().map(Unwritten::change));
        let outcome = StoreLock::with_in_flight(engine, batch.len() as u64, || self.send(&changes));
        self.progress.record(batch.len(), &outcome);
        outcome.map_err(ErrorKind::Store)?;
        self.cache.write(1, |writer| {
            // A stranger may have put another cache at the path.
            if writer.superblock.seed != engine.superblock.seed {
                return Ok(());
            }
            batch.iter().try_for_each(|it| writer.mark_clean(&it.key, &it.record))
        })
    }

    fn next_batch(&self, engine: &mut Arc<Engine>, cursor: &mut Cursor) -> Result<Vec<Unwritten>> {
        let limit = self.options.max_in_flight.min(self.progress.batch_limit());
        let (mut batch, mut bytes) = (Vec::new(), 0);
        while batch.len() < limit.min(engine.tally().dirty_entries as usize) && bytes < BATCH_BYTES
        {
            let next = cursor.next(engine, |engine, found| {
                if found.is_dirty() {
                    Unwritten::read(engine, &found.record).map(Some)
                } else {
                    Some(None)
                }
            });
            let Some(next) = next? else { break };
            bytes += next.as_ref().map_or(0, |it| it.key.len() + it.value.len());
            batch.extend(next);
        }
        Ok(batch)
    }

    fn send(&self, changes: &[Change<'_>]) -> io::Result<()> {
        let durably = |changes| self.store.write_batch(changes).and_then(|()| self.store.sync());
        if self.options.sync_each_write {
            return changes.iter().map(slice::from_ref).try_for_each(durably);
        }
        durably(changes)
    }
}
