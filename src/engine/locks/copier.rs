//! The lock of whoever is building the file's replacement, so that two do not do the work at once.

use super::wait::Hold;
use crate::engine::Engine;
use crate::error::Result;
use crate::format::LockByte;
use crate::sys::lock::ByteLock;

pub(crate) struct CopierLock {
    _lock: ByteLock,
}

impl Engine {
    pub fn try_lock_copier(&self) -> Result<Option<CopierLock>> {
        // The copy could never be finished past this thread's guard.
        self.refuse_if_holding(&[Hold::Exclusive, Hold::Shared])?;
        Ok(self.try_exclusive(LockByte::COPIER)?.map(|lock| CopierLock { _lock: lock }))
    }
}
