//! A key is a str's UTF-8, a bytes itself, or else a mark and then CBOR.

use std::borrow::Cow;

use pyo3::exceptions::PyValueError;
use pyo3::prelude::*;
use pyo3::types::{PyBytes, PyString};

use super::cbor::{self, Purpose};
use super::limit::Limit;
use crate::Object;
use crate::hooks::hooks;

/// No str has it, since it is not UTF-8.
const MARK: &[u8] = b"\xffpy:key:";

/// What is borrowed is immutable, so it stays good while the GIL is released.
#[inline]
pub fn key_bytes<'a>(key: &'a Object<'_>) -> PyResult<Cow<'a, [u8]>> {
    if let Ok(bytes) = key.cast_exact::<PyBytes>() {
        Ok(bytes.as_bytes().into())
    } else if let Ok(text) = key.cast::<PyString>() {
        Ok(text.to_str()?.as_bytes().into())
    } else if let Ok(bytes) = key.cast::<PyBytes>() {
        Ok(bytes.as_bytes().into())
    } else {
        let take_apart = hooks(key.py())?.take_key_apart.bind(key.py());
        let refuse = |_| Err(PyValueError::new_err("a key exceeds the limit of 65536 bytes"));
        let written = cbor::write(key, Purpose::Key, take_apart, Limit::new(&refuse))?;
        Ok([MARK, &written.joined()].concat().into())
    }
}

/// An object that is the same key. It is a str wherever that loses nothing, and bytes as a last
/// resort, such as for a key that names a class.
pub fn key_object<'py>(py: Python<'py>, key: &[u8]) -> Object<'py> {
    let typed = || {
        let put_together = hooks(py).ok()?.put_key_together.bind(py);
        let object = cbor::read(key.strip_prefix(MARK)?.to_vec(), put_together).ok()?;
        key_bytes(&object).is_ok_and(|again| again == key).then_some(object)
    };
    match str::from_utf8(key) {
        Ok(text) => PyString::new(py, text).into_any(),
        Err(_) => typed().unwrap_or_else(|| PyBytes::new(py, key).into_any()),
    }
}

#[pyfunction]
pub fn encode_key<'py>(key: &Object<'py>) -> PyResult<Bound<'py, PyBytes>> {
    Ok(PyBytes::new(key.py(), &key_bytes(key)?))
}
