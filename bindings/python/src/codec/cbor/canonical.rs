//! What turns the writer's output into the input of a digest: equal content gives equal bytes.
//!
//! The items of a set are sorted. Whatever is long gives way to its own digest, which is kept for
//! the next time that the same object is met. So the work follows the objects, however often each
//! is referred to.

use std::collections::HashMap;
use std::hash::{BuildHasherDefault, DefaultHasher};

use pyo3::prelude::*;

use crate::Object;

/// The start of a digest in the output. It is CBOR's "break", with which no item starts.
const DIGEST_MARK: u8 = 0xff;
/// A shorter item costs less to write again than to look up.
pub const LEAST_DIGESTED: usize = 1024;
/// Hashing this much takes long enough to let other threads run.
const LEAST_DETACHED: usize = 1 << 20;

pub type Seed = [u8; blake3::KEY_LEN];
pub const NO_SEED: &Seed = &[0; blake3::KEY_LEN];

#[derive(Default)]
pub struct Canonical<'py> {
    /// By address. Each object is held, so that no other gets that address.
    digests: HashMap<usize, (Object<'py>, blake3::Hash), BuildHasherDefault<DefaultHasher>>,
    /// Where the items of the open sets start in the output.
    item_starts: Vec<usize>,
}

impl<'py> Canonical<'py> {
    /// Writes the digest of an object that has been met before, and says whether there was one.
    pub fn repeat(&self, object: &Object<'py>, out: &mut Vec<u8>) -> bool {
        let known = self.digests.get(&object.as_ptr().addr());
        if let Some((_, digest)) = known {
            append(digest, out);
        }
        known.is_some()
    }

    /// Gives an object whose parts are about to be written a number, which stands for it in those
    /// of them that lead back to it.
    pub fn enter(&mut self, object: &Object<'py>, depth: usize) {
        let mut number = [0; blake3::OUT_LEN];
        number[..8].copy_from_slice(&(self.digests.len() as u64).to_le_bytes());
        number[8..16].copy_from_slice(&(depth as u64).to_le_bytes());
        self.digests.insert(object.as_ptr().addr(), (object.clone(), number.into()));
    }

    /// Replaces the object's bytes, which are the output from `start` on, with their digest.
    pub fn condense(&mut self, object: Object<'py>, start: usize, out: &mut Vec<u8>) {
        let digest = hash(object.py(), NO_SEED, &out[start..]);
        out.truncate(start);
        append(&digest, out);
        self.digests.insert(object.as_ptr().addr(), (object, digest));
    }

    pub fn start_item(&mut self, out: &[u8]) {
        self.item_starts.push(out.len());
    }

    /// Sorts the last `count` items that were started, which end the output.
    pub fn sort_items(&mut self, count: usize, out: &mut [u8]) {
        let starts = self.item_starts.split_off(self.item_starts.len() - count);
        let Some(&first) = starts.first() else { return };
        let ends = starts[1..].iter().copied().chain([out.len()]);
        let mut items =
            Vec::from_iter(starts.iter().zip(ends).map(|(&start, end)| &out[start..end]));
        items.sort_unstable();
        let sorted = items.concat();
        out[first..].copy_from_slice(&sorted);
    }
}

pub fn append(digest: &blake3::Hash, out: &mut Vec<u8>) {
    out.push(DIGEST_MARK);
    out.extend_from_slice(digest.as_bytes());
}

#[inline]
pub fn hash(py: Python<'_>, seed: &Seed, bytes: &[u8]) -> blake3::Hash {
    let hash = || blake3::keyed_hash(seed, bytes);
    if bytes.len() < LEAST_DETACHED { hash() } else { py.detach(hash) }
}
