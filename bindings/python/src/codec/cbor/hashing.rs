//! Keeps the work of building sets and dicts in proportion to a value's bytes.
//!
//! Python compares each key with all others of its hash, and hashes a tuple by visiting all that it
//! holds, however often. Neither can be interrupted, so the reader counts the work before it is
//! done. The writer counts it too, so as to refuse what the reader would.

use pyo3::exceptions::PyValueError;
use pyo3::prelude::*;
use pyo3::types::{PyBytes, PyInt, PyList, PyString, PyTuple};

use super::MAX_DEPTH;
use crate::Object;
use crate::codec::nesting::Nesting;
use crate::interpreter::call;

/// A value may take so many steps, and so many more for each byte. A step is a few nanoseconds.
const FREE_STEPS: u64 = 1 << 26;
const STEPS_PER_BYTE: u64 = 64;
/// Keys that could cost no more than this, though all had one hash, are not examined.
const UNEXAMINED_STEPS: u64 = 1 << 18;

/// The steps that it takes to hash an item, and at most to compare it with another.
#[derive(Clone, Copy)]
pub struct Heft {
    to_hash: u32,
    to_compare: u32,
    depth: u32,
}

impl Heft {
    pub const LEAST: Self = Self { to_hash: 1, to_compare: 1, depth: 0 };

    fn flat(steps: usize) -> Self {
        let steps = steps.try_into().unwrap_or(u32::MAX);
        Self { to_hash: steps, to_compare: steps, depth: 0 }
    }

    /// That of an integer beyond 64 bits.
    pub fn of_long_integer(len: usize) -> Self {
        Self::flat(2 + len / 16)
    }

    #[inline]
    pub fn of_string(len: usize) -> Self {
        Self::flat(1 + len / 128).keeping_its_hash()
    }

    /// That of a tuple, or of anything else that is hashed through its items.
    pub fn around(items: &[Self]) -> Self {
        items.iter().fold(Self::LEAST, |sum, item| Self {
            to_hash: sum.to_hash.saturating_add(item.to_hash),
            to_compare: sum.to_compare.saturating_add(item.to_compare),
            depth: sum.depth.max(item.depth + 1),
        })
    }

    /// As a string and a frozen set do.
    #[inline]
    pub fn keeping_its_hash(self) -> Self {
        Self { to_hash: 1, ..self }
    }

    /// That of a key that is about to be written. It looks into tuples alone.
    #[inline]
    pub fn of_key(key: &Object<'_>) -> Self {
        if is_plain(key) {
            return Self::LEAST;
        }
        let (mut steps, mut rest, mut next) = (1, Vec::new(), key.cast::<PyTuple>().ok().cloned());
        while let Some(tuple) = next.filter(|_| steps <= u32::MAX as usize) {
            steps += tuple.len();
            rest.extend(tuple.iter().filter_map(|item| item.cast_into::<PyTuple>().ok()));
            next = rest.pop();
        }
        Self::flat(steps.max(2))
    }
}

/// The steps that a value's sets and dicts have taken.
#[derive(Default)]
pub struct Work(u64);

impl Work {
    /// Counts a set or a dict with these keys, and refuses a value of `len` bytes once it is too slow.
    #[inline]
    pub fn add<'a, 'py: 'a>(
        &mut self,
        keys: impl Iterator<Item = (&'a Object<'py>, Heft)> + Clone,
        len: usize,
    ) -> PyResult<()> {
        let (mut count, mut to_compare) = (0u64, 0);
        for (_, heft) in keys.clone() {
            Nesting::check_depth(heft.depth as usize, MAX_DEPTH)?;
            self.0 = self.0.saturating_add(widened(heft.to_hash));
            (count, to_compare) = (count + 1, widened(heft.to_compare).saturating_add(to_compare));
        }
        self.check(len)?;
        // Only short strings and numbers of 64 bits take one step, and few of those have one hash.
        if to_compare > count && count.saturating_mul(to_compare) > UNEXAMINED_STEPS {
            self.0 = self.0.saturating_add(collision_steps(keys)?);
        }
        self.check(len)
    }

    #[inline]
    pub fn check(&self, len: usize) -> PyResult<()> {
        if self.0 > FREE_STEPS.saturating_add(STEPS_PER_BYTE.saturating_mul(len as u64)) {
            return Err(PyValueError::new_err(
                "the value holds a set or dict whose keys take far too long to hash and compare, as \
                 when their hashes collide; store them as a list",
            ));
        }
        Ok(())
    }
}

/// The greatest number stands for any that is greater.
#[inline]
fn widened(steps: u32) -> u64 {
    if steps == u32::MAX { u64::MAX } else { steps.into() }
}

#[inline]
fn is_plain(key: &Object<'_>) -> bool {
    key.is_exact_instance_of::<PyString>()
        || key.is_exact_instance_of::<PyBytes>()
        || (key.is_exact_instance_of::<PyInt>() && key.extract::<i64>().is_ok())
}

/// The steps that it takes to compare the keys of equal hashes.
fn collision_steps<'a, 'py: 'a>(
    keys: impl Iterator<Item = (&'a Object<'py>, Heft)>,
) -> PyResult<u64> {
    let (keys, hefts): (Vec<_>, Vec<_>) = keys.filter(|(_, heft)| heft.to_compare > 1).unzip();
    let Some(py) = keys.first().map(|key| key.py()) else { return Ok(0) };
    let builtins = py.import("builtins")?;
    let hashes = call(&builtins.getattr("map")?, (builtins.getattr("hash")?, keys))?;
    let hashes: Vec<i64> = call(&py.get_type::<PyList>(), (hashes,))?.extract()?;
    let mut hashed = Vec::from_iter(hashes.into_iter().zip(hefts.iter().map(|it| it.to_compare)));
    hashed.sort_unstable_by_key(|&(hash, _)| hash);
    Ok(hashed.chunk_by(|a, b| a.0 == b.0).fold(0, |sum: u64, group| {
        let steps = group.iter().map(|&(_, steps)| widened(steps)).fold(0, u64::saturating_add);
        sum.saturating_add(steps.saturating_mul(group.len() as u64 - 1))
    }))
}
