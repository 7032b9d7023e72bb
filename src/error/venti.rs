use std::{fmt, io};

use super::{Error, ErrorKind};
use crate::types::{BlockType, Score, figures};

/// A message names no more blocks than this. The error itself has them all.
const MAX_LISTED: usize = 16;

/// The cause of an [`ErrorKind::Venti`]. The server's own failures are [`ErrorKind::Store`].
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum VentiError {
    /// Local blocks and held global ones leave no room for another.
    #[error(
        "no room for {wanted} more bytes in a budget of {budget}; write or drop some blocks, or \
         raise it. In memory: {}",
        list(held)
    )]
    #[non_exhaustive]
    OverBudget {
        /// The budget, in bytes.
        budget: usize,
        /// The bytes that were asked for.
        wanted: usize,
        /// Every block that counts against it, oldest first.
        held: Vec<HeldBlock>,
    },
    /// No local block has this address.
    #[error("no local block has address {0}; if it was written, use its global score")]
    NoLocalBlock(u32),
    /// The local block has another type.
    #[error("local block {address} has type {actual}, not {expected}")]
    #[non_exhaustive]
    WrongType {
        /// The block's address.
        address: u32,
        /// Its type.
        actual: BlockType,
        /// The type that was asked for.
        expected: BlockType,
    },
    /// The server's answer does not match the block. Nothing was cached.
    #[error("the server answered for block {expected} with block {actual}; check the server")]
    #[non_exhaustive]
    WrongScore {
        /// The score of what the server sent, or the score that it gave for a write.
        actual: Score,
        /// The right score.
        expected: Score,
    },
    /// A block is, or would be, longer than the caller or the protocol allows.
    #[error("a block of {len} bytes exceeds the limit of {limit}")]
    #[non_exhaustive]
    TooLong {
        /// The length.
        len: usize,
        /// The limit.
        limit: usize,
    },
    /// Only a local block can be changed.
    #[error("block {0} is global and cannot change; change a copy")]
    Immutable(Score),
    /// A pointer block holds a local score, which would mean nothing on the server.
    #[error("the block points to local block {0}; write that first, and point to its score")]
    PointsToLocal(u32),
    /// Another handle changed the block while it was being written. It is still local.
    #[error("the block changed while it was being written; write it again")]
    ChangedWhileWritten,
    /// The text is not a score.
    #[error("`{0}` is not a score of 40 hex digits")]
    NotAScore(String),
}

figures! {
    /// A block in memory, as [`VentiError::OverBudget`] lists it.
    #[derive(Clone, Debug, PartialEq, Eq)]
    HeldBlock {
        /// Its score, local or global.
        score: Score,
        /// Its type.
        block_type: BlockType,
        /// Its length in bytes.
        size: usize,
        /// Its handles. Only a local block can have none.
        handles: usize,
    }
}

impl fmt::Display for HeldBlock {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { score, block_type, size, handles } = self;
        write!(f, "{score} ({block_type}, {size} bytes, handles: {handles})")
    }
}

fn list(held: &[HeldBlock]) -> String {
    let named = Vec::from_iter(held.iter().take(MAX_LISTED).map(HeldBlock::to_string)).join(", ");
    match held.len() {
        0 => "nothing".into(),
        1..=MAX_LISTED => named,
        all => format!("{named} and {} more", all - MAX_LISTED),
    }
}

impl VentiError {
    pub(crate) fn io_kind(&self) -> io::ErrorKind {
        match self {
            Self::OverBudget { .. } => io::ErrorKind::OutOfMemory,
            Self::NoLocalBlock(_) => io::ErrorKind::NotFound,
            Self::WrongScore { .. } => io::ErrorKind::InvalidData,
            Self::ChangedWhileWritten => io::ErrorKind::ResourceBusy,
            Self::WrongType { .. }
            | Self::TooLong { .. }
            | Self::Immutable(_)
            | Self::PointsToLocal(_)
            | Self::NotAScore(_) => io::ErrorKind::InvalidInput,
        }
    }

    pub(crate) fn check_len(len: usize, limit: usize) -> Result<(), Self> {
        if len <= limit { Ok(()) } else { Err(Self::TooLong { len, limit }) }
    }
}

impl From<VentiError> for Error {
    fn from(error: VentiError) -> Self {
        ErrorKind::Venti(error).into()
    }
}
