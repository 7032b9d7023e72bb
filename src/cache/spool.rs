//! Bytes gathered before the lock is taken: in memory while few, then in an unnamed file.

use std::path::Path;
use std::{env, fmt, io, iter};

use memmap2::Mmap;

use crate::error::{Context, Result};
use crate::sys::descriptor::Descriptor;
use crate::sys::{file, fork, mapping};

const MEMORY_LIMIT: usize = 4 << 20;

#[derive(Debug, Default)]
pub(crate) struct Spool {
    buffer: Vec<u8>,
    overflow: Option<Overflow>,
}

/// Holds what came before the buffer.
#[derive(Debug)]
struct Overflow {
    file: Descriptor,
    len: u64,
    fork_generation: u32,
}

impl Overflow {
    /// Adds all of the parts or none.
    fn append<'a>(&mut self, parts: impl Iterator<Item = &'a [u8]> + Clone) -> Result<()> {
        let end = self.len + parts.clone().map(|part| part.len() as u64).sum::<u64>();
        let write = || {
            if self.fork_generation != fork::generation() {
                return Err(io::Error::other("a large transaction does not cross a fork"));
            }
            let file = self.file.get()?;
            parts.into_iter().try_fold(self.len, |offset, part| {
                file::write_at(&file, offset, part).map(|()| offset + part.len() as u64)
            })
        };
        self.len = write().needing(end, "write a temporary file")?;
        Ok(())
    }
}

impl Spool {
    pub fn len(&self) -> u64 {
        self.overflow.as_ref().map_or(0, |overflow| overflow.len) + self.buffer.len() as u64
    }

    /// Adds all of the parts or none. A file, if one is needed, goes in `directory` if it can.
    pub fn append<'a>(
        &mut self,
        parts: impl Iterator<Item = &'a [u8]> + Clone,
        directory: &Path,
    ) -> Result<()> {
        if self.buffer.len() + parts.clone().map(<[u8]>::len).sum::<usize>() <= MEMORY_LIMIT {
            parts.for_each(|part| self.buffer.extend_from_slice(part));
            return Ok(());
        }
        let overflow = match &mut self.overflow {
            Some(overflow) => overflow,
            none => {
                let file = Descriptor::unnamed_in(directory)
                    .or_else(|_| Descriptor::unnamed_in(&env::temp_dir()));
                let file = file.context("create a temporary file")?;
                none.insert(Overflow { file, len: 0, fork_generation: fork::generation() })
            }
        };
        overflow.append(iter::once(&self.buffer[..]))?;
        self.buffer.clear();
        overflow.append(parts)
    }

    pub fn finish(self) -> Result<Spooled> {
        let Some(mut overflow) = self.overflow else {
            return Ok(Spooled(Bytes::Memory(self.buffer)));
        };
        overflow.append(iter::once(&self.buffer[..]))?;
        let Overflow { file, len, .. } = overflow;
        file.get().and_then(|it| it.set_len(len)).context("write a temporary file")?;
        let map = mapping::map_finished(file).needing(len, "map a temporary file")?;
        Ok(Spooled(Bytes::Mapped(map)))
    }
}

/// A value that [`Cache::spool`](crate::Cache::spool) has read, ready to be stored.
pub struct Spooled(Bytes);

enum Bytes {
    Memory(Vec<u8>),
    Mapped(Mmap),
}

impl AsRef<[u8]> for Spooled {
    fn as_ref(&self) -> &[u8] {
        match &self.0 {
            Bytes::Memory(bytes) => bytes,
            Bytes::Mapped(bytes) => bytes,
        }
    }
}

impl fmt::Debug for Spooled {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Spooled").field("len", &self.as_ref().len()).finish()
    }
}
