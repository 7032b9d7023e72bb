//! Stores a file as a tree of Venti blocks, and reads it back.
//!
//! ```text
//! venti_tree store CACHE SERVER FILE     prints the root's score
//! venti_tree read  CACHE SERVER SCORE    prints the file
//! ```
//!
//! SERVER is a directory, or `tcp://host:port`. The root block names a directory block, whose one
//! entry gives the file's length and the top of its tree of pointers.

use std::error::Error;
use std::fs::File;
use std::io::{self, Read, Write};
use std::ops::Range;
use std::process::ExitCode;

use ringcache::Cache;
use ringcache::venti::{BlockCache, BlockType, Client, DirectoryServer, Score};

type Result<T> = std::result::Result<T, Box<dyn Error>>;

const USAGE: &str = "usage: venti_tree store CACHE SERVER FILE | read CACHE SERVER SCORE";
const BUDGET_BYTES: usize = 1 << 20;
const BLOCK_LEN: usize = 8192;
const POINTERS_PER_BLOCK: usize = BLOCK_LEN / Score::LEN;

const ENTRY_LEN: usize = 40;
const ENTRY_BLOCK_LENS: usize = 4;
/// Bit 0 says that the entry is in use, and bits 2 to 4 give the tree's depth.
const ENTRY_FLAGS: usize = 8;
const ENTRY_FILE_LEN: Range<usize> = 14..20;
const ENTRY_SCORE: Range<usize> = 20..40;

const ROOT_LEN: usize = 300;
const ROOT_VERSION: u16 = 2;
const ROOT_SCORE: Range<usize> = 258..278;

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
        read(&blocks, subject.parse()?, output)?;
    }
    Ok(output.flush()?)
}

fn store(blocks: &BlockCache, mut file: File) -> Result<Score> {
    let (mut scores, mut leaf, mut file_len) = (Vec::new(), Vec::new(), 0);
    while (&mut file).take(BLOCK_LEN as u64).read_to_end(&mut leaf)? > 0 {
        scores.push(*put(blocks, BlockType::DATA, &leaf)?.as_bytes());
        file_len += leaf.len() as u64;
        leaf.clear();
    }
    let mut level = BlockType::DATA;
    while scores.len() > 1 {
        level = level.parent().ok_or("the file is too large")?;
        let above = scores.chunks(POINTERS_PER_BLOCK).map(|pointers| {
            put(blocks, level, pointers.as_flattened()).map(|score| *score.as_bytes())
        });
        scores = above.collect::<Result<_>>()?;
    }

    let block_lens =
        [POINTERS_PER_BLOCK * Score::LEN, BLOCK_LEN].map(|it| (it as u16).to_be_bytes());
    let entry = blocks.allocate(BlockType::DIRECTORY, ENTRY_LEN)?;
    entry.write_at(block_lens.as_flattened(), ENTRY_BLOCK_LENS)?;
    entry.write_at(&[1 | level.depth() << 2], ENTRY_FLAGS)?;
    entry.write_at(&file_len.to_be_bytes()[2..], ENTRY_FILE_LEN.start)?;
    entry.write_at(scores.first().unwrap_or(Score::EMPTY.as_bytes()), ENTRY_SCORE.start)?;

    let root = blocks.allocate(BlockType::ROOT, ROOT_LEN)?;
    root.write_at(&ROOT_VERSION.to_be_bytes(), 0)?;
    root.write_at(blocks.write(&entry)?.as_bytes(), ROOT_SCORE.start)?;
    root.write_at(&(BLOCK_LEN as u16).to_be_bytes(), ROOT_SCORE.end)?;
    let score = blocks.write(&root)?;
    blocks.sync()?;
    Ok(score)
}

fn put(blocks: &BlockCache, block_type: BlockType, data: &[u8]) -> Result<Score> {
    let block = blocks.allocate(block_type, data.len())?;
    block.write_at(data, 0)?;
    Ok(blocks.write(&block)?)
}

fn read(blocks: &BlockCache, root: Score, output: &mut impl Write) -> Result<()> {
    let root = blocks.get(root, BlockType::ROOT, ROOT_LEN)?.data();
    let entry = blocks.get(score_at(&root, ROOT_SCORE)?, BlockType::DIRECTORY, ENTRY_LEN)?.data();
    let top = score_at(&entry, ENTRY_SCORE)?;
    let level = BlockType::from_number(entry[ENTRY_FLAGS] >> 2 & 7).ok_or("a bad depth")?;
    let file_len = entry[ENTRY_FILE_LEN].iter().fold(0, |len, &byte| len << 8 | u64::from(byte));
    match copy_tree(blocks, top, level, output)? {
        copied if copied == file_len => Ok(()),
        copied => Err(format!("the tree has {copied} bytes, and its entry says {file_len}").into()),
    }
}

fn copy_tree(
    blocks: &BlockCache,
    score: Score,
    level: BlockType,
    output: &mut impl Write,
) -> Result<u64> {
    let data = blocks.get(score, level, BLOCK_LEN)?.data();
    let Some(below) = level.child() else {
        output.write_all(&data)?;
        return Ok(data.len() as u64);
    };
    let (pointers, _) = data.as_chunks();
    pointers.iter().map(|&pointer| copy_tree(blocks, pointer.into(), below, output)).sum()
}

fn score_at(block: &[u8], place: Range<usize>) -> Result<Score> {
    let bytes = block.get(place).ok_or("a block is too short for its type")?;
    Ok(Score::from(<[u8; Score::LEN]>::try_from(bytes)?))
}
