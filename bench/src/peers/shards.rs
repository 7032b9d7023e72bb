use std::path::Path;

use super::{Peer, Plan, Ringcache};
use crate::data::Key;

/// The same ring as [`Ringcache`] has, in sixteen files.
pub struct Shards(ringcache::Shards, Vec<u8>);

impl Peer for Shards {
    const NAME: &str = "shards";

    fn open(path: &Path, plan: Plan) -> Self {
        Self(Ringcache::options(plan).open_or_create_shards(path, 16).unwrap(), Vec::new())
    }

    fn put(&mut self, key: &Key, value: &[u8]) {
        self.0.put(key, value).unwrap();
    }

    fn put_all(&mut self, entries: &[(Key, Vec<u8>)]) {
        entries.iter().for_each(|(key, value)| self.put(key, value));
    }

    fn get(&mut self, key: &Key, check: impl FnOnce(&[u8])) -> bool {
        self.0.get_into(key, &mut self.1).unwrap().then(|| check(&self.1)).is_some()
    }
}
