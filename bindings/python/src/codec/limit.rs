//! Stops the writing of a value that has grown too long, before it takes the process's memory.

use pyo3::exceptions::PyMemoryError;
use pyo3::prelude::*;

/// Is given a length. It gives the most that is allowed, or the error if that is less.
pub type CheckLen<'a> = &'a dyn Fn(usize) -> PyResult<usize>;

/// A value shorter than this is written with no question asked. The library still checks it.
/// It is also the limit on a key.
const UNCHECKED: usize = 64 << 10;
/// No number, and no start of an item, takes more.
const LONGEST_HEAD: usize = 32;

pub struct Limit<'a> {
    allowed: usize,
    check: CheckLen<'a>,
}

impl<'a> Limit<'a> {
    pub const NONE: Self = Self { allowed: usize::MAX, check: &Ok };

    pub fn new(check: CheckLen<'a>) -> Self {
        Self { allowed: UNCHECKED, check }
    }

    /// Makes room in `out` for an item of at least `len` bytes. `elsewhere` more belong to the
    /// value, but are not in `out`.
    #[inline]
    pub fn reserve(&mut self, out: &mut Vec<u8>, len: usize, elsewhere: usize) -> PyResult<()> {
        let total = out.len() + len + elsewhere;
        if total > self.allowed {
            self.allowed = (self.check)(total)?;
        }
        out.try_reserve(len + LONGEST_HEAD).map_err(|_| PyMemoryError::new_err(()))
    }
}
