//! The workloads that every store runs.

use std::fs::File;
use std::path::Path;

use fastrand::Rng;
use nix::fcntl::{PosixFadviseAdvice, posix_fadvise};

use crate::data::{Values, key};
use crate::peers::{Peer, Plan, Ringcache, Shards};
use crate::processes;
use crate::report::Results;
use crate::timing::{self, SPAN};

/// A store and what it takes to drive it.
pub struct Driver<P> {
    pub peer: P,
    pub values: Values,
    pub random: Rng,
    writes: u64,
}

impl<P: Peer> Driver<P> {
    pub fn new(peer: P, value_len: usize, seed: u64) -> Self {
        Self { peer, values: Values::new(value_len), random: Rng::with_seed(seed), writes: 0 }
    }

    fn open(path: &Path, plan: Plan) -> Self {
        Self::new(P::open(path, plan), plan.value_len, 1)
    }

    pub fn put_new(&mut self) {
        self.peer.put(&key(self.writes), self.values.of(self.writes));
        self.writes += 1;
    }

    pub fn fill(&mut self, entries: u64) -> f64 {
        timing::each(entries, |_| self.put_new())
    }

    pub fn hit(&mut self, among: u64) {
        let id = self.random.u64(..among);
        assert!(self.peer.get(&key(id), |value| self.values.check(id, value)));
    }

    pub fn overwrite(&mut self, among: u64) {
        let id = self.random.u64(..among);
        self.peer.put(&key(id), self.values.rewritten(id, self.random.u8(..)));
    }

    fn miss(&mut self) {
        assert!(!self.peer.get(&key(self.random.u64(1 << 40..)), |_| {}));
    }

    fn hit_64(&mut self, among: u64) {
        let ids = [(); 64].map(|()| self.random.u64(..among));
        self.peer.get_all(&ids.map(key), |i, value| self.values.check(ids[i], value));
    }
}

/// The time of each call in a steady state: the first stretch is thrown away.
pub fn warm(mut work: impl FnMut()) -> f64 {
    timing::during(SPAN, &mut work);
    timing::during(SPAN, work)
}

pub fn round<P: Peer>(directory: &Path, entries: u64, results: &mut Results) {
    let mut note = |workload: &'static str, nanos| results.add(workload, P::NAME, nanos);
    let in_new_directory = || tempfile::tempdir_in(directory).unwrap();
    let plan = Plan { entries, value_len: 100, durable: false };

    let place = in_new_directory();
    let path = &place.path().join("store");
    let mut store = Driver::<P>::open(path, plan);
    note("put into a new file", store.fill(entries));
    note("random hit", warm(|| store.hit(entries)));
    note("random hit, 64 at a time", timing::during(SPAN, || store.hit_64(entries)) / 64.0);
    note("miss", timing::during(SPAN, || store.miss()));
    note("hit among 10,000 hot keys", timing::during(SPAN, || store.hit(entries.min(10_000))));
    // Long enough for ringcache to lap its ring, after which it must copy live entries.
    timing::during(2 * SPAN, || store.overwrite(entries));
    note("overwrite, ring two thirds live", warm(|| store.overwrite(entries)));
    note("two processes, 90% get", processes::run(P::NAME, path, entries, 2, 90));
    let one_file = processes::run(P::NAME, path, entries, 2, 0);
    note("two processes, both overwriting", one_file);
    let is_ours = P::NAME == Ringcache::NAME;
    let sharded = if is_ours { overwrite_shards(directory, plan) } else { one_file };
    note("the same, ringcache in 16 shards", sharded);
    note("16 processes, 90% get", processes::run(P::NAME, path, entries, 16, 90));
    note("16 processes, all overwriting", processes::run(P::NAME, path, entries, 16, 0));
    let [rare, worst] = timing::tail(100_000, || store.hit(entries));
    note("get, p99.9", rare);
    note("get, worst of 100,000", worst);
    let [rare, worst] = timing::tail(100_000, || store.overwrite(entries));
    note("overwrite, p99.9", rare);
    note("overwrite, worst of 100,000", worst);
    drop(store);
    // A tdb with mutexes is emptied when it is reopened.
    if P::NAME != "tdb" {
        drop_from_page_cache(path);
        let mut store = Driver::<P>::open(path, plan);
        note("first 1,000 hits, cold page cache", timing::each(1000, |_| store.hit(entries)));
    }
    drop(place);

    let entries = entries / 10;
    let large = Plan { entries, value_len: 4096, ..plan };
    let place = in_new_directory();
    let mut store = Driver::<P>::open(&place.path().join("store"), large);
    note("4 KiB put", store.fill(entries));
    note("4 KiB get", warm(|| store.hit(entries)));
    drop((store, place));
    // A virtual machine's host takes idle memory back, and is slow to hand it out again.
    let place = in_new_directory();
    let mut store = Driver::<P>::open(&place.path().join("store"), large);
    note("4 KiB put, into memory just freed", store.fill(entries));
    drop((store, place));

    // Each batch adds new keys to a store that has some already.
    let place = in_new_directory();
    let mut store = Driver::<P>::open(&place.path().join("store"), Plan { durable: true, ..plan });
    let mut batch = |ids: std::ops::Range<u64>| {
        let batch: Vec<_> = ids.map(|id| (key(id), store.values.of(id).to_vec())).collect();
        timing::once(|| store.peer.put_all(&batch))
    };
    batch(0..entries);
    let total: f64 = (0..50).map(|n| batch(entries + n * 1000..entries + (n + 1) * 1000)).sum();
    note("durable transaction of 1,000", total / 50.0);
    store.writes = entries + 50_000;
    note("single durable put", timing::during(SPAN, || store.put_new()));
    (0..1000).for_each(|_| store.hit(store.writes));
}

/// Brings shards to the state that the one file is in, and times two processes on them.
fn overwrite_shards(directory: &Path, plan: Plan) -> f64 {
    let place = tempfile::tempdir_in(directory).unwrap();
    let mut store = Driver::<Shards>::open(place.path(), plan);
    store.fill(plan.entries);
    timing::during(4 * SPAN, || store.overwrite(plan.entries));
    processes::run(Shards::NAME, place.path(), plan.entries, 2, 0)
}

pub fn drop_from_page_cache(path: &Path) {
    let file = File::open(path).unwrap();
    file.sync_all().unwrap();
    posix_fadvise(&file, 0, 0, PosixFadviseAdvice::POSIX_FADV_DONTNEED).unwrap();
}
