//! A cache in front of a store.

#[path = "../common/mod.rs"]
mod common;
mod directory;
mod growth;
mod loss;
#[cfg(feature = "redis")]
mod redis;
mod through;
mod write_back;

use std::collections::BTreeMap;
use std::io;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::sync::{Arc, Mutex, RwLock};

use ringcache::backing::{Change, Store};

/// A store in memory that a test can watch, break and hold up.
#[derive(Default)]
struct Watched {
    /// What has been flushed, and what has only been written.
    durable: Mutex<BTreeMap<Vec<u8>, Vec<u8>>>,
    written: Mutex<BTreeMap<Vec<u8>, Vec<u8>>>,
    batch_lens: Mutex<Vec<usize>>,
    calls: AtomicUsize,
    flushes: AtomicUsize,
    broken: AtomicBool,
    /// Calls wait while a test holds this for writing.
    gate: RwLock<()>,
}

impl Watched {
    fn new() -> Arc<Self> {
        Arc::default()
    }

    fn enter(&self, key: &[u8]) -> io::Result<()> {
        self.calls.fetch_add(1, SeqCst);
        drop(self.gate.read());
        if self.broken.load(SeqCst) || key == b"poison" {
            Err(io::Error::other("out of order"))
        } else {
            Ok(())
        }
    }

    fn durable(&self, key: impl AsRef<[u8]>) -> Option<Vec<u8>> {
        self.durable.lock().unwrap().get(key.as_ref()).cloned()
    }
}

impl Store for Watched {
    fn fetch(&self, key: &[u8]) -> io::Result<Option<Vec<u8>>> {
        self.enter(key).map(|()| self.written.lock().unwrap().get(key).cloned())
    }

    fn store(&self, key: &[u8], value: &[u8]) -> io::Result<()> {
        self.enter(key)
            .map(|()| drop(self.written.lock().unwrap().insert(key.into(), value.into())))
    }

    fn delete(&self, key: &[u8]) -> io::Result<()> {
        self.enter(key).map(|()| drop(self.written.lock().unwrap().remove(key)))
    }

    fn sync(&self) -> io::Result<()> {
        self.flushes.fetch_add(1, SeqCst);
        self.durable.lock().unwrap().clone_from(&self.written.lock().unwrap());
        Ok(())
    }

    fn write_batch(&self, changes: &[Change<'_>]) -> io::Result<()> {
        assert!(changes.is_sorted_by(|a, b| a.key() < b.key()));
        self.batch_lens.lock().unwrap().push(changes.len());
        changes.iter().try_for_each(|change| match change.value() {
            Some(value) => self.store(change.key(), value),
            None => self.delete(change.key()),
        })
    }
}

/// Another store, with something of the test's own after each write to it.
struct AfterWrite<S, F>(S, F);

impl<S: Store, F: Fn() -> io::Result<()> + Send + Sync + 'static> Store for AfterWrite<S, F> {
    fn fetch(&self, key: &[u8]) -> io::Result<Option<Vec<u8>>> {
        self.0.fetch(key)
    }

    fn store(&self, key: &[u8], value: &[u8]) -> io::Result<()> {
        self.0.store(key, value).and_then(|()| self.1())
    }

    fn delete(&self, key: &[u8]) -> io::Result<()> {
        self.0.delete(key).and_then(|()| self.1())
    }

    fn sync(&self) -> io::Result<()> {
        self.0.sync()
    }
}
