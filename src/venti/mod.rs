//! A cache of the blocks of a Venti server.
//!
//! A *global* block is immutable and named by its [`Score`], the SHA-1 of its content. Global
//! blocks are kept in the cache file, which processes share. A *local* block is mutable, lives in
//! this process's memory, and becomes global when it is written.
//!
//! ```
//! use ringcache::venti::{BlockCache, BlockType, DirectoryServer, MAX_BLOCK_LEN, Score};
//!
//! # let directory = tempfile::tempdir()?;
//! # let cache = ringcache::Cache::options().create_volatile(directory.path())?;
//! let server = DirectoryServer::open(directory.path().join("blocks"))?;
//! let blocks = BlockCache::new(cache, server, 1 << 20);
//!
//! let draft = blocks.allocate(BlockType::DATA, 5)?;
//! draft.write_at(b"heron", 0)?;
//! let score = blocks.write(&draft)?;
//! blocks.sync()?;
//!
//! assert_eq!(score, Score::of(b"heron"));
//! assert_eq!(*blocks.get(score, BlockType::DATA, MAX_BLOCK_LEN)?.data(), *b"heron");
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

mod block;
mod cache;
mod client;
mod score;
mod server;
mod table;
mod wire;
mod zeros;

pub use crate::error::{HeldBlock, VentiError};
pub use crate::types::{BlockType, Score};
pub use block::Block;
pub use cache::BlockCache;
pub use client::Client;
pub use server::{DirectoryServer, Server};
pub use zeros::{zero_extend, zero_truncate};

/// The most bytes in a block: 56 KiB, which is all that a server takes.
pub const MAX_BLOCK_LEN: usize = 56 << 10;
