//! Any bytes as JSON Lines or a table: no panic. Any entry: written and read without loss.
#![no_main]

#[allow(dead_code, unused_imports, reason = "each target uses one reader")]
#[path = "../../src/bin/ringcache/formats/mod.rs"]
mod formats;

use std::io::{Cursor, Read};

use formats::rows::{Dialect, Rows};
use formats::text::Lines;
use formats::{Record, entries, jsonl};

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let table = |key, value| {
        Rows::of_table(lines(input)?, entries::wanted(key, value), Dialect::default()).ok()
    };
    for rows in [json(input), table(None, None), table(Some("1"), Some("2"))].into_iter().flatten()
    {
        let mut reader = entries::Reader { rows, time_unit: None };
        while let Ok(Some(record)) = reader.next(read_all) {
            assert_round_trip(record);
        }
    }
    let (key, value) = (b"k".into(), input.into());
    assert_round_trip(Record { key, value, expiry: None, stamp: 0, appends: true });
});

fn lines(input: &[u8]) -> Option<Lines<'_>> {
    Lines::new(input, input.len() as u64, "").ok()
}

fn json(input: &[u8]) -> Option<Rows<'_, 8>> {
    Some(Rows::of_json(lines(input)?, entries::wanted(None, None)))
}

fn assert_round_trip(record: Record<Vec<u8>>) {
    let mut line = Vec::new();
    jsonl::write(&mut line, &mut record.clone().map_value(Cursor::new)).unwrap();
    // Half of the shorter limit ends inside most values, which are then streamed.
    for limit in [1 << 30, line.len() as u64] {
        let lines = Lines::new(&line[..], limit, "").unwrap();
        let rows = Rows::of_json(lines, entries::wanted(None, None));
        let read = entries::Reader { rows, time_unit: None }.next(read_all);
        assert_eq!(read.unwrap().as_ref(), Some(&record));
    }
}

fn read_all(value: &mut dyn Read) -> anyhow::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    Ok(value.read_to_end(&mut bytes).map(|_| bytes)?)
}
