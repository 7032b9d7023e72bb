//! Stores a file as a tree of Venti blocks, and reads it back.
//!
//! ```text
//! venti_tree store CACHE SERVER FILE     prints the root's score
//! venti_tree read  CACHE SERVER SCORE    prints the file
//! ```
//!
//! SERVER is a directory, or `tcp://host:port`. The root block names a directory block, whose one
//! entry gives the file's length and the top of its tree of pointers. The blocks are those that
//! plan9port's `writefile` makes, so each program reads the other's trees.

use std::error::Error;
use std::fs::File;
use std::io::{self, Read, Write};
use std::process::ExitCode;

use byteorder::{BE, ByteOrder};
use ringcache::Cache;
use ringcache::venti::{
    BlockCache, BlockType, Client, DirectoryServer, MAX_BLOCK_LEN, Score, zero_extend,
    zero_truncate,
};

type Result<T> = std::result::Result<T, Box<dyn Error>>;

const USAGE: &str = "usage: venti_tree store CACHE SERVER FILE | read CACHE SERVER SCORE";
const BUDGET_BYTES: usize = 1 << 20;
const BLOCK_LEN: usize = 8192;
const POINTERS_PER_BLOCK: usize = BLOCK_LEN / Score::LEN;

const ENTRY_LEN: usize = 40;
const ENTRY_POINTER_BLOCK_LEN: usize = 4;
const ENTRY_LEAF_LEN: usize = 6;
/// Bit 0 says that the entry is in use, and bits 2 to 4 give the tree's depth.
const ENTRY_FLAGS: usize = 8;
/// Flags of trees that this does not read: a directory, and blocks of over 64 KiB.
const OTHER_TREES: u8 = 1 << 1 | 1 << 6;
const LOCAL: u8 = 1 << 5;
const ENTRY_FILE_LEN: usize = 14;
const ENTRY_SCORE: usize = 20;

const ROOT_LEN: usize = 300;
const ROOT_VERSION: u16 = 2;
const ROOT_NAME: usize = 2;
const ROOT_TYPE: usize = 130;
const ROOT_SCORE: usize = 258;
const ROOT_BLOCK_LEN: usize = 278;

fn main() -> ExitCode {
    let arguments = Vec::from_iter(std::env::args().skip(1));
    let arguments = Vec::from_iter(arguments.iter().map(String::as_str));
    let result = run(&arguments, &mut io::stdout().lock());
    result
        .inspect_err(|error| eprintln!("{error}"))
        .map_or(ExitCode::FAILURE, |()| ExitCode::SUCCESS)
}

/// Does what the arguments say.
pub fn run(arguments: &[&str], output: &mut impl Write) -> Result<()> {
    let &[command @ ("store" | "read"), cache, server, subject] = arguments else {
        return Err(USAGE.into());
    };
    let cache = Cache::options().open_or_create(cache)?;
    let blocks = match server.strip_prefix("tcp://") {
        Some(address) => BlockCache::new(cache, Client::new(address), BUDGET_BYTES),
        None => BlockCache::new(cache, DirectoryServer::open(server)?, BUDGET_BYTES),
    };
    if command == "store" {
        let file = File::open(subject).map_err(|error| format!("{subject}: {error}"))?;
        writeln!(output, "{}", store(&blocks, file)?)?;
    } else {
        read(&blocks, subject.trim_start_matches("file:").parse()?, output)?;
    }
    Ok(output.flush()?)
}

fn store(blocks: &BlockCache, mut file: File) -> Result<Score> {
    let (mut scores, mut leaf, mut file_len) = (Vec::new(), Vec::new(), 0);
    while (&mut file).take(BLOCK_LEN as u64).read_to_end(&mut leaf)? > 0 {
        scores.push(*put_truncated(blocks, BlockType::DATA, &leaf)?.as_bytes());
        file_len += leaf.len() as u64;
        leaf.clear();
    }
    let mut level = BlockType::DATA;
    while scores.len() > 1 {
        level = level.parent().ok_or("the file is too large")?;
        let above = scores.chunks(POINTERS_PER_BLOCK).map(|pointers| {
            put_truncated(blocks, level, pointers.as_flattened()).map(|score| *score.as_bytes())
        });
        scores = above.collect::<Result<_>>()?;
    }

    let mut entry = [0; ENTRY_LEN];
    BE::write_u16_into(&[BLOCK_LEN as u16; 2], &mut entry[ENTRY_POINTER_BLOCK_LEN..ENTRY_FLAGS]);
    // It means nothing on a server, but `writefile` leaves it in all other entries.
    let local = if [0, BLOCK_LEN as u64].contains(&file_len) { 0 } else { LOCAL };
    entry[ENTRY_FLAGS] = 1 | level.depth() << 2 | local;
    BE::write_u48(&mut entry[ENTRY_FILE_LEN..], file_len);
    entry[ENTRY_SCORE..].copy_from_slice(scores.first().unwrap_or(Score::EMPTY.as_bytes()));

    let root = blocks.allocate(BlockType::ROOT, ROOT_LEN)?;
    root.write_at(&ROOT_VERSION.to_be_bytes(), 0)?;
    root.write_at(b"data", ROOT_NAME)?;
    root.write_at(b"file", ROOT_TYPE)?;
    root.write_at(put(blocks, BlockType::DIRECTORY, &entry)?.as_bytes(), ROOT_SCORE)?;
    root.write_at(&(BLOCK_LEN as u16).to_be_bytes(), ROOT_BLOCK_LEN)?;
    let score = blocks.write(&root)?;
    blocks.sync()?;
    Ok(score)
}

fn put_truncated(blocks: &BlockCache, block_type: BlockType, data: &[u8]) -> Result<Score> {
    put(blocks, block_type, zero_truncate(block_type, data))
}

fn put(blocks: &BlockCache, block_type: BlockType, data: &[u8]) -> Result<Score> {
    let block = blocks.allocate(block_type, data.len())?;
    block.write_at(data, 0)?;
    Ok(blocks.write(&block)?)
}

/// A block at the length that it had before its zeros were cut off.
fn get(blocks: &BlockCache, score: Score, block_type: BlockType, len: usize) -> Result<Vec<u8>> {
    Ok(zero_extend(block_type, &blocks.get(score, block_type, MAX_BLOCK_LEN)?.data(), len))
}

fn read(blocks: &BlockCache, root: Score, output: &mut impl Write) -> Result<()> {
    let root = get(blocks, root, BlockType::ROOT, ROOT_LEN)?;
    let entry = get(blocks, score_at(&root, ROOT_SCORE), BlockType::DIRECTORY, ENTRY_LEN)?;
    if entry[ENTRY_FLAGS] & (1 | OTHER_TREES) != 1 {
        return Err("the root's first entry is not a plain file".into());
    }
    let level = BlockType::from_number(entry[ENTRY_FLAGS] >> 2 & 7).ok_or("a bad depth")?;
    let mut tree = Tree {
        blocks,
        pointer_block_len: BE::read_u16(&entry[ENTRY_POINTER_BLOCK_LEN..]).into(),
        leaf_len: BE::read_u16(&entry[ENTRY_LEAF_LEN..]).into(),
        left: BE::read_u48(&entry[ENTRY_FILE_LEN..]),
    };
    tree.copy(score_at(&entry, ENTRY_SCORE), level, output)?;
    match tree.left {
        0 => Ok(()),
        left => Err(format!("the tree has {left} bytes fewer than its entry says").into()),
    }
}

struct Tree<'a> {
    blocks: &'a BlockCache,
    pointer_block_len: usize,
    leaf_len: usize,
    /// The bytes of the file that are still to be copied.
    left: u64,
}

impl Tree<'_> {
    fn copy(&mut self, score: Score, level: BlockType, output: &mut impl Write) -> Result<()> {
        if self.left == 0 || self.leaf_len == 0 {
            return Ok(());
        }
        let Some(below) = level.child() else {
            let leaf = get(self.blocks, score, level, self.leaf_len)?;
            let len = self.left.min(self.leaf_len as u64);
            self.left -= len;
            return Ok(output.write_all(&leaf[..len as usize])?);
        };
        let pointers = get(self.blocks, score, level, self.pointer_block_len)?;
        pointers.as_chunks().0.iter().try_for_each(|&it| self.copy(it.into(), below, output))
    }
}

fn score_at(block: &[u8], offset: usize) -> Score {
    Score::from(std::array::from_fn(|i| block[offset + i]))
}
