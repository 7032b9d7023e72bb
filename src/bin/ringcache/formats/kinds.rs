//! Naming input that is of no kind that can be read.

use anyhow::{Result, bail};

use super::dcache;

const DECOMPRESS: &str = "pipe it through its decompressor";
const EXPORT: &str = "export it as CSV or JSON Lines";

/// Where each kind has its signature, that signature, what the kind is, and the way out.
const KINDS: [(usize, &[u8], &str, &str); 21] = [
    (0, b"\x1f\x8b", "compressed with gzip", DECOMPRESS),
    (0, b"\xfd7zXZ", "compressed with xz", DECOMPRESS),
    (0, b"\x28\xb5\x2f\xfd", "compressed with zstd", DECOMPRESS),
    (0, b"\x04\x22\x4d\x18", "compressed with lz4", DECOMPRESS),
    (4, b"1AY&SY", "compressed with bzip2", DECOMPRESS),
    (
        0,
        b"PK\x03\x04",
        "a ZIP archive, or a spreadsheet like .xlsx",
        "unpack it, or save it as CSV",
    ),
    (0, b"\xd0\xcf\x11\xe0", "an Office file, such as .xls", "save it as CSV"),
    (257, b"ustar\0", "a tar archive", "unpack it"),
    (257, b"ustar  \0", "a tar archive", "unpack it"),
    (0, b"\x89RINGC\r\n", "a ringcache file", "`ringcache dump` prints its entries"),
    (0, &dcache::SIGNATURE, "a dcache file", "use `ringcache import`"),
    (0, b"SQLite format 3\0", "an SQLite database", EXPORT),
    (16, b"\xde\xc0\xef\xbe", "an LMDB database", EXPORT),
    (0, b"PAR1\x15", "a Parquet file", EXPORT),
    (0, b"REDIS00", "a Redis snapshot", EXPORT),
    (0, b"\x80\x04\x95", "a Python pickle", EXPORT),
    (0, b"\x80\x05\x95", "a Python pickle", EXPORT),
    (0, b"%PDF-", "a PDF document", EXPORT),
    (0, b"<?xml", "XML", EXPORT),
    (0, b"<!doctype html", "a web page", EXPORT),
    (0, b"<html", "a web page", EXPORT),
];

/// So much of the start is enough for every signature.
pub const START_LEN: u64 = 512;

pub fn refuse_other_kinds(start: &[u8]) -> Result<()> {
    // A signature that is not at the very start could be part of a key.
    if start.starts_with(b"{") {
        return Ok(());
    }
    let is_at = |offset: usize, signature: &[u8]| {
        let found = start.get(offset..offset + signature.len());
        found.is_some_and(|found| found.eq_ignore_ascii_case(signature))
    };
    match KINDS.iter().find(|(offset, signature, ..)| is_at(*offset, signature)) {
        Some((.., kind, way_out)) => bail!("the input is {kind}; {way_out}"),
        None => Ok(()),
    }
}
