//! The formats that entries are read from and written to.
//!
//! Nothing here knows of a cache or of the rest of the tool, so the fuzz targets include this
//! directory as it is.

pub mod dcache;
pub mod dump;
pub mod entries;
pub mod json;
pub mod jsonl;
pub mod kinds;
pub mod remarks;
pub mod rows;
pub mod tai64;
pub mod text;
pub mod times;
pub mod trace;

use std::time::SystemTime;

/// One entry on its way in or out. The value is bytes, or a stream of them.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Record<V> {
    pub key: Vec<u8>,
    pub value: V,
    pub expiry: Option<SystemTime>,
    pub stamp: u64,
    /// It adds to its key's values, and does not replace them.
    pub appends: bool,
}

impl<V> Record<V> {
    pub fn map_value<W>(self, change: impl FnOnce(V) -> W) -> Record<W> {
        let Self { key, value, expiry, stamp, appends } = self;
        Record { key, value: change(value), expiry, stamp, appends }
    }
}

/// No cache takes a longer key, so no reader sets memory aside for one.
const MAX_KEY_LEN: u64 = ringcache::MAX_KEY_LEN as u64;

fn check_key_len(len: u64) -> anyhow::Result<()> {
    anyhow::ensure!(len > 0, "the key is empty; the minimum is 1 byte");
    anyhow::ensure!(len <= MAX_KEY_LEN, "a key of {len} bytes exceeds the limit of {MAX_KEY_LEN}");
    Ok(())
}
