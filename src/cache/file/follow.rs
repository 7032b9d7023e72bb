//! Finding the engine to use: the path may have come to lead to another file.
//!
//! There is one rule. If the file has been left, the handle opens the path, and if that fails the
//! error is [`ErrorKind::Replaced`]. This crate's own replacements say so in the header, which every
//! call reads. A stranger's are found by a look at the path, at most once a second.

use std::io;
use std::ops::Deref;
use std::path::Path;
use std::sync::Arc;

use arc_swap::Guard;

use super::location::PathState;
use crate::cache::Cache;
use crate::engine::{Engine, Lock};
use crate::error::{Context, Error, ErrorKind, Result};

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
        if engine.is_fresh() { Ok(engine) } else { self.follow(engine) }
    }

    /// Runs a read, which may be run again.
    #[inline(always)]
    pub(crate) fn read<T>(&self, mut read: impl FnMut(&Current) -> Result<T>) -> Result<T> {
        let engine = self.last_engine();
        if !engine.is_private() && engine.is_fresh() {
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
            if engine.is_mapped() && !engine.is_outdated_view() {
                return result;
            }
            deadline.allow_retry()?;
        }
    }

    /// An engine whose head and tail can be believed. It takes the lock only to mend them.
    pub(super) fn plausible(&self) -> Result<Current> {
        let engine = self.engine()?;
        if (0..64).any(|_| engine.latest().is_ok_and(Engine::is_plausible)) {
            return Ok(engine);
        }
        if engine.is_writable() {
            drop(self.lock_word(&mut self.deadline())?);
        } else {
            self.switch(&engine, engine.recovered_in_private()?);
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
            if engine.locks().is_writer_at_work()? {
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

    /// Looks at the path, and gives the engine of the file that is there, as that is now laid out.
    #[cold]
    pub(super) fn follow(&self, mut engine: Current) -> Result<Current> {
        let mut deadline = self.deadline();
        loop {
            let look = engine.begin_look();
            let path_state = self.shared.location.look_for(&engine)?;
            if matches!(path_state, PathState::Same) {
                engine.note_still_at_path(&look);
            }
            let next = match self.successor(&engine, path_state)? {
                Some(next) => Some(next),
                None => self.newer_view(&engine)?,
            };
            let Some(next) = next else {
                if !engine.is_mapped() {
                    let latest = engine.0.remapped()?;
                    self.shared.engine.compare_and_swap(&*engine.0, Arc::clone(&latest));
                    engine = Current::of(latest);
                }
                engine.end_look(&look);
                return Ok(engine);
            };
            self.switch(&engine, next);
            deadline.allow_retry()?;
            engine = self.last_engine();
        }
    }

    fn switch(&self, old: &Current, new: Engine) {
        old.give_way_to(&new);
        self.shared.engine.compare_and_swap(&*old.0, Arc::new(new));
    }

    /// The engine of the file that has taken this one's place, if it has been left.
    fn successor(&self, engine: &Engine, path_state: PathState<'_>) -> Result<Option<Engine>> {
        let path = match path_state {
            PathState::Same => return Ok(None),
            PathState::Unknown { is_left: false, .. } => return Ok(None),
            PathState::Unknown { cure, .. } => return Err(Error::replaced(cure)),
            PathState::Changed(path) => path,
        };
        match self.open_or_recreate(engine, path) {
            Ok(next) => Ok(Some(next)),
            // There is no file and none can be made, so nobody is using another.
            Err(_) if !path.exists() && !engine.has_been_left() => Ok(None),
            Err(error) if matches!(error.kind(), ErrorKind::Timeout { .. }) => Err(error),
            Err(error) => Err(Error::replaced(format_args!(
                "{}; put that right, and the next call follows",
                error.kind()
            ))),
        }
    }

    /// Opens the file at `path`, or makes one like the old.
    fn open_or_recreate(&self, old: &Engine, path: &Path) -> Result<Engine> {
        let options = &self.shared.options;
        match options.open_descriptor(path) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => {
                options.shaped_like(old.latest().unwrap_or(old)).open_or_create_engine(path)
            }
            file => options.open_engine_in(file.context("open the file that is there now")?),
        }
    }

    /// Another engine of the same file, if this one's mappings no longer show that file.
    fn newer_view(&self, engine: &Engine) -> Result<Option<Engine>> {
        let file = if engine.was_copied_up() {
            Arc::new(engine.file.reopen().context("open the file in the overlay's upper layer")?)
        } else if engine.is_outdated_view() {
            Arc::clone(&engine.file)
        } else {
            return Ok(None);
        };
        self.shared.options.open_engine_in(file).map(Some)
    }
}
