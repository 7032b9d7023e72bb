use std::io;
use std::path::Path;
use std::sync::Arc;

use super::{BlockType, MAX_BLOCK_LEN, Score, VentiError, wire};
use crate::backing::{DirectoryStore, Store};

/// Where global blocks are kept for good.
///
/// Calls may come from several threads at once. A [`BlockCache`](super::BlockCache) checks every
/// answer against its score, so an implementation need not.
pub trait Server: Send + Sync + 'static {
    /// The block's content. It is an error if that exceeds `max_len` bytes, and one of kind
    /// [`NotFound`](io::ErrorKind::NotFound) if there is no block of this score and type.
    fn read(&self, score: Score, block_type: BlockType, max_len: usize) -> io::Result<Vec<u8>>;

    /// Stores a block and gives its score. It need not be durable until [`sync`](Self::sync).
    fn write(&self, block_type: BlockType, data: &[u8]) -> io::Result<Score>;

    /// Makes every earlier write durable.
    fn sync(&self) -> io::Result<()>;
}

macro_rules! through_pointer {
    ($pointer:ident) => {
        impl<S: Server + ?Sized> Server for $pointer<S> {
            fn read(
                &self,
                score: Score,
                block_type: BlockType,
                max_len: usize,
            ) -> io::Result<Vec<u8>> {
                S::read(self, score, block_type, max_len)
            }

            fn write(&self, block_type: BlockType, data: &[u8]) -> io::Result<Score> {
                S::write(self, block_type, data)
            }

            fn sync(&self) -> io::Result<()> {
                S::sync(self)
            }
        }
    };
}

// So that the caller can keep a handle on a server, or choose one at run time.
through_pointer!(Arc);
through_pointer!(Box);

/// A server that is only a directory, which processes may share.
///
/// Each block is a file, named by its score, a dot, and the number of its type on the wire.
#[derive(Clone, Debug)]
pub struct DirectoryServer(DirectoryStore);

impl DirectoryServer {
    /// Uses the directory, creating it if need be.
    pub fn open(directory: impl AsRef<Path>) -> crate::Result<Self> {
        DirectoryStore::open(directory).map(Self)
    }
}

impl From<DirectoryStore> for DirectoryServer {
    fn from(store: DirectoryStore) -> Self {
        Self(store)
    }
}

impl Server for DirectoryServer {
    fn read(&self, score: Score, block_type: BlockType, max_len: usize) -> io::Result<Vec<u8>> {
        let data = self.0.fetch(file_name(score, block_type).as_bytes())?.ok_or_else(|| {
            io::Error::new(io::ErrorKind::NotFound, format!("it has no {block_type} block {score}"))
        })?;
        check_len(data.len(), max_len).map(|()| data)
    }

    fn write(&self, block_type: BlockType, data: &[u8]) -> io::Result<Score> {
        check_len(data.len(), MAX_BLOCK_LEN)?;
        let score = Score::of(data);
        self.0.store(file_name(score, block_type).as_bytes(), data).map(|()| score)
    }

    fn sync(&self) -> io::Result<()> {
        self.0.sync()
    }
}

fn file_name(score: Score, block_type: BlockType) -> String {
    format!("{score}.{}", wire::type_byte(block_type))
}

pub(super) fn check_len(len: usize, limit: usize) -> io::Result<()> {
    VentiError::check_len(len, limit).map_err(|error| io::Error::new(error.io_kind(), error))
}
