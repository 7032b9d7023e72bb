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
        let decide = |old: Option<(u64, Expiry)>, position: u64| match old {
            None => Some((position, expiry(expire))),
            Some((stamp, old)) if keeps_expiry => replaces.then_some((stamp, old)),
            Some((stamp, _)) => replaces.then_some((stamp, expiry(expire))),
        };
        let stored = |cache: &Cache| {
            cache.metadata(key).map(|old| old.map(|old| (old.stamp(), old.expiry().into())))
        };
        let staged = handle.in_transaction(py, |open| {
            let old = match open.staged(key) {
                Some(staged) => staged.map(|item| (item.stamp, item.expiry)),
                None => stored(&handle.hurried)?,
            };
            let item = decide(old, open.next_position()?).map(|(stamp, expiry)| Item {
                bytes: bytes.to_vec(),
                stamp,
                expiry,
            });
            let Some(item) = item else { return Ok(false) };
            open.stage(key, Some(item));
            Ok(true)
        })?;
        if let Some(is_stored) = staged {
            return is_stored.map_err(exception);
        }
        handle.write(py, bytes.len(), |cache| {
            let mut guard = cache.lock()?;
            let Some((stamp, expiry)) = decide(stored(cache)?, guard.position()? + 1) else {
                return Ok(false);
            };
            guard.put(key, Value::new(bytes).stamp(stamp).expiry(expiry)).map(|()| true)
        })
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
