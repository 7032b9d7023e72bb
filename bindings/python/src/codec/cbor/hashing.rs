//! Keeps the work of building sets and dicts in proportion to a value's bytes.
//!
//! Python compares each key with all others of its hash, and hashes a tuple by visiting all that it
//! holds, however often. Neither can be interrupted, so the work is counted before it is done.

use pyo3::exceptions::PyValueError;
use pyo3::prelude::*;
use pyo3::types::{PyBytes, PyInt, PyList, PyString};

use super::MAX_DEPTH;
use crate::Object;
use crate::codec::nesting::Nesting;
use crate::interpreter::call;

/// A value may take so many steps, and so many more for each byte. A step is some 10 ns.
const FREE_STEPS: u64 = 1 << 22;
const STEPS_PER_BYTE: u64 = 64;
/// Keys that could cost no more than this, though all had one hash, are not examined.
const UNEXAMINED_STEPS: u64 = 1 << 18;
/// The writer allows so many comparisons for each key, which is well within what the reader does.
const COMPARISONS_PER_KEY: u64 = 256;

/// What it takes to hash an item, or to compare it with another.
#[derive(Clone, Copy)]
pub struct Heft {
    steps: u32,
    depth: u32,
}

impl Heft {
    pub const LEAST: Self = Self { steps: 1, depth: 0 };

    /// That of an integer beyond 64 bits.
    pub fn of_long_integer(len: usize) -> Self {
        Self { steps: 2 + (len / 16) as u32, depth: 0 }
    }

    /// A string keeps its hash, and is quick to compare.
    #[inline]
    pub fn of_string(len: usize) -> Self {
        Self { steps: 1 + (len / 512) as u32, depth: 0 }
    }

    /// That of a tuple, or of anything else that is hashed through its items.
    pub fn around(items: &[Self]) -> Self {
        items.iter().fold(Self::LEAST, |sum, item| Self {
            steps: sum.steps.saturating_add(item.steps),
            depth: sum.depth.max(item.depth + 1),
        })
    }
}

/// The steps that the rest of a value may take.
pub struct Budget(u64);

impl Budget {
    pub fn for_len(len: usize) -> Self {
        Self(FREE_STEPS + STEPS_PER_BYTE * len as u64)
    }

    /// Comes before a set or a dict is given these keys.
    pub fn admit<'a, 'py: 'a>(
        &mut self,
        keys: impl Iterator<Item = (&'a Object<'py>, &'a Heft)> + Clone,
    ) -> PyResult<()> {
        let (mut steps, mut count) = (0, 0u64);
        for (_, heft) in keys.clone() {
            Nesting::check_depth(heft.depth as usize, MAX_DEPTH)?;
            if heft.steps == u32::MAX {
                return Err(too_slow());
            }
            (steps, count) = (steps + u64::from(heft.steps), count + 1);
        }
        self.spend(steps)?;
        // Only strings and numbers of 64 bits take one step, and few of those have one hash.
        if steps > count && count.saturating_mul(steps) > UNEXAMINED_STEPS {
            self.spend(collision_steps(keys.map(|(key, heft)| (key, heft.steps.into())))?)?;
        }
        Ok(())
    }

    fn spend(&mut self, steps: u64) -> PyResult<()> {
        self.0 = self.0.checked_sub(steps).ok_or_else(too_slow)?;
        Ok(())
    }
}

/// Refuses to write keys that would be refused when they are read.
pub fn check_keys<'a, 'py: 'a>(
    count: usize,
    keys: impl Iterator<Item = &'a Object<'py>>,
) -> PyResult<()> {
    let (count, keys) = (count as u64, keys.map(|key| (key, 1)));
    let may_be_slow = count * count > UNEXAMINED_STEPS;
    if may_be_slow && collision_steps(keys)? > UNEXAMINED_STEPS + COMPARISONS_PER_KEY * count {
        return Err(too_slow());
    }
    Ok(())
}

fn too_slow() -> PyErr {
    PyValueError::new_err(
        "the value holds a set or dict whose keys take far too long to hash and compare, as when \
         their hashes collide; store them as a list",
    )
}

/// The hashes of strings are random, and hardly two integers of 64 bits have the same.
#[inline]
fn is_plain(key: &Object<'_>) -> bool {
    key.is_exact_instance_of::<PyString>()
        || key.is_exact_instance_of::<PyBytes>()
        || (key.is_exact_instance_of::<PyInt>() && key.extract::<i64>().is_ok())
}

/// The steps that it takes to compare the keys of equal hashes. Each comes with its own steps.
fn collision_steps<'a, 'py: 'a>(
    keys: impl Iterator<Item = (&'a Object<'py>, u64)>,
) -> PyResult<u64> {
    let (keys, steps): (Vec<_>, Vec<_>) = keys.filter(|(key, _)| !is_plain(key)).unzip();
    let Some(py) = keys.first().map(|key| key.py()) else { return Ok(0) };
    let builtins = py.import("builtins")?;
    let hashes = call(&builtins.getattr("map")?, (builtins.getattr("hash")?, keys))?;
    let hashes: Vec<i64> = call(&py.get_type::<PyList>(), (hashes,))?.extract()?;
    let mut hashed = Vec::from_iter(hashes.into_iter().zip(steps));
    hashed.sort_unstable_by_key(|&(hash, _)| hash);
    Ok(hashed.chunk_by(|a, b| a.0 == b.0).fold(0, |sum: u64, group| {
        let steps: u64 = group.iter().map(|&(_, steps)| steps).sum();
        sum.saturating_add(steps.saturating_mul(group.len() as u64 - 1))
    }))
}
