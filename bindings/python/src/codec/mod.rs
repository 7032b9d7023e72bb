//! Python objects as keys and values.
//!
//! A value's bytes carry no tag, so that other languages read them as they are. Its type is in the
//! entry's stamp, and any stamp but the four below means `bytes`.

pub mod cbor;
mod dict_keys;
pub mod json;
mod key;
mod limit;
mod nesting;
mod sharing;

use std::borrow::Cow;

pub use key::{encode_key, key_bytes, key_object};
use limit::{CheckLen, Limit};
use pyo3::exceptions::{PyException, PyOverflowError, PyTypeError, PyValueError};
use pyo3::prelude::*;
use pyo3::types::{PyBytes, PyInt, PyString};
use pyo3::{PyTraverseError, PyVisit};
use ringcache::Expiry;

use crate::Object;
use crate::interpreter::call;
use crate::item::{Item, Outgoing, Pieces};

// Spelled out so that an application's own small stamps are not mistaken for these, and above 2⁶³
// so that `ringcache load` does not take them for times.
pub const BYTES: u64 = 0;
const TEXT: u64 = u64::from_be_bytes(*b"\xffpy:text");
const JSON: u64 = u64::from_be_bytes(*b"\xffpy:json");
const CBOR: u64 = u64::from_be_bytes(*b"\xffpy:cbor");
const CUSTOM: u64 = u64::from_be_bytes(*b"\xffpy:user");

/// How a cache, or one memoized function, turns values into bytes and back.
#[pyclass(frozen, name = "NativeCodec", module = "ringcache._native")]
pub struct Codec {
    /// The two methods of a `Types`.
    take_apart: Py<PyAny>,
    put_together: Py<PyAny>,
    /// The `dumps` and `loads` of the caller's codec, if there is one.
    custom: Option<(Py<PyAny>, Py<PyAny>)>,
}

#[pymethods]
impl Codec {
    #[new]
    fn new(
        take_apart: Py<PyAny>,
        put_together: Py<PyAny>,
        custom: Option<(Py<PyAny>, Py<PyAny>)>,
    ) -> Self {
        Self { take_apart, put_together, custom }
    }

    fn __traverse__(&self, visit: PyVisit<'_>) -> Result<(), PyTraverseError> {
        let custom = self.custom.iter().flat_map(|(dumps, loads)| [dumps, loads]);
        let mut held = [&self.take_apart, &self.put_together].into_iter().chain(custom);
        held.try_for_each(|it| visit.call(it))
    }
}

impl Codec {
    /// Only exact types are stored directly: a subclass would come back as its base.
    #[inline]
    pub fn encode<'a>(
        &self,
        value: &'a Object<'_>,
        expiry: Expiry,
        check_len: CheckLen<'_>,
    ) -> PyResult<Outgoing<'a>> {
        let (py, Self { take_apart, custom, .. }) = (value.py(), self);
        let (bytes, stamp): (Cow<'a, [u8]>, _) = if let Ok(bytes) = value.cast_exact::<PyBytes>() {
            (bytes.as_bytes().into(), BYTES)
        } else if let Some(text) =
            value.cast_exact::<PyString>().ok().and_then(|it| it.to_str().ok())
        {
            (text.as_bytes().into(), TEXT)
        } else if value.is_exact_instance_of::<PyInt>()
            && let Ok(number) = value.extract()
        {
            (counter(number, expiry).bytes.into(), JSON)
        } else if let Some((dumps, _)) = custom {
            (dumped(&call(dumps.bind(py), (value,))?)?.into(), CUSTOM)
        } else if let Some(text) = json::write(value, Limit::new(check_len))? {
            (text.into(), JSON)
        } else {
            let limit = Limit::new(check_len);
            let pieces = cbor::write(value, cbor::Purpose::Value, take_apart.bind(py), limit)?;
            return Ok(Outgoing { pieces, stamp: CBOR, expiry });
        };
        Ok(Outgoing { pieces: Pieces { bytes, lent: Vec::new() }, stamp, expiry })
    }

    #[inline]
    pub fn decode<'py>(&self, py: Python<'py>, item: Item) -> PyResult<Object<'py>> {
        let Self { put_together, custom, .. } = self;
        let bytes = || PyBytes::new(py, &item.bytes);
        match (item.stamp, custom) {
            (TEXT, _) => Ok(PyString::from_bytes(py, &item.bytes)?.into_any()),
            (JSON, _) => match parse_integer(&item.bytes) {
                Some(number) => Ok(PyInt::new(py, number).into_any()),
                None => json::read(py, &item.bytes),
            },
            (CBOR, _) => cbor::read(item.bytes, put_together.bind(py)),
            (CUSTOM, Some((_, loads))) => call(loads.bind(py), (bytes(),)),
            (CUSTOM, None) => Err(PyValueError::new_err(
                "the value was stored through a codec; open the cache with the same `codec`",
            )),
            _ => Ok(bytes().into_any()),
        }
    }
}

fn dumped(result: &Object<'_>) -> PyResult<Vec<u8>> {
    if result.is_instance_of::<PyBytes>() || result.is_instance_of::<PyString>() {
        return Ok(key_bytes(result)?.into_owned());
    }
    let found = result.get_type().name()?;
    Err(PyTypeError::new_err(format!("a codec's `dumps` must give str or bytes, not {found}")))
}

/// Whatever stored bytes make a constructor raise, the caller gets a `ValueError`.
fn unreadable(py: Python<'_>, format: &str, cause: PyErr) -> PyErr {
    if cause.is_instance_of::<PyValueError>(py) || !cause.is_instance_of::<PyException>(py) {
        return cause;
    }
    let error = PyValueError::new_err(format!("the stored {format} cannot be read: {cause}"));
    error.set_cause(py, Some(cause));
    error
}

/// A JSON integer is also what the library calls a counter.
pub fn counter(number: i64, expiry: Expiry) -> Item {
    Item { bytes: itoa::Buffer::new().format(number).into(), stamp: JSON, expiry }
}

/// Adds to a counter by the rules of `Cache::increment`, which cannot stamp a new one as an `int`.
pub fn add_to(item: &Item, delta: i64) -> PyResult<(i64, Item)> {
    let sum = parse_integer(item.bytes.trim_ascii())
        .filter(|_| item.stamp != CUSTOM && item.stamp != CBOR)
        .ok_or_else(|| PyValueError::new_err("the value is not a decimal integer of 64 bits"))?
        .checked_add(delta)
        .ok_or_else(|| PyOverflowError::new_err("the counter would overflow 64 bits"))?;
    Ok((sum, Item { stamp: item.stamp, ..counter(sum, item.expiry) }))
}

#[inline]
fn parse_integer(text: &[u8]) -> Option<i64> {
    // The first byte spares a long list the check of its UTF-8.
    let may_be_one = matches!(text.first(), Some(b'0'..=b'9' | b'-' | b'+'));
    if !may_be_one {
        return None;
    }
    str::from_utf8(text).ok()?.parse().ok()
}
