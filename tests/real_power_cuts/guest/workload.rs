//! The caches under test.

use std::path::PathBuf;

use ringcache::backing::{Backed, DirectoryStore, Mode};
use ringcache::{Cache, Options, Policy};

use crate::history::Writer;

#[derive(Clone, Copy, PartialEq)]
pub enum Kind {
    /// Its entries exceed its capacity.
    Evicting,
    /// Its entries fit.
    Keeping,
    /// Two writers fill and empty it. It stays below its limit, and starts so small that its index
    /// must grow as well as its ring.
    Growing,
    /// What it evicts must be in its store.
    Backed(Mode),
}

pub struct Workload {
    pub name: &'static str,
    pub kind: Kind,
    policy: Policy,
    capacity: u64,
    /// The keys of each writer.
    pub keys: usize,
    pub longest_value: usize,
}

pub const WORKLOADS: &[Workload] = &[
    Workload::new("fifo", Kind::Evicting, Policy::Fifo, 512 << 10, 1000, 2000),
    Workload::new("lru", Kind::Evicting, Policy::Lru, 512 << 10, 1000, 2000),
    Workload::new("none", Kind::Keeping, Policy::None, 1 << 20, 400, 2000),
    Workload::new("back", Kind::Backed(Mode::WriteBack), Policy::Lru, 128 << 10, 100, 4000),
    Workload::new("through", Kind::Backed(Mode::WriteThrough), Policy::Lru, 128 << 10, 20, 4000),
    Workload::new("grow_none", Kind::Growing, Policy::None, 2 << 10, 300, 8000),
    Workload::new("grow_lru", Kind::Growing, Policy::Lru, 2 << 10, 300, 8000),
];

impl Workload {
    const fn new(
        name: &'static str,
        kind: Kind,
        policy: Policy,
        capacity: u64,
        keys: usize,
        longest_value: usize,
    ) -> Self {
        Self { name, kind, policy, capacity, keys, longest_value }
    }

    /// Whether a cut may cost synced entries. That is so even below a growing cache's limit: an
    /// entry that may be evicted is moved, and its old place reused, with no sync in between.
    pub fn may_lose_entries(&self) -> bool {
        self.policy != Policy::None && !matches!(self.kind, Kind::Backed(_))
    }

    pub fn path(&self) -> PathBuf {
        format!("/disk/{}/cache", self.name).into()
    }

    pub fn options(&self) -> Options {
        // An emulated machine on a busy host can stall for long.
        let options = Cache::options().lock_timeout(None);
        let options = options.policy(self.policy).capacity(self.capacity);
        if self.kind == Kind::Growing { options.max_capacity(1 << 30) } else { options }
    }

    pub fn store(&self) -> Option<DirectoryStore> {
        matches!(self.kind, Kind::Backed(_))
            .then(|| DirectoryStore::open(self.path().with_extension("store")).unwrap())
    }

    pub fn attach(&self, cache: &Cache) -> Option<Backed> {
        let Kind::Backed(mode) = self.kind else { return None };
        Some(Backed::options(mode).attach(cache.clone(), self.store()?).unwrap())
    }

    pub fn writers(&'static self) -> Vec<Writer> {
        let count = if self.kind == Kind::Growing { 2 } else { 1 };
        (0..count).map(|n| Writer { workload: self, name: format!("{}{n}", self.name) }).collect()
    }
}
