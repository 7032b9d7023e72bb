//! Any bytes as a Venti server's replies: no panic, and no block longer than was asked for.
#![no_main]

#[path = "../../src/venti/wire.rs"]
mod wire;

use std::io::{self, Read, Write};

use ringcache::venti::{BlockType, MAX_BLOCK_LEN, Score};

/// Chance rarely gets past this.
const GREETING: &[u8] = b"venti-04:02-fuzz\n\0\x06\x05\0\0\0\0\0";
const MAX_LEN: usize = 64;

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let _ = converse(input, 0);
    if let Some((&first_call, replies)) = input.split_first() {
        let _ = converse(GREETING.chain(replies), first_call);
    }
});

fn converse(replies: impl Read, first_call: u8) -> io::Result<()> {
    let mut session = wire::Session::open(Server(replies), "fuzz", "anonymous")?;
    for call in (usize::from(first_call)..).take(8) {
        match call % 4 {
            0 => {
                let block = session.read(Score::EMPTY, BlockType::DATA, MAX_LEN)?;
                assert!(block.unwrap_or_default().len() <= MAX_LEN);
            }
            1 => drop(session.write(BlockType::ROOT, b"block")?),
            2 => drop(session.sync()?),
            _ => drop(session.ping()?),
        }
    }
    session.goodbye()
}

/// Says its piece whatever it is told.
struct Server<R>(R);

impl<R: Read> Read for Server<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.0.read(buffer)
    }
}

impl<R> Write for Server<R> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
