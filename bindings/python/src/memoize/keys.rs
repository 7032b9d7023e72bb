//! The key of a call: its arguments, bound to the parameters and hashed under the function's
//! fingerprint.

use pyo3::exceptions::{PyException, PyMemoryError, PyTypeError};
use pyo3::prelude::*;
use pyo3::types::{PyDict, PyString, PyTuple};
use pyo3::{PyTraverseError, PyVisit};

use super::Watches;
use crate::Object;
use crate::codec::cbor::Writer;

/// A key ends in so many hexadecimal digits of the hash.
const DIGITS: usize = 32;

#[derive(FromPyObject)]
struct Parameter {
    name: Py<PyString>,
    takes_position: bool,
    takes_keyword: bool,
    /// It is `*args` or `**kwargs`.
    takes_the_rest: bool,
    has_default: bool,
    default: Py<PyAny>,
    is_ignored: bool,
    /// Starts the message of an argument that is refused, and ends it.
    refusal: (String, String),
}

/// The arguments that no parameter has taken yet.
struct Unbound<'a, 'py> {
    positional: &'a Bound<'py, PyTuple>,
    len: usize,
    taken: usize,
    /// A copy, or `None` if there are none.
    keywords: Option<Bound<'py, PyDict>>,
}

impl<'py> Unbound<'_, 'py> {
    /// `None` if the parameter gets no argument.
    fn take(&mut self, parameter: &Parameter) -> PyResult<Option<Object<'py>>> {
        let (py, len) = (self.positional.py(), self.len);
        if parameter.takes_the_rest && parameter.takes_position {
            let first = std::mem::replace(&mut self.taken, len);
            return Ok(Some(self.positional.get_slice(first, len).into_any()));
        }
        if parameter.takes_the_rest {
            return Ok(Some(self.keywords.take().unwrap_or_else(|| PyDict::new(py)).into_any()));
        }
        if parameter.takes_position && self.taken < len {
            self.taken += 1;
            return self.positional.get_item(self.taken - 1).map(Some);
        }
        if parameter.takes_keyword
            && let Some(keywords) = &self.keywords
            && let Some(argument) = keywords.get_item(&parameter.name)?
        {
            keywords.del_item(&parameter.name)?;
            return Ok(Some(argument));
        }
        Ok(parameter.has_default.then(|| parameter.default.bind(py).clone()))
    }

    fn is_empty(&self) -> bool {
        self.taken == self.len && self.keywords.as_ref().is_none_or(|it| it.is_empty())
    }
}

/// The keys of one function, for as long as its fingerprint stays as it is.
#[pyclass(frozen, module = "ringcache._native")]
pub struct NativeKeys {
    /// The prefix, and then room for the digits.
    template: Vec<u8>,
    fingerprint: [u8; blake3::KEY_LEN],
    watches: Py<Watches>,
    /// Those of the watches that must hold for as long as a call runs.
    pub(super) inputs: Py<Watches>,
    parameters: Vec<Parameter>,
    take_apart: Py<PyAny>,
}

impl NativeKeys {
    pub(super) fn are_current(&self, py: Python<'_>) -> bool {
        self.watches.get().hold(py)
    }
}

#[pymethods]
impl NativeKeys {
    #[classattr]
    const DIGITS: usize = DIGITS;

    #[new]
    fn new(
        prefix: Vec<u8>,
        fingerprint: [u8; blake3::KEY_LEN],
        watches: Py<Watches>,
        inputs: Py<Watches>,
        parameters: Vec<Parameter>,
        take_apart: Py<PyAny>,
    ) -> Self {
        let template = [&prefix[..], &[0; DIGITS]].concat();
        Self { template, fingerprint, watches, inputs, parameters, take_apart }
    }

    /// `None` if the arguments do not fit the parameters.
    #[inline]
    pub(super) fn key<'py>(
        &self,
        positional: &Bound<'py, PyTuple>,
        keywords: &Bound<'py, PyDict>,
    ) -> PyResult<Option<Vec<u8>>> {
        let py = positional.py();
        let keywords = if keywords.is_empty() { None } else { Some(keywords.copy()?) };
        let mut unbound = Unbound { positional, len: positional.len(), taken: 0, keywords };
        let mut writer = Writer::for_digest(self.take_apart.bind(py));
        for parameter in &self.parameters {
            let Some(argument) = unbound.take(parameter)? else { return Ok(None) };
            if !parameter.is_ignored {
                writer.write(&argument).map_err(|cause| refusal(py, parameter, cause))?;
            }
        }
        if !unbound.is_empty() {
            return Ok(None);
        }
        let (digest, mut key) = (writer.digest(&self.fingerprint), self.template.clone());
        let digits = &mut key[self.template.len() - DIGITS..];
        hex::encode_to_slice(&digest.as_bytes()[..DIGITS / 2], digits).expect("two digits a byte");
        Ok(Some(key))
    }

    fn __traverse__(&self, visit: PyVisit<'_>) -> Result<(), PyTraverseError> {
        visit.call(&self.watches)?;
        visit.call(&self.inputs)?;
        visit.call(&self.take_apart)?;
        self.parameters.iter().try_for_each(|parameter| visit.call(&parameter.default))
    }
}

fn refusal(py: Python<'_>, parameter: &Parameter, cause: PyErr) -> PyErr {
    if !cause.is_instance_of::<PyException>(py) || cause.is_instance_of::<PyMemoryError>(py) {
        return cause;
    }
    let (subject, cure) = &parameter.refusal;
    PyTypeError::new_err(format!("{subject}: {}; {cure}", cause.value(py)))
}
