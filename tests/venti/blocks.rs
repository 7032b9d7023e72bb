use std::sync::{Arc, Mutex};
use std::{fs, io};

use ringcache::venti::{
    Block, BlockCache, BlockType, DirectoryServer, MAX_BLOCK_LEN, Score, VentiError,
};
use ringcache::{Cache, ErrorKind};

use crate::common::{Scratch, refusal};

const DATA: BlockType = BlockType::DATA;

macro_rules! is {
    ($cause:ident) => {
        |kind| matches!(kind, ErrorKind::Venti(VentiError::$cause { .. }))
    };
}

fn set_up(budget: usize) -> (Scratch, Cache, BlockCache) {
    let scratch = Scratch::in_memory();
    let cache = scratch.create(Cache::options().capacity(64 << 10));
    let server = DirectoryServer::open(scratch.directory.path().join("server")).unwrap();
    (scratch, cache.clone(), BlockCache::new(cache, server, budget))
}

fn holding(blocks: &BlockCache, block_type: BlockType, data: &[u8]) -> Block {
    let block = blocks.allocate(block_type, data.len()).unwrap();
    block.write_at(data, 0).unwrap();
    block
}

#[test]
fn a_local_block_outlives_its_handles_and_is_found_by_address_or_score() {
    let (_scratch, _, blocks) = set_up(1000);
    let address = holding(&blocks, DATA, b"heron").address().unwrap();
    let score = Score::local(address);
    assert_eq!(score.to_string(), format!("{address:040x}"));

    let (first, second) =
        (blocks.local(address, DATA).unwrap(), blocks.get(score, DATA, 5).unwrap());
    let earlier = second.data();
    first.write_at(b"H", 0).unwrap();
    assert_eq!((&*earlier, &*second.data()), (&b"heron"[..], &b"Heron"[..]));
    refusal(first.write_at(b"!", 5), is!(TooLong));
    let message = refusal(blocks.get(score, BlockType::ROOT, 5), is!(WrongType));
    assert!(message.ends_with("has type data, not root"), "{message}");

    assert_eq!((first.clone().handles(), second.handles()), (3, 3));
    drop(second);
    assert_eq!(first.handles(), 1);
    first.discard();
    refusal(blocks.local(address, DATA), is!(NoLocalBlock));
}

#[test]
fn a_write_makes_a_block_global_for_every_handle_and_a_copy_is_local_again() {
    let (_scratch, _, blocks) = set_up(1000);
    let block = holding(&blocks, DATA, b"heron");
    let (other, address) = (block.clone(), block.address().unwrap());
    let score = blocks.write(&block).unwrap();
    assert_eq!((score, other.score(), other.address()), (Score::of(b"heron"), score, None));
    refusal(other.write_at(b"H", 0), is!(Immutable));
    refusal(blocks.local(address, DATA), is!(NoLocalBlock));
    assert_eq!(blocks.get(score, DATA, 5).unwrap().handles(), 3);

    let copy = blocks.copy(&block).unwrap();
    let twin = blocks.copy(&copy).unwrap();
    copy.resize(6).unwrap();
    copy.write_at(b"s", 5).unwrap();
    assert_eq!(blocks.write(&copy).unwrap(), Score::of(b"herons"));
    assert_eq!(blocks.write(&twin).unwrap(), score);
    drop(twin);
    assert_eq!((&*block.data(), block.handles()), (&b"heron"[..], 2));
}

#[test]
fn a_full_budget_lists_the_blocks_that_hold_it() {
    let (_scratch, _, blocks) = set_up(300);
    let global = holding(&blocks, DATA, &[1; 100]);
    let (score, again) = (blocks.write(&global).unwrap(), global.clone());
    let leaked = blocks.allocate(BlockType::DIRECTORY, 150).unwrap().score();

    let error = blocks.allocate(DATA, 100).unwrap_err();
    let ErrorKind::Venti(VentiError::OverBudget { held, .. }) = error.kind() else {
        panic!("{error}")
    };
    let listed = Vec::from_iter(held.iter().map(|it| (it.score(), it.size(), it.handles())));
    assert_eq!(listed, [(score, 100, 2), (leaked, 150, 0)]);
    assert!(error.to_string().contains(&format!("{leaked} (directory, 150 bytes, handles: 0)")));

    drop((global, again));
    let local = blocks.allocate(DATA, 150).unwrap();
    refusal(local.resize(151), is!(OverBudget));
    refusal(blocks.get(score, DATA, 100), is!(OverBudget));
    local.discard();
    assert_eq!(*blocks.get(score, DATA, 100).unwrap().data(), [1; 100]);
}

#[test]
fn a_hit_needs_no_server_and_a_miss_is_fetched_and_verified() {
    let (scratch, cache, blocks) = set_up(1000);
    let score = blocks.write(&holding(&blocks, DATA, b"heron")).unwrap();
    let file = scratch.directory.path().join(format!("server/{score}.13"));
    fs::write(&file, "egret").unwrap();
    assert_eq!(*blocks.get(score, DATA, 5).unwrap().data(), *b"heron");
    refusal(blocks.get(score, DATA, 4), is!(TooLong));
    let as_root = blocks.get(score, BlockType::ROOT, 5).unwrap_err();
    assert_eq!(as_root.io_kind(), io::ErrorKind::NotFound);

    cache.clear().unwrap();
    refusal(blocks.get(score, DATA, 5), is!(WrongScore));
    assert_eq!(cache.len().unwrap(), 0);
    fs::write(&file, "heron").unwrap();
    assert_eq!(*blocks.get(score, DATA, 5).unwrap().data(), *b"heron");
    assert_eq!(cache.len().unwrap(), 1);
}

#[test]
fn a_block_too_large_for_the_cache_file_still_works() {
    let (_scratch, cache, blocks) = set_up(1 << 20);
    refusal(blocks.allocate(DATA, MAX_BLOCK_LEN + 1), is!(TooLong));
    let score = blocks.write(&holding(&blocks, DATA, &[7; MAX_BLOCK_LEN])).unwrap();
    assert!(*blocks.get(score, DATA, usize::MAX).unwrap().data() == [7; MAX_BLOCK_LEN]);
    assert_eq!(cache.len().unwrap(), 0);
}

#[test]
fn a_replaced_write_function_gets_every_block_but_the_empty_one() {
    let (scratch, _, blocks) = set_up(1000);
    let queue = Arc::new(Mutex::new(Vec::new()));
    let queued = Arc::clone(&queue);
    let blocks = blocks.with_write_function(move |_, block_type, data| {
        queued.lock().unwrap().push((block_type, data.to_vec()));
        Ok(Score::of(data))
    });
    blocks.write(&holding(&blocks, BlockType::ROOT, b"heron")).unwrap();
    assert_eq!(blocks.write(&holding(&blocks, DATA, b"")).unwrap(), Score::of(b""));
    assert_eq!(*blocks.get(Score::EMPTY, DATA, 0).unwrap().data(), *b"");
    assert_eq!(*queue.lock().unwrap(), [(BlockType::ROOT, b"heron".to_vec())]);
    assert_eq!(fs::read_dir(scratch.directory.path().join("server")).unwrap().count(), 0);
}

#[test]
fn a_write_that_goes_wrong_leaves_the_block_local() {
    let (_scratch, cache, blocks) = set_up(1000);
    let block = holding(&blocks, DATA, b"heron");
    let failing = blocks.with_write_function(|_, _, _| Err(io::Error::other("read only")));
    refusal(failing.write(&block), |kind| matches!(kind, ErrorKind::Store(_)));
    let lying = blocks.with_write_function(|_, _, _| Ok(Score::EMPTY));
    refusal(lying.write(&block), is!(WrongScore));
    let pointers = holding(&blocks, DATA.parent().unwrap(), block.score().as_bytes());
    refusal(blocks.write(&pointers), is!(PointsToLocal));
    assert_eq!(cache.len().unwrap(), 0);

    let rival = block.clone();
    let racing = blocks.with_write_function(move |server, block_type, data| {
        rival.write_at(b"H", 0)?;
        server.write(block_type, data)
    });
    refusal(racing.write(&block), is!(ChangedWhileWritten));
    assert_eq!(blocks.write(&block).unwrap(), Score::of(b"Heron"));
}

#[test]
fn types_and_scores_take_only_what_venti_has() {
    let above =
        |leaf| Vec::from_iter(std::iter::successors(Some(leaf), |it: &BlockType| it.parent()));
    let all = [DATA, BlockType::DIRECTORY, BlockType::ROOT].map(above).concat();
    assert_eq!(all, Vec::from_iter((0..=255).filter_map(BlockType::from_number)));
    assert_eq!((all[11].to_string(), all[11].child()), ("directory+3".into(), Some(all[10])));
    for text in ["", "da39", &"g".repeat(40), &"é".repeat(20), &"0".repeat(41)] {
        refusal(text.parse::<Score>(), is!(NotAScore));
    }
}
