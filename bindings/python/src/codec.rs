//! Python objects as keys and values.
//!
//! A value's bytes carry no tag, so that other languages read them as they are. Its type is in the
//! entry's stamp, and any stamp but the three below means `bytes`.

use std::borrow::Cow;
use std::time::Duration;

use pyo3::exceptions::{PyOverflowError, PyTypeError, PyValueError};
use pyo3::prelude::*;
use pyo3::sync::PyOnceLock;
use pyo3::types::{PyBytes, PyInt, PyString};
use pyo3::{PyTypeInfo, intern};
use ringcache::Expiry;

use crate::item::Item;

// Spelled out so that an application's own small stamps are not mistaken for these, and above 2⁶³
// so that `ringcache load` does not take them for times.
const BYTES: u64 = 0;
const TEXT: u64 = u64::from_be_bytes(*b"\xffpy:text");
const JSON: u64 = u64::from_be_bytes(*b"\xffpy:json");
const CUSTOM: u64 = u64::from_be_bytes(*b"\xffpy:user");

/// The caller's object with `dumps` and `loads`, if there is one.
pub struct Codec(pub Option<Py<PyAny>>);

impl Codec {
    /// Only exact types are stored directly: a subclass would come back as its base.
    pub fn encode<'a>(&self, value: &'a Bound<'_, PyAny>, expiry: Expiry) -> PyResult<Item<'a>> {
        let py = value.py();
        let (bytes, stamp) = if let Ok(bytes) = value.cast_exact::<PyBytes>() {
            (bytes.as_bytes().into(), BYTES)
        } else if let Ok(text) = value.cast_exact::<PyString>() {
            (text.to_str()?.as_bytes().into(), TEXT)
        } else if PyInt::is_exact_type_of(value)
            && let Ok(number) = value.extract()
        {
            return Ok(Item { expiry, ..counter(number) });
        } else if let Some(custom) = &self.0 {
            (dump(custom.bind(py), value)?, CUSTOM)
        } else {
            (dump(exact_json(py)?, value)?, JSON)
        };
        Ok(Item { bytes, stamp, expiry })
    }

    pub fn decode<'py>(&self, py: Python<'py>, item: &Item<'_>) -> PyResult<Bound<'py, PyAny>> {
        let bytes = || PyBytes::new(py, &item.bytes);
        match (item.stamp, &self.0) {
            (TEXT, _) => Ok(PyString::from_bytes(py, &item.bytes)?.into_any()),
            (JSON, _) => match parse_integer(&item.bytes) {
                Some(number) => Ok(PyInt::new(py, number).into_any()),
                None => exact_json(py)?.call_method1(intern!(py, "loads"), (bytes(),)),
            },
            (CUSTOM, Some(custom)) => {
                custom.bind(py).call_method1(intern!(py, "loads"), (bytes(),))
            }
            (CUSTOM, None) => Err(PyValueError::new_err(
                "the value was stored through a codec; open the cache with the same `codec`",
            )),
            _ => Ok(bytes().into_any()),
        }
    }
}

fn exact_json(py: Python<'_>) -> PyResult<&Bound<'_, PyAny>> {
    static MODULE: PyOnceLock<Py<PyModule>> = PyOnceLock::new();
    let module = MODULE.get_or_try_init(py, || py.import("ringcache._json").map(Bound::unbind))?;
    Ok(module.bind(py).as_any())
}

fn dump(codec: &Bound<'_, PyAny>, value: &Bound<'_, PyAny>) -> PyResult<Cow<'static, [u8]>> {
    let dumped = codec.call_method1(intern!(value.py(), "dumps"), (value,))?;
    Ok(bytes_of(&dumped, "the result of a codec's `dumps`")?.to_vec().into())
}

/// A JSON integer is also what the library calls a counter.
pub fn counter(number: i64) -> Item<'static> {
    Item { bytes: number.to_string().into_bytes().into(), stamp: JSON, expiry: Expiry::Never }
}

/// Adds to a counter by the rules of `Cache::increment`, which cannot stamp a new one as an `int`.
pub fn add_to(item: &Item<'_>, delta: i64) -> PyResult<(i64, Item<'static>)> {
    let sum = parse_integer(item.bytes.trim_ascii())
        .filter(|_| item.stamp != CUSTOM)
        .ok_or_else(|| PyValueError::new_err("the value is not a decimal integer of 64 bits"))?
        .checked_add(delta)
        .ok_or_else(overflow)?;
    Ok((sum, Item { stamp: item.stamp, expiry: item.expiry, ..counter(sum) }))
}

pub fn overflow() -> PyErr {
    PyOverflowError::new_err("the counter would overflow 64 bits")
}

fn parse_integer(text: &[u8]) -> Option<i64> {
    str::from_utf8(text).ok()?.parse().ok()
}

pub fn key_bytes<'a>(key: &'a Bound<'_, PyAny>) -> PyResult<&'a [u8]> {
    bytes_of(key, "a key")
}

/// The file does not record a key's type, so it is `str` wherever that loses nothing.
pub fn key_object<'py>(py: Python<'py>, key: &[u8]) -> Bound<'py, PyAny> {
    match str::from_utf8(key) {
        Ok(text) => PyString::new(py, text).into_any(),
        Err(_) => PyBytes::new(py, key).into_any(),
    }
}

/// Both types are immutable, so the slice stays good while the GIL is released.
fn bytes_of<'a>(object: &'a Bound<'_, PyAny>, role: &str) -> PyResult<&'a [u8]> {
    if let Ok(bytes) = object.cast_exact::<PyBytes>() {
        Ok(bytes.as_bytes())
    } else if let Ok(text) = object.cast::<PyString>() {
        Ok(text.to_str()?.as_bytes())
    } else if let Ok(bytes) = object.cast::<PyBytes>() {
        Ok(bytes.as_bytes())
    } else {
        let found = object.get_type().name()?;
        Err(PyTypeError::new_err(format!("{role} must be str or bytes, not {found}")))
    }
}

pub fn expiry(seconds: Option<f64>) -> PyResult<Expiry> {
    Ok(duration(seconds, "expire")?.into())
}

/// A time in the past is zero, and one too far off to hold is no limit at all.
pub fn duration(seconds: Option<f64>, name: &str) -> PyResult<Option<Duration>> {
    if seconds.is_some_and(f64::is_nan) {
        return Err(PyValueError::new_err(format!("`{name}` must be seconds or None, not NaN")));
    }
    Ok(seconds.and_then(|seconds| Duration::try_from_secs_f64(seconds.max(0.0)).ok()))
}
