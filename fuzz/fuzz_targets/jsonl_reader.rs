//! Any bytes as JSON Lines: no panic. Any bytes as an entry: written and read without loss.
#![no_main]

#[allow(dead_code, unused_imports, reason = "each target uses one reader")]
#[path = "../../src/bin/ringcache/formats/mod.rs"]
mod formats;

use std::io::Cursor;

use formats::{Record, jsonl};

const MAX_ENTRY_LEN: u64 = 1 << 30;

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    if let Ok(mut reader) = jsonl::Reader::new(input, MAX_ENTRY_LEN) {
        while let Ok(Some(record)) = reader.next() {
            assert_round_trip(record);
        }
    }
    assert_round_trip(Record { key: b"k".into(), value: input.into(), expiry: None, stamp: 0 });
});

fn assert_round_trip(record: Record<Vec<u8>>) {
    let mut line = Vec::new();
    jsonl::write(&mut line, &mut record.clone().map_value(Cursor::new)).unwrap();
    let mut reader = jsonl::Reader::new(&line[..], MAX_ENTRY_LEN).unwrap();
    assert_eq!(reader.next().unwrap(), Some(record));
}
