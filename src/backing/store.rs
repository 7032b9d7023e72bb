use std::io;
use std::sync::Arc;

use crate::cache::Cache;

/// Something slower and larger than the cache, which holds the truth.
///
/// Calls may come from several threads at once. A write may be repeated after a failure or a kill,
/// so it must be harmless to make twice.
pub trait Store: Send + Sync + 'static {
    /// The key's value, if it has one.
    fn fetch(&self, key: &[u8]) -> io::Result<Option<Vec<u8>>>;

    /// Sets the key's value. It need not be durable until [`sync`](Self::sync).
    fn store(&self, key: &[u8], value: &[u8]) -> io::Result<()>;

    /// Removes the key. That it has no value is no error.
    fn delete(&self, key: &[u8]) -> io::Result<()>;

    /// Makes every earlier write durable.
    fn sync(&self) -> io::Result<()>;

    /// Makes several changes, in any order. Their keys are distinct and sorted.
    fn write_batch(&self, changes: &[Change<'_>]) -> io::Result<()> {
        changes.iter().try_for_each(|change| match change.value {
            Some(value) => self.store(change.key, value),
            None => self.delete(change.key),
        })
    }
}

/// One write to a [`Store`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Change<'a> {
    key: &'a [u8],
    value: Option<&'a [u8]>,
}

impl<'a> Change<'a> {
    /// A change that sets the key's value, or with `None` removes it.
    pub fn new(key: &'a [u8], value: Option<&'a [u8]>) -> Self {
        Self { key, value }
    }

    /// The key.
    pub fn key(&self) -> &'a [u8] {
        self.key
    }

    /// The new value, or `None` for a removal.
    pub fn value(&self) -> Option<&'a [u8]> {
        self.value
    }
}

/// Another cache file as the store. Give it [`Policy::None`](crate::Policy::None), or it may
/// evict what it is trusted to keep.
impl Store for Cache {
    fn fetch(&self, key: &[u8]) -> io::Result<Option<Vec<u8>>> {
        Ok(self.get(key)?)
    }

    fn store(&self, key: &[u8], value: &[u8]) -> io::Result<()> {
        Ok(self.put(key, value)?)
    }

    fn delete(&self, key: &[u8]) -> io::Result<()> {
        Ok(self.remove(key).map(drop)?)
    }

    fn sync(&self) -> io::Result<()> {
        Ok(Cache::sync(self)?)
    }
}

macro_rules! through_pointer {
    ($pointer:ident) => {
        impl<S: Store + ?Sized> Store for $pointer<S> {
            fn fetch(&self, key: &[u8]) -> io::Result<Option<Vec<u8>>> {
                S::fetch(self, key)
            }

            fn store(&self, key: &[u8], value: &[u8]) -> io::Result<()> {
                S::store(self, key, value)
            }

            fn delete(&self, key: &[u8]) -> io::Result<()> {
                S::delete(self, key)
            }

            fn sync(&self) -> io::Result<()> {
                S::sync(self)
            }

            fn write_batch(&self, changes: &[Change<'_>]) -> io::Result<()> {
                S::write_batch(self, changes)
            }
        }
    };
}

// So that the caller can keep a handle on a store that it attaches, or choose one at run time.
through_pointer!(Arc);
through_pointer!(Box);
