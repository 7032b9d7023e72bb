//! Holding a cache to the promises that `docs/durability.md` makes about a power cut.

use ringcache::Cache;
use ringcache::backing::Store;

use crate::history::{State, Writer, seed_of};
use crate::serial::{self, Claim, count};
use crate::workload::{Kind, Workload};

/// How far a writer may have got past its last claim and its newest value that is left.
const UNSEEN_STEPS: u64 = 500;

/// Checks the cache, and makes what it holds the start of this boot's history.
pub fn recover(workload: &'static Workload, boot: u64) {
    let (writers, path) = (workload.writers(), workload.path());
    if Claim::handed(&writers[0].name).is_none() {
        std::fs::create_dir_all(path.parent().unwrap()).unwrap();
        workload.options().open_or_create(&path).unwrap();
    }
    let reader = Cache::open_read_only(&path).unwrap();
    count("rebuilds", require_sound(&reader).into());
    let cached = contents(&reader, &writers);
    drop(reader);

    let cache = workload.options().open(&path).unwrap();
    require_sound(&cache);
    assert!(contents(&cache, &writers) == cached, "a read-only handle found other entries");
    count("dirty entries found", cache.stats().unwrap().dirty_entries());

    let mut states = Vec::new();
    for (writer, cached) in writers.iter().zip(cached) {
        // The store is read first, since it is written again as soon as it is attached.
        let read_store = || {
            workload.store().map(|store| writer.read(|key| store.fetch(key.as_bytes()).unwrap()))
        };
        let (stored, mut found) = (read_store(), cached);
        if let Some(backed) = workload.attach(&cache) {
            found = writer.read(|key| backed.get(key).unwrap());
            backed.drain().unwrap();
            assert_eq!(read_store().unwrap(), found, "the drained store differs from the cache");
        }
        if let Some(claim) = Claim::handed(&writer.name) {
            let kept = steps_kept(writer, claim, &found);
            stored.inspect(|stored| require_store_between(writer, claim, kept, stored));
            let entries = found.iter().flatten().count() as u64;
            count(&format!("entries found in {}", workload.name), entries);
            count("unsynced writes lost", claim.written.saturating_sub(kept));
            count("unsynced writes kept", newest(claim, &found).saturating_sub(claim.synced));
        }
        states.push(found);
    }

    // The mark of an empty cache protects nothing while it grows, so some boots start that way.
    if workload.kind == Kind::Growing && seed_of((workload.name, boot)).is_multiple_of(3) {
        writers.iter().for_each(|writer| Claim::withdraw(&writer.name));
        serial::drain();
        cache.clear().unwrap();
        states.iter_mut().for_each(|state| state.fill(None));
    }
    cache.sync().unwrap();
    for (writer, state) in writers.iter().zip(states) {
        writer.save_start(boot, &state);
        Claim { boot, ..Claim::default() }.send(&writer.name);
    }
}

/// Says whether the file needs a rebuild.
fn require_sound(cache: &Cache) -> bool {
    let report = cache.check().unwrap();
    assert!(report.is_sound(), "the check found {:?}", report.problems().first());
    report.needs_recovery()
}

fn contents(cache: &Cache, writers: &[Writer]) -> Vec<State> {
    let states: Vec<_> = writers.iter().map(|it| it.read(|key| cache.get(key).unwrap())).collect();
    let found = states.iter().flatten().flatten().count() as u64;
    assert_eq!(cache.len().unwrap(), found, "the cache has entries that no get finds");
    states
}

/// The last step of the claim's boot that has left a value.
fn newest(claim: Claim, found: &State) -> u64 {
    found.iter().flatten().filter(|it| it.0 == claim.boot).map(|it| it.1).max().unwrap_or(0)
}

/// Finds the last step, at or after the sync, that left exactly `found`, less evictions. There is
/// none if a synced write is lost, an old value is back, or a transaction is there in part.
fn steps_kept(writer: &Writer, claim: Claim, found: &State) -> u64 {
    let evicts = writer.workload.may_lose_entries();
    let differs = |key: usize, due| found[key] != due && !(evicts && found[key].is_none());
    let mut state = writer.load_start(claim.boot);
    let mut wrong = (0..state.len()).filter(|&key| differs(key, state[key])).count();
    let mut nearest = (if claim.synced == 0 { wrong } else { usize::MAX }, 0);
    for step in 1..=claim.written.max(newest(claim, found)) + UNSEEN_STEPS {
        for (key, version) in writer.changes(claim.boot, step) {
            wrong += usize::from(differs(key, version));
            wrong -= usize::from(differs(key, state[key]));
            state[key] = version;
        }
        if step >= claim.synced && wrong <= nearest.0 {
            nearest = (wrong, step);
        }
    }
    let (wrong, step) = nearest;
    if wrong > 0 {
        let state = state_after(writer, claim.boot, step);
        let keys = (0..state.len()).filter(|&key| differs(key, state[key])).take(5);
        let keys: Vec<_> = keys.map(|key| (writer.key(key), found[key], state[key])).collect();
        panic!(
            "the cache is in no state that it had since the sync of {claim:?}. The nearest is step \
             {step}, where {wrong} keys differ. Some, as (key, found, due): {keys:?}"
        );
    }
    step
}

/// Each key of the store must be no older than its last write-back, and no newer than the cache.
fn require_store_between(writer: &Writer, claim: Claim, kept: u64, stored: &State) {
    let oldest = state_after(writer, claim.boot, claim.stored);
    let since: Vec<_> =
        (claim.stored + 1..=kept).flat_map(|step| writer.changes(claim.boot, step)).collect();
    for (key, &version) in stored.iter().enumerate() {
        assert!(
            version == oldest[key] || since.contains(&(key, version)),
            "the store has {version:?} for {}, with {kept} steps kept of {claim:?}",
            writer.key(key)
        );
    }
}

fn state_after(writer: &Writer, boot: u64, steps: u64) -> State {
    let mut state = writer.load_start(boot);
    for (key, version) in (1..=steps).flat_map(|step| writer.changes(boot, step)) {
        state[key] = version;
    }
    state
}
