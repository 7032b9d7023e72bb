//! Entries that keep the order in which their keys were first stored, for `_records.py`.
//!
//! Such an entry's stamp is the cache's position at that time. One with no stamp is in no order.

use std::io::Read;

use pyo3::prelude::*;
use pyo3::types::PyBytes;
use ringcache::{Cache, Expiry, Value};

use super::NativeFile;
use crate::error::exception;
use crate::item::Item;
use crate::seconds::{Seconds, expiry};
use crate::staged::Staged;
use crate::{Object, stream, walk};

#[pymethods]
impl NativeFile {
    /// Stores bytes, or all that a `read` function gives, and returns whether it did.
    ///
    /// If the key has a value, `replaces` must be true, and `keeps_expiry` overrides `expire`.
    #[pyo3(signature = (key, source, expire, replaces, keeps_expiry, /))]
    fn _place(
        this: &Bound<'_, Self>,
        key: &[u8],
        source: &Object<'_>,
        expire: Option<Seconds>,
        replaces: bool,
        keeps_expiry: bool,
    ) -> PyResult<bool> {
        let (py, handle, spooled) = (this.py(), Self::handle(this)?, &mut None);
        let bytes = match source.cast::<PyBytes>() {
            Ok(bytes) => bytes.as_bytes(),
            Err(_) => (*spooled.insert(stream::spool(&handle, source)?)).as_ref(),
        };
        // Gives the stamp, if the key has one to keep, and the expiry.
        let decide = |old: Option<(u64, Expiry)>| match old {
            None => Some((None, expiry(expire))),
            Some((stamp, old)) if keeps_expiry => replaces.then_some((Some(stamp), old)),
            Some((stamp, _)) => replaces.then_some((Some(stamp), expiry(expire))),
        };
        let stored = |cache: &Cache| {
            cache.metadata(key).map(|old| old.map(|old| (old.stamp(), old.expiry().into())))
        };
        let staged = handle.in_transaction(py, |open| {
            // The commit would refuse it too, but with the rest of the block.
            handle.check_len(key.len() + bytes.len())?;
            let old = match open.staged.get(key) {
                Some(staged) => staged.map(|item| (item.stamp, item.expiry)),
                None => stored(&handle.hurried).map_err(exception)?,
            };
            let Some((stamp, expiry)) = decide(old) else { return Ok(false) };
            let item = Item { bytes: bytes.to_vec(), stamp: 0, expiry };
            match stamp {
                Some(stamp) => open.stage(key, Some(Item { stamp, ..item })),
                None => open.stage_last(key, item).map_err(exception)?,
            }
            Ok(true)
        })?;
        if let Some(is_stored) = staged {
            return is_stored;
        }
        handle.write(py, bytes.len(), |cache| {
            let mut guard = cache.lock()?;
            let Some((stamp, expiry)) = decide(stored(cache)?) else { return Ok(false) };
            let stamp = stamp.unwrap_or(guard.position()? + 1);
            guard.put(key, Value::new(bytes).stamp(stamp).expiry(expiry)).map(|()| true)
        })
    }

    /// Counts those keys that have a value, of `prefix` and then one byte below `end`.
    fn _count_range(this: &Bound<'_, Self>, prefix: &[u8], end: u8) -> PyResult<usize> {
        let (handle, mut key) = (Self::handle(this)?, [prefix, &[0]].concat());
        let mut count = |staged: Option<&Staged>| {
            (0..end).try_fold(0, |count, last| {
                key[prefix.len()] = last;
                let is_there = match staged.and_then(|staged| staged.get(&key)) {
                    Some(item) => item.is_some(),
                    None => handle.hurried.contains(&key)?,
                };
                Ok(count + usize::from(is_there))
            })
        };
        let counted = handle.in_transaction(this.py(), |open| count(Some(&open.staged)))?;
        counted.unwrap_or_else(|| count(None)).map_err(exception)
    }

    /// Removes every entry but one, with no other writer in between. Returns whether the values have
    /// been overwritten too, which a transaction cannot do.
    fn _clear_but(this: &Bound<'_, Self>, key: &[u8]) -> PyResult<bool> {
        let handle = Self::handle(this)?;
        if handle.is_in_transaction(this.py())? {
            return handle.remove_where(this.py(), |other| other != key).map(|_| false);
        }
        handle.slow(this.py(), |cache| {
            let (mut guard, mut kept) = (cache.lock()?, Vec::new());
            let is_there = cache.peek(key)?.is_some_and(|mut it| it.read_to_end(&mut kept).is_ok());
            guard.clear()?;
            if is_there {
                guard.put(key, &kept)?;
            }
            Ok(true)
        })
    }

    /// Returns the keys in their order, or with `only_last` given, just the last or first.
    fn _ordered<'py>(
        this: &Bound<'py, Self>,
        only_last: Option<bool>,
    ) -> PyResult<Vec<Bound<'py, PyBytes>>> {
        let stamps = walk::stamps(this.py(), &*Self::handle(this)?)?;
        let sort = || {
            let mut kept: Vec<(u64, Vec<u8>)> = Vec::new();
            for found in stamps {
                match (found?, only_last.zip(kept.first_mut())) {
                    ((_, 0), _) => {}
                    ((key, stamp), None) => kept.push((stamp, key)),
                    ((key, stamp), Some((last, end))) if (stamp > end.0) == last => {
                        *end = (stamp, key)
                    }
                    _ => {}
                }
            }
            kept.sort_unstable();
            Ok(kept)
        };
        let sorted = this.py().detach(sort).map_err(exception)?;
        Ok(sorted.iter().map(|(_, key)| PyBytes::new(this.py(), key)).collect())
    }
}
