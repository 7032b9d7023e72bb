//! Any bytes as a dcache file: no panic, no endless replay, and every record lies in the file.
#![no_main]

#[allow(dead_code, unused_imports, reason = "each target uses one reader")]
#[path = "../../src/bin/ringcache/formats/mod.rs"]
mod formats;

use std::io::{self, Cursor};

use formats::dcache::Dcache;

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    read_all(input);
    if let Some((sizes, rest)) = input.split_first_chunk() {
        read_all(&with_header(*sizes, rest));
    }
});

fn read_all(file: &[u8]) {
    let Ok(mut dcache) = Dcache::open(Cursor::new(file)) else { return };
    for located in dcache.records.clone() {
        if let Ok(mut record) = dcache.read(located) {
            assert_eq!(record.key.len() as u64, located.key.len);
            assert_eq!(io::copy(&mut record.value, &mut io::sink()).unwrap(), located.value.len);
        }
    }
}

/// Chance rarely gets past the header, so this puts a plausible one before a small ring and a log.
fn with_header([limit, capacity, write, oldest, end]: [u8; 5], rest: &[u8]) -> Vec<u8> {
    const SLOTS: u32 = 8;
    const RING_OFFSET: u64 = 1024 + 12 * SLOTS as u64;
    let mut file = b"\0DCache\x81".to_vec();
    file.extend([1, SLOTS, u32::from(limit) % SLOTS].map(u32::to_be_bytes).concat());
    file.extend([capacity, write, oldest, end].map(|it| u64::from(it).to_be_bytes()).concat());
    file.extend(RING_OFFSET.to_be_bytes());
    file.resize(RING_OFFSET as usize, 0);
    file.extend(rest);
    file
}
