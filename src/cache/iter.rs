use std::fmt;
use std::path::Path;
use std::sync::Arc;

use super::reader::ValueReader;
use crate::engine::{Cursor, Engine};
use crate::error::{Error, ErrorKind, Result};
use crate::format::Record;
use crate::types::{Entry, Metadata};

/// Copies of a cache's entries, from [`Cache::iter`](crate::Cache::iter).
///
/// Damaged entries are skipped. It goes on while the cache grows, and if the file is replaced, it
/// finishes the old one. It keeps 8 bytes for each entry that it has given.
///
/// A read-only handle of a file that needs recovery works from a private
/// index, which cannot follow a writer that then arrives. If that writer frees any space, the last
/// item is [`ErrorKind::Gone`].
#[must_use = "iterators are lazy"]
pub struct Iter {
    engine: Arc<Engine>,
    path: Option<Arc<Path>>,
    cursor: Option<Cursor>,
}

impl Iter {
    pub(crate) fn new(engine: &Engine, path: Option<Arc<Path>>) -> Self {
        Self { cursor: Some(Cursor::new(engine)), engine: engine.apart(), path }
    }

    /// Gives each entry's key and metadata, without reading or checking its value.
    pub fn keys(mut self) -> impl Iterator<Item = Result<(Vec<u8>, Metadata)>> + Send {
        std::iter::from_fn(move || {
            self.next_with(|engine, record| Some((engine.key_of(record), engine.metadata(record))))
        })
    }

    /// Gives each entry as a stream, so that no value is held in memory.
    pub fn readers(mut self) -> impl Iterator<Item = Result<ValueReader>> + Send {
        let path = self.path.clone();
        std::iter::from_fn(move || {
            self.next_with(|engine, record| ValueReader::new(engine, path.clone(), record))
        })
    }

    fn next_with<T>(
        &mut self,
        read: impl Fn(&Arc<Engine>, &Record) -> Option<T>,
    ) -> Option<Result<T>> {
        let next =
            self.cursor.as_mut()?.next(&mut self.engine, |it, found| read(it, &found.record));
        if let Ok(Some(item)) = next {
            return Some(Ok(item));
        }
        self.cursor = None;
        let overtaken = self.engine.is_overtaken_view();
        let error = next.err().or(overtaken.then(|| Error::from(ErrorKind::Gone)));
        error.map(|error| Err(error.in_file(self.path.as_deref())))
    }
}

impl Iterator for Iter {
    type Item = Result<Entry<'static>>;

    fn next(&mut self) -> Option<Self::Item> {
        self.next_with(|engine, record| engine.copy_entry(record))
    }
}

impl fmt::Debug for Iter {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Iter").finish_non_exhaustive()
    }
}
