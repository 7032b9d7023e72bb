//! Dirty entries, and getting them to the store.
//!
//! A batch is read, written to the store, synced, and only then marked clean, all under the
//! file's store lock. So the store sees each key's values in order whichever process writes them,
//! and a kill anywhere only means that the batch is written again.

use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64};
use std::time::Duration;
use std::{io, slice, thread};

use arc_swap::ArcSwapOption;

use super::{Change, Layer, Mode};
use crate::cache::Chore;
use crate::engine::{Cursor, Deadline, Draft, Engine, Parts, StoreAccess};
use crate::error::{Error, ErrorKind, Result};
use crate::format::{Header, Position, Record, Word};
use crate::sys::clock;
use crate::types::figures;

/// A batch takes no further entry once it holds this many bytes.
const BATCH_BYTES: usize = 8 << 20;
const FIRST_RETRY_MILLIS: u64 = 2;
const LONGEST_RETRY_MILLIS: u64 = 2000;
/// Doubling this often takes the first retry past the longest, and any batch down to one entry.
const MAX_SETBACKS: u32 = 16;

figures! {
    /// The state of write-back, from [`Backed::status`](super::Backed::status). The amounts are
    /// those of the file, for all processes.
    #[derive(Clone, Debug, PartialEq, Eq)]
    Status {
        /// The cache's capacity.
        capacity: u64,
        /// The capacity that no entry, clean or dirty, takes.
        available_bytes: u64,
        /// The capacity that dirty entries take.
        dirty_bytes: u64,
        /// The entries and removals that the store does not have yet.
        dirty_entries: u64,
        /// Those of them that are being written back now.
        in_flight_entries: u64,
    }
    {
        last_error: Option<String>,
    }
}

impl Status {
    /// Why this handle's latest write-back failed, or `None` if it succeeded.
    pub fn last_error(&self) -> Option<&str> {
        self.last_error.as_deref()
    }
}

/// How write-back is going for one handle. It has no lock, so a fork cannot catch it held.
#[derive(Default)]
pub(super) struct Progress {
    background: Chore,
    closed: AtomicBool,
    /// Rises with each failure and falls with each success. It halves the batch each time, so that
    /// a store which fails now and then, or on one key, still gets the rest.
    setbacks: AtomicU32,
    failures_in_a_row: AtomicU32,
    retry_at_millis: AtomicU64,
    last_error: ArcSwapOption<(io::ErrorKind, String)>,
}

impl Progress {
    pub fn close(&self) {
        self.closed.store(true, SeqCst);
    }

    fn record(&self, outcome: &io::Result<()>) {
        let (setbacks, failures) =
            (self.setbacks.load(Relaxed), self.failures_in_a_row.load(Relaxed));
        let (setbacks, failures, pause) = match outcome {
            Ok(()) => (setbacks.saturating_sub(1), 0, 0),
            Err(_) => (
                setbacks + 1,
                failures + 1,
                (FIRST_RETRY_MILLIS << failures).min(LONGEST_RETRY_MILLIS),
            ),
        };
        self.setbacks.store(setbacks.min(MAX_SETBACKS), Relaxed);
        self.failures_in_a_row.store(failures.min(MAX_SETBACKS), Relaxed);
        self.retry_at_millis.store(clock::coarse_millis() + pause, Relaxed);
        let error = outcome.as_ref().err();
        self.last_error.store(error.map(|error| Arc::new((error.kind(), error.to_string()))));
    }

    fn is_backing_off(&self) -> bool {
        clock::coarse_millis() < self.retry_at_millis.load(Relaxed)
    }

    fn last_error(&self) -> Option<Error> {
        let (kind, message) = &*self.last_error.load_full()?;
        Some(ErrorKind::Store(io::Error::new(*kind, message.clone())).into())
    }
}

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
        let (key, mut value) = (engine.ring.key(record), Vec::new());
        engine.ring.read_value(record, &mut value).then_some(Self { record: *record, key, value })
    }

    fn change(&self) -> Change<'_> {
        Change::new(
            &self.key,
            (self.record.header.expiry() != Header::TOMBSTONE).then_some(&self.value),
        )
    }
}

impl Layer {
    /// Stores a change as dirty, first writing others back if that is the only way to make room.
    pub(super) fn write_dirty(&self, change: Change<'_>) -> Result<()> {
        let expiry = change.value().map_or(Header::TOMBSTONE, |_| self.expiry().to_nanos());
        let value = Parts::of(change.value().unwrap_or_default());
        let draft = Draft::put(change.key(), value, expiry, 0)?.dirty(true);
        let (mut pass, mut deadline) = (Pass::default(), self.cache.deadline());
        loop {
            let written = self.cache.write_key(draft.key, |writer, hash| {
                match self.options.evict_clean_first {
                    true => writer.commit_one(&draft, hash),
                    false => writer.commit_yielding(&draft, hash),
                }
            });
            match written {
                Err(error) if matches!(error.kind(), ErrorKind::FullOfDirty) => {
                    deadline
                        .check("the backing store")
                        .map_err(|late| self.progress.last_error().unwrap_or(late))?;
                    self.write_batch_patiently(&mut pass, &mut deadline)?;
                }
                result => return result,
            }
        }
    }

    pub(super) fn write_back(&self) -> Result<()> {
        self.cache.named(|| {
            let (mut pass, start) = (Pass::default(), self.cache.engine()?.header.head());
            while self.write_batch(&mut pass, &mut self.cache.deadline())? {}
            self.cache.engine()?.require_no_lost_write(start)
        })
    }

    pub(super) fn drain(&self) -> Result<()> {
        let (mut pass, mut deadline) = (Pass::default(), self.cache.deadline());
        while self.cache.stats()?.dirty_entries() > 0 {
            if self.cache.named(|| self.write_batch_patiently(&mut pass, &mut deadline))? {
                deadline = self.cache.deadline();
            }
        }
        self.cache.sync()?;
        self.cache.read(|engine| engine.require_no_lost_write(Position::default()))
    }

    pub(super) fn status(&self) -> Result<Status> {
        let stats = self.cache.stats()?;
        Ok(Status {
            capacity: stats.capacity(),
            available_bytes: stats.capacity().saturating_sub(stats.live_bytes()),
            dirty_bytes: stats.dirty_bytes(),
            dirty_entries: stats.dirty_entries(),
            in_flight_entries: self.cache.read(|engine| engine.in_flight())?,
            last_error: self.progress.last_error.load_full().map(|error| error.1.clone()),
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
        let has_work = || {
            !progress.closed.load(SeqCst) && self.is_dirtier_than(self.options.low_percent, false)
        };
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
        let (tally, layout) = (engine.header.tally(), &engine.superblock);
        let exceeds = |dirty: u64, total: u64| {
            dirty > 0 && dirty * 100 + u64::from(or_equal) > total * percent
        };
        engine.is_writable()
            && (exceeds(tally.dirty_bytes, layout.capacity)
                || exceeds(tally.dirty_entries, layout.max_entries))
    }

    /// Writes one batch, or waits a moment if the store is failing. Says whether one was written.
    fn write_batch_patiently(&self, pass: &mut Pass, deadline: &mut Deadline) -> Result<bool> {
        let written = !self.progress.is_backing_off()
            && match self.write_batch(pass, deadline) {
                Err(error) if matches!(error.kind(), ErrorKind::Store(_)) => false,
                result => result?,
            };
        if !written {
            deadline
                .pause("the backing store")
                .map_err(|late| self.progress.last_error().unwrap_or(late))?;
        }
        Ok(written)
    }

    /// Writes the pass's next batch. False at the end of the pass, which then starts again.
    fn write_batch(&self, pass: &mut Pass, deadline: &mut Deadline) -> Result<bool> {
        let (_store, engine) = self.cache.lock_store(StoreAccess::Exclusive, deadline)?;
        if pass.walk.as_ref().is_none_or(|(walked, _)| !Arc::ptr_eq(walked, &engine)) {
            // Finishes a dead writer's put, which may be dirty.
            self.cache.replay()?;
            let start = engine.header.indexed();
            let walk = Some((engine.clone(), Cursor::for_write_back(&engine)?));
            *pass = Pass { walk, start, handled: false };
        }
        let mut batch =
            pass.walk.as_mut().map_or(Vec::new(), |(_, cursor)| self.next_batch(&engine, cursor));
        if batch.is_empty() {
            // If a whole pass found nothing, whatever is dirty may be unreadable.
            let Pass { start, handled, .. } = std::mem::take(pass);
            if !handled && engine.header.dirty_entries() > 0 {
                engine.require_no_lost_write(start)?;
            }
            return Ok(false);
        }
        pass.handled = true;
        batch.sort_unstable_by(|a, b| a.key.cmp(&b.key));

        engine.header.set(Word::IN_FLIGHT, batch.len() as u64);
        let outcome = self.send(&Vec::from_iter(batch.iter().map(Unwritten::change)));
        engine.header.set(Word::IN_FLIGHT, 0);
        self.progress.record(&outcome);
        outcome.map_err(ErrorKind::Store)?;
        self.cache.write(1, |writer| {
            // A stranger may have put another file at the path meanwhile.
            let mut batch = batch.iter().filter(|_| writer.identity == engine.identity);
            batch.try_for_each(|it| writer.mark_clean(&it.key, &it.record))
        })?;
        Ok(true)
    }

    fn next_batch(&self, engine: &Engine, cursor: &mut Cursor) -> Vec<Unwritten> {
        let limit = (self.options.max_in_flight >> self.progress.setbacks.load(Relaxed)).max(1);
        let (mut batch, mut bytes) = (Vec::new(), 0);
        while batch.len() < limit.min(engine.header.dirty_entries() as usize) && bytes < BATCH_BYTES
        {
            let next = cursor.next(engine, |found| match found.is_dirty() {
                true => Unwritten::read(engine, &found.record).map(Some),
                false => Some(None),
            });
            let Some(next) = next else { break };
            bytes += next.as_ref().map_or(0, |it| it.key.len() + it.value.len());
            batch.extend(next);
        }
        batch
    }

    fn send(&self, changes: &[Change<'_>]) -> io::Result<()> {
        let durably = |changes| self.store.write_batch(changes).and_then(|()| self.store.sync());
        match self.options.sync_each_write {
            true => changes.iter().map(slice::from_ref).try_for_each(durably),
            false => durably(changes),
        }
    }
}
