//! The lock of whoever is building the file's replacement, so that two do not do the work at once.

use super::wait::Hold;
use crate::engine::Engine;
use crate::error::Result;
use crate::format::LockByte;
use crate::sys::lock::ByteLock;

pub(crate) struct CopierLock {
    _lock: ByteLock,
}

impl CopierLock {
    pub fn try_acquire(engine: &Engine) -> Result<Option<Self>> {
        // The copy could never be finished past this thread's guard.
        engine.locks().refuse_if_holding(&[Hold::Exclusive, Hold::Shared])?;
        Ok(engine.locks().try_exclusive(LockByte::COPIER)?.map(|lock| Self { _lock: lock }))
    }
}
