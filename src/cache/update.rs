//! Writes whose outcome depends on the key's value.

use super::Cache;
use super::value::{self, AsValue, Expiry, Value};
use crate::engine::{Draft, Parts};
use crate::error::{ErrorKind, Result};
use crate::types::Entry;

impl Cache {
    /// Stores a value unless the key has one, and says whether it did.
    pub fn put_if_absent(&self, key: impl AsRef<[u8]>, value: impl AsValue) -> Result<bool> {
        self.compare_and_swap(key, None, value)
    }

    /// Stores a value if the key's newest is `expected`, where `None` expects no value. Says
    /// whether it did. It stores as [`put`](Self::put) does, so the old expiry and stamp go.
    ///
    /// ```
    /// # let cache = ringcache::Cache::options().create_volatile(std::env::temp_dir())?;
    /// assert!(cache.compare_and_swap("state", None, "idle")?);
    /// assert!(cache.compare_and_swap("state", Some(b"idle"), "busy")?);
    /// assert!(!cache.compare_and_swap("state", Some(b"idle"), "busy")?);
    /// # Ok::<(), ringcache::Error>(())
    /// ```
    pub fn compare_and_swap(
        &self,
        key: impl AsRef<[u8]>,
        expected: Option<&[u8]>,
        value: impl AsValue,
    ) -> Result<bool> {
        let key = key.as_ref();
        let draft = self.named(|| value::draft(key, &value))?;
        self.write_key(key, |writer, hash| {
            let matches = writer.peek(key, hash).map(|(value, _)| value) == expected;
            if matches {
                writer.commit_one(&draft, hash)?;
            }
            Ok(matches)
        })
    }

    /// Adds to a counter, and returns the sum.
    ///
    /// A counter is a decimal integer in ASCII. A missing key counts as zero, and an existing one
    /// keeps its expiry and stamp. The sum replaces all of the key's values.
    pub fn increment(&self, key: impl AsRef<[u8]>, amount: i64) -> Result<i64> {
        self.increment_with_expiry(key, amount, Expiry::Never)
    }

    /// The same, but a counter that this creates gets the expiry, as for a limit on a rate.
    pub fn increment_with_expiry(
        &self,
        key: impl AsRef<[u8]>,
        amount: i64,
        expiry: impl Into<Expiry>,
    ) -> Result<i64> {
        let (key, expiry) = (key.as_ref(), expiry.into());
        self.write_key(key, |writer, hash| {
            let current = writer.peek(key, hash);
            let number = current.map_or(Some(0), |(text, _)| parse_counter(text));
            let sum = number
                .ok_or(ErrorKind::NotANumber)?
                .checked_add(amount)
                .ok_or(ErrorKind::Overflow)?;
            let (expiry, stamp, dirty) =
                current.map_or((expiry.to_nanos(), 0, false), |(_, found)| {
                    (found.record.header.expiry(), found.record.header.stamp(), found.is_dirty())
                });
            let text = sum.to_string();
            let draft = Draft::put(key, Parts::of(text.as_bytes()), expiry, stamp)?;
            writer.commit_one(&draft.dirty(dirty), hash)?;
            Ok(sum)
        })
    }

    /// Removes all of the key's values, and gives the newest. Of any who race, one gets it.
    pub fn take(&self, key: impl AsRef<[u8]>) -> Result<Option<Vec<u8>>> {
        let key = key.as_ref();
        self.write_key(key, |writer, hash| {
            let value = writer.peek(key, hash).map(|(value, _)| value.to_vec());
            writer.remove(key, hash).map(|_| value)
        })
    }

    /// Replaces the key's value with what `change` makes of it, as one step, and gives the new one.
    /// `None` stands for no value, so returning it removes the key.
    ///
    /// The entry keeps its expiry and its stamp, unless the result is a [`Value`] that sets them.
    /// `change` runs once, under the [writer lock](Self::lock). So keep it short, and write nothing
    /// to the cache in it.
    ///
    /// ```
    /// # let cache = ringcache::Cache::options().create_volatile(std::env::temp_dir())?;
    /// cache.put("list", "a")?;
    /// cache.update("list", |old| Some([old.unwrap_or_default(), b",b"].concat()))?;
    /// assert_eq!(cache.take("list")?.unwrap(), b"a,b");
    /// # Ok::<(), ringcache::Error>(())
    /// ```
    pub fn update<V: AsValue>(
        &self,
        key: impl AsRef<[u8]>,
        change: impl FnOnce(Option<&[u8]>) -> Option<V>,
    ) -> Result<Option<Vec<u8>>> {
        self.change_entry(key.as_ref(), |entry| {
            let new = change(entry.map(Entry::value));
            Ok((new.as_ref().map(value::to_vec), new))
        })
    }

    /// `change` gives the result and the key's new value. If it fails, nothing is written.
    pub(crate) fn change_entry<T, V: AsValue>(
        &self,
        key: &[u8],
        change: impl FnOnce(Option<&Entry<'_>>) -> Result<(T, Option<V>)>,
    ) -> Result<T> {
        let mut guard = self.lock()?;
        let entry = guard.get_all(key)?.pop();
        let (old, (result, new)) = (entry.as_ref().map(Entry::metadata), change(entry.as_ref())?);
        match new {
            Some(new) => guard.put(key, Value::new(new).or_as_in(old))?,
            None => _ = guard.remove(key)?,
        }
        Ok(result)
    }
}

fn parse_counter(text: &[u8]) -> Option<i64> {
    str::from_utf8(text).ok()?.trim_ascii().parse().ok()
}
