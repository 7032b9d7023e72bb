use std::sync::Arc;
use std::{fmt, io};

use super::table::{Id, Name, SharedTable};
use super::{Block, BlockType, MAX_BLOCK_LEN, Score, Server, VentiError, wire};
use crate::cache::{Cache, is_not_storable};
use crate::error::{ErrorKind, Result};

/// Sets blocks apart from whatever else the cache file holds.
const KEY_PREFIX: &[u8] = b"venti:";

type WriteFunction = dyn Fn(&dyn Server, BlockType, &[u8]) -> io::Result<Score> + Send + Sync;

/// The blocks of one [`Server`], through a [`Cache`].
///
/// It is `Send + Sync`, and its clones share their local blocks and their budget.
#[derive(Clone)]
pub struct BlockCache {
    cache: Cache,
    server: Arc<dyn Server>,
    write: Arc<WriteFunction>,
    table: SharedTable,
}

impl BlockCache {
    /// Puts `cache` in front of `server`.
    ///
    /// Local blocks, and global ones while they have handles, may take `budget_bytes` of memory.
    /// Each counts as its length, or as 64 bytes if it is shorter.
    pub fn new(cache: Cache, server: impl Server, budget_bytes: usize) -> Self {
        Self {
            cache,
            server: Arc::new(server),
            write: Arc::new(|server, block_type, data| server.write(block_type, data)),
            table: SharedTable::new(budget_bytes),
        }
    }

    /// A clone that [writes](Self::write) through `write` in place of [`Server::write`].
    ///
    /// The function must return the block's score. If it only queues the block, then until the
    /// block reaches the server, a get may find it evicted and fail.
    #[must_use]
    pub fn with_write_function(
        &self,
        write: impl Fn(&dyn Server, BlockType, &[u8]) -> io::Result<Score> + Send + Sync + 'static,
    ) -> Self {
        Self { write: Arc::new(write), ..self.clone() }
    }

    /// A new local block of `len` zeros.
    pub fn allocate(&self, block_type: BlockType, len: usize) -> Result<Block> {
        self.cache.named(|| {
            VentiError::check_len(len, MAX_BLOCK_LEN)?;
            self.add_local(block_type, vec![0; len].into())
        })
    }

    /// A new local block with the type and content of `block`, which may be local or global.
    pub fn copy(&self, block: &Block) -> Result<Block> {
        self.cache.named(|| self.add_local(block.block_type(), block.data()))
    }

    /// The local block at `address`, which must have this type.
    pub fn local(&self, address: u32, block_type: BlockType) -> Result<Block> {
        self.cache.named(|| {
            let block = self.held(Name::Local(address)).ok_or(VentiError::NoLocalBlock(address))?;
            match block.block_type() {
                actual if actual == block_type => Ok(block),
                actual => Err(VentiError::WrongType { address, actual, expected: block_type })?,
            }
        })
    }

    /// The block with this score, local or global, which must be at most `max_len` bytes.
    ///
    /// A miss asks the server, once for all the threads and processes that miss, and checks the
    /// answer against the score. If the server lacks the block, the error's
    /// [`io_kind`](crate::Error::io_kind) is `NotFound`.
    pub fn get(&self, score: Score, block_type: BlockType, max_len: usize) -> Result<Block> {
        self.cache.named(|| {
            let block = match score.address() {
                Some(address) => self.local(address, block_type)?,
                None => self.global(score, block_type, max_len.min(MAX_BLOCK_LEN))?,
            };
            VentiError::check_len(block.data().len(), max_len)?;
            Ok(block)
        })
    }

    /// Sends a local block to the server, and gives the score that it has from then on.
    ///
    /// The block becomes global for all its handles, and its address ends. On failure it stays
    /// local. A block that is global already is not sent again.
    pub fn write(&self, block: &Block) -> Result<Score> {
        let (name, block_type, data) =
            block.look(|block| (block.score, block.block_type, Arc::clone(&block.data)));
        if name.address().is_none() {
            return Ok(name);
        }
        self.cache.named(|| {
            let score = self.send(block_type, &data)?;
            let mut table = block.table.lock();
            // While `data` is held, any change has to make a new allocation.
            if !Arc::ptr_eq(&table.block(block.id).data, &data) {
                return Err(VentiError::ChangedWhileWritten.into());
            }
            table.make_global(block.id, score);
            Ok(score)
        })
    }

    /// Makes every block written so far durable on the server.
    pub fn sync(&self) -> Result<()> {
        self.cache.named(|| Ok(self.server.sync().map_err(ErrorKind::Store)?))
    }

    fn handle(&self, id: Id) -> Block {
        Block { table: self.table.clone(), id }
    }

    fn held(&self, name: Name) -> Option<Block> {
        let id = self.table.lock().hold(name);
        id.map(|id| self.handle(id))
    }

    fn add_local(&self, block_type: BlockType, data: Arc<[u8]>) -> Result<Block> {
        let mut table = self.table.lock();
        let score = Score::local(table.free_address());
        Ok(self.handle(table.add(score, block_type, data)?))
    }

    fn global(&self, score: Score, block_type: BlockType, max_len: usize) -> Result<Block> {
        let name = Name::Global(score, block_type);
        if let Some(block) = self.held(name) {
            return Ok(block);
        }
        let fetch = || -> Result<Vec<u8>> {
            let data = self.server.read(score, block_type, max_len).map_err(ErrorKind::Store)?;
            VentiError::check_len(data.len(), max_len)?;
            check_score(Score::of(&data), score).map(|()| data)
        };
        let data = match score {
            // A server denies having the empty block, even after that block is written.
            Score::EMPTY => Vec::new(),
            _ => self.cache.try_get_or_insert_with(key(score, block_type), fetch)?,
        };
        let mut table = self.table.lock();
        let id = table.hold(name).map_or_else(|| table.add(score, block_type, data.into()), Ok)?;
        Ok(self.handle(id))
    }

    /// Even a cached block is sent, since the server may have lost the block before a sync.
    fn send(&self, block_type: BlockType, data: &[u8]) -> Result<Score> {
        if data.is_empty() {
            return Ok(Score::EMPTY);
        }
        let pointers = if block_type.depth() > 0 { data.as_chunks().0 } else { &[] };
        let mut addresses = pointers.iter().filter_map(|&pointer| Score::from(pointer).address());
        if let Some(address) = addresses.find(|&address| address != 0) {
            return Err(VentiError::PointsToLocal(address).into());
        }
        let score = Score::of(data);
        let answer = (self.write)(&*self.server, block_type, data).map_err(ErrorKind::Store)?;
        check_score(answer, score)?;
        match self.cache.put(key(score, block_type), data) {
            Err(error) if is_not_storable(&error) => Ok(score),
            Err(error) if matches!(error.kind(), ErrorKind::ReadOnly) => Ok(score),
            cached => cached.map(|()| score),
        }
    }
}

/// Block types that the server does not tell apart share a key, so a hit and a miss agree.
fn key(score: Score, block_type: BlockType) -> Vec<u8> {
    [KEY_PREFIX, &[wire::type_byte(block_type)], score.as_bytes()].concat()
}

fn check_score(actual: Score, expected: Score) -> Result<()> {
    if actual == expected { Ok(()) } else { Err(VentiError::WrongScore { actual, expected })? }
}

impl fmt::Debug for BlockCache {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("BlockCache").field("cache", &self.cache).finish_non_exhaustive()
    }
}
