//! Any bytes as a dump: no panic, and what is accepted survives being written and read again.
#![no_main]

#[allow(dead_code, unused_imports, reason = "each target uses one reader")]
#[path = "../../src/bin/ringcache/formats/mod.rs"]
mod formats;

use formats::{Record, dump};

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let records = read_until_error(input);
    let mut written = Vec::new();
    for record in &records {
        let (value_len, time) = (record.value.len() as u64, dump::time_of(record));
        dump::write_lengths(&mut written, record.key.len(), value_len, time).unwrap();
        written.extend([&record.key[..], b"->", &record.value, b"\n"].concat());
    }
    assert_eq!(read_until_error(&written), records);
});

fn read_until_error(input: &[u8]) -> Vec<Record<Vec<u8>>> {
    let mut reader = dump::Reader::new(input);
    let mut next = || {
        reader.next(|stream, _| {
            let mut value = Vec::new();
            stream.read_to_end(&mut value)?;
            Ok(value)
        })
    };
    std::iter::from_fn(|| next().ok().flatten()).collect()
}
