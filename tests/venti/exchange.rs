//! A session recorded from plan9port's server, which the client must repeat byte for byte.

use std::io::ErrorKind;

use ringcache::venti::{BlockType, Score, Server};

use crate::mock::{Mock, Peer};

const RECORDING: &str = include_str!("../fixtures/venti/exchange.txt");

fn from_hex(text: &str) -> Vec<u8> {
    let pairs = (0..text.len()).step_by(2).map(|at| &text[at..at + 2]);
    pairs.map(|pair| u8::from_str_radix(pair, 16).unwrap()).collect()
}

fn padded(text: &str) -> Vec<u8> {
    [text.as_bytes(), &[0; 128][text.len()..]].concat()
}

#[test]
fn the_client_sends_the_recorded_requests_and_understands_the_replies() {
    let (mock, client) = Mock::start(|listener| {
        let (mut peer, mut requests) = (Peer::accept(listener), 0);
        for line in RECORDING.lines() {
            match line.split_at(2) {
                ("< ", reply) => peer.send(&from_hex(reply)),
                ("> ", request) => {
                    assert_eq!(peer.take(request.len() / 2), from_hex(request), "{line}");
                    requests += 1;
                }
                _ => {}
            }
        }
        assert_eq!(requests, 23);
    });
    let client = client.identify("recorder", "anonymous");
    assert!(client.ping().unwrap_err().to_string().ends_with(": unknown request"));

    let (data, pointer) = (BlockType::DATA, BlockType::DATA.parent().unwrap());
    let write = |block_type, block: &[u8]| {
        let score = client.write(block_type, block).unwrap();
        assert_eq!(score, Score::of(block));
        score
    };
    let heron = b"The heron counts pebbles at dawn";
    let leaves = [write(data, heron), write(data, b"and forgets by noon.\n")];
    assert_eq!(leaves[0].to_string(), "ef8ef70434413de74f09706fca6d3665f6d65c17");
    let pointers = leaves.map(|score| *score.as_bytes()).concat();
    let top = write(pointer, &pointers);
    let entry =
        [&from_hex("000000001ff42000050000000000000000002015")[..], top.as_bytes()].concat();
    let directory = write(BlockType::DIRECTORY, &entry);
    let names = [padded("heron"), padded("demo")].concat();
    let root = [&[0, 2], &names[..], directory.as_bytes(), &[0x20, 0], &[0; 20]].concat();
    let root_score = write(BlockType::ROOT, &root);
    assert_eq!(write(data, b""), Score::EMPTY);
    write(data, heron);

    assert_eq!(client.read(leaves[0], data, 8192).unwrap(), heron);
    assert_eq!(client.read(leaves[0], data, 32).unwrap(), heron);
    assert_eq!(client.read(top, pointer, 8192).unwrap(), pointers);
    assert_eq!(client.read(directory, BlockType::DIRECTORY, 8192).unwrap(), entry);
    assert_eq!(client.read(root_score, BlockType::ROOT, 300).unwrap(), root);

    let misses = |score: Score, block_type: BlockType| {
        let error = client.read(score, block_type, 8192).unwrap_err();
        let words = format!("no block with score {score}/{} exists", block_type.number());
        assert!(error.kind() == ErrorKind::NotFound && error.to_string().ends_with(&words));
    };
    misses("ebebe4a3c07de4c8a5b211c2b1b6b3049514fc25".parse().unwrap(), data);
    misses(leaves[0], BlockType::DIRECTORY);
    let too_small = client.read(leaves[0], data, 4).unwrap_err();
    assert_eq!(too_small.kind(), ErrorKind::Other);
    assert!(too_small.to_string().ends_with("asked for 4 need at least 32"));
    misses(Score::EMPTY, data);
    assert_eq!(client.read(Score::local(0), data, 8192).unwrap(), b"");
    misses(Score::local(7), data);

    client.sync().unwrap();
    drop(client);
    mock.finish();
}
