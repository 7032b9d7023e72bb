//! The lock of a layer that must be its cache's only user.

use std::path::Path;
use std::sync::{Mutex, PoisonError};

use super::beacon::{Beacon, Directory};
use crate::engine::Engine;
use crate::error::Result;
use crate::format::{Identity, LockByte};
use crate::sys::lock::ByteLock;

/// The beacon's subject, where a loader has its owner's word.
const BEACON: u64 = 2;

pub(crate) struct SoleUse {
    lock: Mutex<(Identity, ByteLock)>,
    /// It covers a replacement until the holder follows. It needs the right to read the directory.
    beacon: Option<Beacon>,
}

impl SoleUse {
    /// `None` if another has it. The caller must then see that this file is still current.
    pub fn try_acquire(engine: &Engine, path: Option<&Path>) -> Result<Option<Self>> {
        let Some(lock) = engine.locks().try_exclusive(LockByte::SOLE_USE)? else { return Ok(None) };
        let directory = Directory::if_readable(path)?;
        if directory.as_ref().is_some_and(|it| it.is_lit(BEACON)) {
            return Ok(None);
        }
        let beacon = directory.and_then(|directory| directory.light(BEACON).ok());
        Ok(Some(Self { lock: Mutex::new((engine.identity, lock)), beacon }))
    }

    /// Moves the lock to the cache's present file. False if another has taken that over.
    pub fn follow(&self, engine: &Engine) -> Result<bool> {
        let mut held = self.lock.lock().unwrap_or_else(PoisonError::into_inner);
        if held.0 != engine.identity {
            match engine.locks().try_exclusive(LockByte::SOLE_USE)? {
                Some(lock) => *held = (engine.identity, lock),
                // One that sees the beacon lets go again.
                None => return Ok(self.beacon.is_some()),
            }
        }
        Ok(true)
    }
}
