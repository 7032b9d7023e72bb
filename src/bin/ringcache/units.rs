//! Numbers as people write and read them.

use std::time::Duration;

use indicatif::BinaryBytes;

use crate::formats::times;

/// `64M`, `64MiB` or `1000000`. K, M, G and T are powers of 1,024.
pub fn parse_size(text: &str) -> Result<u64, String> {
    let parsed = parse_size::Config::new().with_binary().parse_size(text);
    parsed.map_err(|error| format!("{error}; write a size like 64M, 64MiB or 1000000"))
}

/// `90s`, `2h` or `1h 30m`. A bare number is seconds.
pub fn parse_duration(text: &str) -> Result<Duration, String> {
    let parsed = text.parse().map(Duration::from_secs).or_else(|_| times::parse_with_units(text));
    parsed.map_err(|error| error.to_string())
}

pub fn parse_mode(text: &str) -> Result<u32, &'static str> {
    let mode = u32::from_str_radix(text, 8).ok().filter(|&mode| mode <= 0o777);
    mode.ok_or("write permissions in octal, like 600 or 664")
}

/// A value's place among those of its key. People count from 1, the library from 0.
pub fn parse_nth(text: &str) -> Result<usize, &'static str> {
    let index = text.parse::<usize>().ok().and_then(|nth| nth.checked_sub(1));
    index.ok_or("values are counted from 1, which is the oldest")
}

/// Exact, and rounded too where that is easier to read.
pub fn show_bytes(bytes: u64) -> String {
    if bytes < 1024 { bytes.to_string() } else { format!("{bytes} ({})", BinaryBytes(bytes)) }
}

pub fn count(number: u64, one: &str, many: &str) -> String {
    format!("{number} {}", if number == 1 { one } else { many })
}
