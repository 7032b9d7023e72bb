use std::ffi::c_void;
use std::mem::MaybeUninit;

use crate::entry::Entry;
use crate::open::Cache;
use crate::pointer::{bytes, required, slot_for};
use crate::status::{Failure, Status, boundary};
use crate::write::PutMode;

/// Writes that take effect together or not at all. Staging them holds no lock.
pub struct Transaction(pub ringcache::Transaction);

/// Starts a transaction, which a commit or a cancel must end.
#[unsafe(no_mangle)]
pub extern "C" fn ringcache_begin(
    cache: Option<&Cache>,
    transaction: Option<&mut MaybeUninit<*mut Transaction>>,
) -> Status {
    boundary(|| {
        let slot = slot_for(transaction, "transaction")?;
        *slot = Box::into_raw(Box::new(Transaction(required(cache, "cache")?.0.transaction())));
        Ok(())
    })
}

/// Stages a copy of an entry. `mode` is RINGCACHE_PUT_REPLACE or RINGCACHE_PUT_APPEND.
/// An error leaves the transaction as it was.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn ringcache_transaction_put(
    transaction: Option<&mut Transaction>,
    entry: Option<&Entry>,
    mode: u32,
) -> Status {
    boundary(|| {
        let Transaction(transaction) = required(transaction, "transaction")?;
        // SAFETY: the header requires valid ranges.
        let (key, value) = unsafe { required(entry, "entry")?.parts() }?;
        match PutMode::from_number(mode)? {
            PutMode::RingcachePutReplace => Ok(transaction.put(key, value)?),
            PutMode::RingcachePutAppend => Ok(transaction.append(key, value)?),
            PutMode::RingcachePutIfAbsent => Err(Failure::invalid(
                "a transaction has no conditions; test under a guard, and commit through it",
            )),
        }
    })
}

/// Stages the removal of a key.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn ringcache_transaction_remove(
    transaction: Option<&mut Transaction>,
    key: *const c_void,
    key_len: usize,
) -> Status {
    boundary(|| {
        // SAFETY: the header requires a valid range.
        let key = unsafe { bytes(key, key_len, "key") }?;
        Ok(required(transaction, "transaction")?.0.remove(key)?)
    })
}

/// Applies the writes, in order and as one. It frees the transaction, whatever it returns.
#[unsafe(no_mangle)]
pub extern "C" fn ringcache_commit(transaction: Option<Box<Transaction>>) -> Status {
    boundary(|| Ok(required(transaction, "transaction")?.0.commit()?))
}

/// Frees the transaction without applying it.
#[unsafe(no_mangle)]
pub extern "C" fn ringcache_cancel(transaction: Option<Box<Transaction>>) -> Status {
    boundary(|| required(transaction, "transaction").map(drop))
}
