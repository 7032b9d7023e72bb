use pyo3::exceptions::PyValueError;
use pyo3::prelude::*;

use crate::Object;

/// Most values never get this deep, and so pay nothing for the search for a cycle.
const UNWATCHED: usize = 16;

/// Stops the writing of a value that is too deep, or holds itself.
pub struct Nesting<'py> {
    max_depth: usize,
    /// The containers around the present one, but for the outermost few.
    enclosing: Vec<Object<'py>>,
}

impl<'py> Nesting<'py> {
    pub fn up_to(max_depth: usize) -> Self {
        Self { max_depth, enclosing: Vec::new() }
    }

    /// Comes before the items of a container that lies inside `depth` others.
    #[inline]
    pub fn enter(&mut self, depth: usize, container: &Object<'py>) -> PyResult<()> {
        let Some(watched) = depth.checked_sub(UNWATCHED) else { return Ok(()) };
        self.enclosing.truncate(watched);
        if self.enclosing.iter().any(|outer| outer.is(container)) {
            return Err(holds_itself());
        }
        self.enclosing.push(container.clone());
        Self::check_depth(depth + 1, self.max_depth)
    }

    #[inline]
    pub fn check_depth(depth: usize, max_depth: usize) -> PyResult<()> {
        if depth > max_depth {
            return Err(PyValueError::new_err(format!("the value is over {max_depth} deep")));
        }
        Ok(())
    }
}

pub fn holds_itself() -> PyErr {
    PyValueError::new_err("Circular reference: the value holds itself")
}
