//! The stores under test, each at its fastest settings that survive a killed process.

mod lmdb;
mod ringcache;
mod shards;
mod sqlite;
mod tdb;

use std::path::Path;

pub use self::ringcache::Ringcache;
use crate::data::Key;
pub use lmdb::Lmdb;
pub use shards::Shards;
pub use sqlite::Sqlite;
pub use tdb::Tdb;

/// What a store is about to hold.
#[derive(Clone, Copy)]
pub struct Plan {
    pub entries: u64,
    pub value_len: usize,
    /// Every write must be on disk when it returns.
    pub durable: bool,
}

/// Each call is one lock or transaction.
pub trait Peer {
    const NAME: &str;

    /// Creates the store if there is none.
    fn open(path: &Path, plan: Plan) -> Self;

    fn put(&mut self, key: &Key, value: &[u8]);

    fn put_all(&mut self, entries: &[(Key, Vec<u8>)]);

    /// Shows `check` the value, in place where the store allows. False on a miss.
    fn get(&mut self, key: &Key, check: impl FnOnce(&[u8])) -> bool;

    /// Every key must be present.
    fn get_all(&mut self, keys: &[Key], mut check: impl FnMut(usize, &[u8])) {
        for (i, key) in keys.iter().enumerate() {
            assert!(self.get(key, |value| check(i, value)));
        }
    }
}
