use std::path::Path;

use ringcache::{Autosync, Cache, Options, Reshape, Residence};

use super::{Peer, Plan};
use crate::data::Key;

/// At its defaults, with a ring that the entries fill to two thirds.
pub struct Ringcache {
    pub cache: Cache,
    pub buffer: Vec<u8>,
}

impl Ringcache {
    pub fn record_len(value_len: usize) -> u64 {
        (24 + size_of::<Key>() + value_len).next_multiple_of(8) as u64
    }

    pub fn options(plan: Plan) -> Options {
        let autosync = if plan.durable { Autosync::EveryWrite } else { Autosync::Off };
        let capacity = plan.entries * Self::record_len(plan.value_len) * 3 / 2;
        // The environment reaches the worker processes too.
        let residence =
            std::env::var_os("HUGE_PAGES").map_or(Residence::Auto, |_| Residence::Memory);
        // A worker process must take the cache as it is, whatever plan it was made by.
        let options = Cache::options().capacity(capacity).reshape(Reshape::Never);
        options.autosync(autosync).residence(residence)
    }
}

impl Peer for Ringcache {
    const NAME: &str = "ringcache";

    fn open(path: &Path, plan: Plan) -> Self {
        Self { cache: Self::options(plan).open_or_create(path).unwrap(), buffer: Vec::new() }
    }

    fn put(&mut self, key: &Key, value: &[u8]) {
        self.cache.put(key, value).unwrap();
    }

    fn put_all(&mut self, entries: &[(Key, Vec<u8>)]) {
        let mut batch = self.cache.transaction();
        entries.iter().for_each(|(key, value)| batch.put(key, value).unwrap());
        batch.commit().unwrap();
    }

    fn get(&mut self, key: &Key, check: impl FnOnce(&[u8])) -> bool {
        self.cache.get_into(key, &mut self.buffer).unwrap().then(|| check(&self.buffer)).is_some()
    }

    fn get_all(&mut self, keys: &[Key], mut check: impl FnMut(usize, &[u8])) {
        self.cache.get_each(keys, |i, value| check(i, value.unwrap())).unwrap();
    }
}
