use std::io::{ErrorKind, Write};
use std::net::Shutdown;
use std::time::Duration;

use ringcache::Cache;
use ringcache::venti::{BlockCache, BlockType, MAX_BLOCK_LEN, Score, Server};

use crate::common::volatile;
use crate::mock::{Mock, Peer, message};

const DATA: BlockType = BlockType::DATA;

#[test]
fn a_wrong_short_or_oversized_reply_is_an_error_and_is_not_cached() {
    let replies = [
        (message(13, 1, b"egret"), "check the server"),
        (message(13, 1, b"hero"), "check the server"),
        (message(13, 1, b"heron, and more"), "more than was asked for"),
        (message(13, 1, b"heron")[..7].to_vec(), "hung up"),
        (message(13, 9, b"heron"), "another request"),
        (message(15, 1, b"heron"), "another request"),
        (message(1, 1, b"\0\x09short"), "malformed error"),
        (message(1, 1, b"\0\x03\x1b[m"), r"\x1b[m"),
        (b"\0\x01\x0d\x01".to_vec(), "impossible length"),
        (b"\xff\xff\x0d\x01".to_vec(), "impossible length"),
    ];
    for (reply, complaint) in replies {
        let (mock, client) = Mock::start(move |listener| {
            let mut peer = Peer::greet(listener);
            peer.request();
            peer.send(&reply);
            let _ = peer.0.shutdown(Shutdown::Write);
            peer.wait_for_hang_up();
        });
        let cache = volatile(Cache::options().capacity(1 << 20));
        let got = BlockCache::new(cache.clone(), client, 1 << 20).get(Score::of(b"heron"), DATA, 8);
        let error = got.unwrap_err().to_string();
        assert!(error.contains(complaint), "{error}");
        assert!(cache.is_empty().unwrap());
        mock.finish();
    }
}

#[test]
fn a_server_of_another_protocol_or_version_is_refused() {
    for greeting in [b"venti-04-new\n".to_vec(), b"220 ready\n".to_vec(), vec![b'v'; 2000]] {
        let (mock, client) = Mock::start(move |listener| {
            let mut peer = Peer::accept(listener);
            peer.send(&greeting);
            peer.wait_for_hang_up();
        });
        let error = client.sync().unwrap_err();
        assert_eq!(error.kind(), ErrorKind::InvalidData, "{error}");
        assert!(error.to_string().starts_with("Venti at 127.0.0.1:"), "{error}");
        mock.finish();
    }
}

#[test]
fn a_silent_or_trickling_server_times_out() {
    for trickles in [false, true] {
        let (mock, client) = Mock::start(move |listener| {
            let mut peer = Peer::accept(listener);
            while trickles && peer.0.write_all(b"v").is_ok() {
                std::thread::sleep(Duration::from_millis(20));
            }
            peer.wait_for_hang_up();
        });
        let error = client.timeout(Duration::from_millis(200)).ping().unwrap_err();
        assert_eq!(error.kind(), ErrorKind::TimedOut, "{error}");
        mock.finish();
    }
}

#[test]
fn the_client_reconnects_but_does_not_vouch_for_writes_that_a_restart_may_have_lost() {
    let score = Score::of(b"heron");
    let (mock, client) = Mock::start(move |listener| {
        let mut before = Peer::greet(listener);
        before.answer(15, score.as_bytes());
        before.0.shutdown(Shutdown::Both).unwrap();
        let mut after = Peer::greet(listener);
        after.answer(17, b"");
        after.answer(15, score.as_bytes());
        after.answer(17, b"");
    });
    client.write(DATA, b"heron").unwrap();
    assert_eq!(client.sync().unwrap_err().kind(), ErrorKind::ConnectionAborted);
    client.write(DATA, b"heron").unwrap();
    client.sync().unwrap();
    mock.finish();
}

#[test]
fn the_largest_block_goes_both_ways_and_a_larger_one_is_not_sent() {
    const BLOCK: &[u8] = &[7; MAX_BLOCK_LEN];
    let (mock, client) = Mock::start(|listener| {
        let mut peer = Peer::greet(listener);
        peer.answer(15, Score::of(BLOCK).as_bytes());
        peer.answer(13, BLOCK);
    });
    let error = client.write(DATA, &[7; MAX_BLOCK_LEN + 1]).unwrap_err();
    assert_eq!(error.kind(), ErrorKind::InvalidInput);
    let score = client.write(DATA, BLOCK).unwrap();
    assert!(client.read(score, DATA, usize::MAX).unwrap() == BLOCK);
    mock.finish();
}
