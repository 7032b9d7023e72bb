//! The lock of whoever is building the file's replacement, so that two do not do the work at once.

use super::wait::Hold;
use crate::engine::Engine;
use crate::error::{Context, Result};
use crate::format::LockByte;
use crate::sys::lock::LockFile;

pub(crate) struct CopierLock {
    _file: LockFile,
}

impl Engine {
    pub fn try_lock_copier(&self) -> Result<Option<CopierLock>> {
        // The copy could never be finished past this thread's guard.
        self.refuse_if_holding(&[Hold::Exclusive, Hold::Shared])?;
        let file = self.lock_file()?;
        let is_ours = file.try_exclusive(LockByte::COPIER).context("lock the file")?;
        Ok(is_ours.then_some(CopierLock { _file: file }))
    }
}
