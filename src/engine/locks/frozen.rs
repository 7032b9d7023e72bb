//! Lending records in place, which is sound only while writers are held off.

use std::ops::Deref;
use std::sync::Arc;

use super::wait::{Deadline, Hold, HoldNote};
use super::word::{Lock, require_same_process};
use crate::engine::log::ring::value_offset;
use crate::engine::{Bookkeeper, Engine};
use crate::error::{ErrorKind, Result};
use crate::format::{LockByte, Record, value_sum};
use crate::sys::fork;
use crate::sys::lock::ByteLock;

/// An engine whose live records nobody overwrites for `'a`.
#[derive(Clone, Copy)]
pub(crate) struct Frozen<'a>(&'a Engine);

impl Bookkeeper<'_> {
    #[inline]
    pub fn frozen(&self) -> Frozen<'_> {
        Frozen(self)
    }
}

impl<E: Deref<Target = Engine>> Lock<E> {
    pub fn frozen(&self) -> Result<Frozen<'_>> {
        self.bookkeeper().map(|books| Frozen(books.engine()))
    }
}

impl<'a> Frozen<'a> {
    pub fn engine(self) -> &'a Engine {
        self.0
    }

    /// The key and value of a live record, in place, if the value's checksum holds.
    #[inline]
    pub fn borrow(self, record: &Record) -> Option<(&'a [u8], &'a [u8])> {
        let (window, key_len) = (self.0.ring.whole(record), record.key_len());
        let (start, len) = (value_offset(record) - key_len, key_len + record.value_len());
        // SAFETY: a `Frozen` borrows a held lock, which keeps every other writer out of the ring
        // for `'a`. To write there itself, the holder would have to borrow the lock mutably.
        let (key, value) = unsafe { window.borrow(start, len) }.split_at(key_len);
        (value_sum(value) == record.header.value_sum()).then_some((key, value))
    }
}

/// An fcntl read lock that holds writers off.
pub(crate) struct SharedLock {
    _lock: ByteLock,
    _holding: HoldNote,
    engine: Arc<Engine>,
    fork_generation: u32,
}

impl SharedLock {
    pub fn acquire(engine: Arc<Engine>, deadline: &mut Deadline) -> Result<Self> {
        // Passing through the writer lock queues new guards behind a waiting writer. A thread that
        // has a guard already can neither queue, as that writer waits for it, nor jump the queue.
        let locks = engine.locks();
        let passing = if !locks.this_thread_holds(Hold::Shared) {
            Some(Lock::acquire_as(&*engine, true, deadline)?)
        } else if !engine.header.lock().state().is_passing() && locks.is_writer_at_work()? {
            return Err(ErrorKind::Deadlock.into());
        } else {
            None
        };
        let holder = "another program's lock on the file";
        let lock = deadline.wait_for(holder, || locks.try_shared(LockByte::SHARED))?;
        engine.header.lock().note_shared_guard();
        drop(passing);
        let engine = if engine.is_mapped() { engine } else { engine.remapped()? };
        let holding = HoldNote::new(&engine, Hold::Shared);
        Ok(Self { _lock: lock, _holding: holding, engine, fork_generation: fork::generation() })
    }

    pub fn frozen(&self) -> Result<Frozen<'_>> {
        require_same_process(self.fork_generation).map(|()| Frozen(&self.engine))
    }
}
