//! Tells whether the variables that went into a fingerprint still hold what they held.

use pyo3::exceptions::PyValueError;
use pyo3::prelude::*;
use pyo3::types::PyDict;
use pyo3::{PyTraverseError, PyVisit};

use crate::Object;

#[derive(Clone, Copy)]
enum Probe {
    /// An item of a mapping.
    Item,
    /// The type of such an item.
    ItemType,
    Attribute,
    /// The number of items in a mapping.
    Len,
}

struct Watch {
    probe: Probe,
    holder: Py<PyAny>,
    name: Py<PyAny>,
    /// What the probe found, or `None` if the name had no value.
    expected: Option<Py<PyAny>>,
}

impl Watch {
    fn holds(&self, py: Python<'_>) -> bool {
        let (holder, name) = (self.holder.bind(py), self.name.bind(py));
        let expected = self.expected.as_ref();
        let found = match self.probe {
            Probe::Item => item(holder, name),
            Probe::ItemType => item(holder, name).map(|it| it.get_type().into_any()),
            Probe::Attribute => name.cast().ok().and_then(|name| holder.getattr(name).ok()),
            Probe::Len => return holder.len().ok() == expected.and_then(|it| it.extract(py).ok()),
        };
        found.as_ref().map(Bound::as_ptr) == expected.map(Py::as_ptr)
    }
}

fn item<'py>(mapping: &Object<'py>, name: &Object<'py>) -> Option<Object<'py>> {
    match mapping.cast::<PyDict>() {
        Ok(dict) => dict.get_item(name).ok()?,
        Err(_) => mapping.get_item(name).ok(),
    }
}

/// A watch as Python gives it: a probe's name, a holder, a name in it, and what was found there.
#[derive(FromPyObject)]
struct Given(String, Py<PyAny>, Py<PyAny>, Py<PyAny>);

#[pyclass(frozen, module = "ringcache._native")]
pub struct Watches(Vec<Watch>);

#[pymethods]
impl Watches {
    /// `absent` is what was found where a name had no value.
    #[new]
    fn new(watches: Vec<Given>, absent: &Object<'_>) -> PyResult<Self> {
        let watches = watches.into_iter().map(|Given(probe, holder, name, found)| {
            let probe = match &*probe {
                "item" => Probe::Item,
                "item type" => Probe::ItemType,
                "attribute" => Probe::Attribute,
                "len" => Probe::Len,
                _ => return Err(PyValueError::new_err(format!("unknown probe `{probe}`"))),
            };
            Ok(Watch { probe, holder, name, expected: Some(found).filter(|it| !it.is(absent)) })
        });
        watches.collect::<PyResult<_>>().map(Self)
    }

    pub fn hold(&self, py: Python<'_>) -> bool {
        self.0.iter().all(|watch| watch.holds(py))
    }

    fn __traverse__(&self, visit: PyVisit<'_>) -> Result<(), PyTraverseError> {
        self.0.iter().try_for_each(|watch| {
            visit.call(&watch.holder)?;
            visit.call(&watch.name)?;
            visit.call(&watch.expected)
        })
    }
}
