//! JSON, for the values that it holds exactly. Neither direction recurses.

use jiter::{Jiter, JiterError, NumberAny, NumberInt, Peek};
use pyo3::exceptions::PyValueError;
use pyo3::prelude::*;
use pyo3::types::iter::{BoundDictIterator, BoundListIterator};
use pyo3::types::{PyBool, PyBytes, PyDict, PyFloat, PyInt, PyList, PyString};

use super::dict_keys::DictKeys;
use super::nesting::Nesting;
use crate::Object;
use crate::interpreter::{NoCollection, call};

/// Python's own JSON reaches this in no version, unless its limit on recursion is raised.
const MAX_DEPTH: usize = 20_000;
/// Python refuses to parse a longer integer.
const MAX_DIGITS: usize = 4300;

enum Rest<'py> {
    List(BoundListIterator<'py>),
    Dict(BoundDictIterator<'py>),
}

/// `None` if JSON would change the value.
pub fn write(value: &Object<'_>) -> PyResult<Option<Vec<u8>>> {
    let (mut text, mut open) = (Vec::with_capacity(128), Vec::new());
    let (mut nesting, mut value) = (Nesting::up_to(MAX_DEPTH), value.clone());
    loop {
        if let Some(is_exact) = write_scalar(&value, &mut text) {
            if !is_exact {
                return Ok(None);
            }
        } else if let Ok(dict) = value.cast_exact::<PyDict>() {
            nesting.enter(open.len(), &value)?;
            text.push(b'{');
            open.push(Rest::Dict(dict.iter()));
        } else if let Ok(list) = value.cast_exact::<PyList>() {
            nesting.enter(open.len(), &value)?;
            text.push(b'[');
            open.push(Rest::List(list.iter()));
        } else {
            return Ok(None);
        }
        value = loop {
            let (key, next, closer) = match open.last_mut() {
                None => return Ok(Some(text)),
                Some(Rest::List(rest)) => (None, rest.next(), b']'),
                Some(Rest::Dict(rest)) => {
                    let (key, next) = rest.next().unzip();
                    (key, next, b'}')
                }
            };
            let Some(next) = next else {
                text.push(closer);
                open.pop();
                continue;
            };
            if !matches!(text.last(), Some(b'[' | b'{')) {
                text.push(b',');
            }
            if let Some(key) = key {
                let Some(key) = key.cast_exact::<PyString>().ok().and_then(|it| it.to_str().ok())
                else {
                    return Ok(None);
                };
                write_string(key, &mut text);
                text.push(b':');
            }
            break next;
        };
    }
}

/// Says whether JSON holds the value, or gives `None` if it is no scalar.
#[inline]
fn write_scalar(value: &Object<'_>, text: &mut Vec<u8>) -> Option<bool> {
    if let Ok(string) = value.cast_exact::<PyString>() {
        return Some(string.to_str().map(|string| write_string(string, text)).is_ok());
    } else if value.is_exact_instance_of::<PyInt>() {
        if let Ok(number) = value.extract::<i64>() {
            text.extend_from_slice(itoa::Buffer::new().format(number).as_bytes());
            return Some(true);
        }
        let digits = value.str().ok().map(|digits| digits.to_string());
        let digits = digits.filter(|digits| digits.len() <= MAX_DIGITS);
        return Some(digits.map(|digits| text.extend_from_slice(digits.as_bytes())).is_some());
    } else if let Ok(float) = value.cast_exact::<PyFloat>() {
        let mut digits = zmij::Buffer::new();
        text.extend_from_slice(match float.value() {
            f64::INFINITY => b"Infinity",
            f64::NEG_INFINITY => b"-Infinity",
            float => digits.format(float).as_bytes(),
        });
    } else if let Ok(truth) = value.cast_exact::<PyBool>() {
        text.extend_from_slice(if truth.is_true() { b"true" } else { b"false" });
    } else if value.is_none() {
        text.extend_from_slice(b"null");
    } else {
        return None;
    }
    Some(true)
}

#[inline]
fn write_string(string: &str, text: &mut Vec<u8>) {
    // Without a branch for each byte, so that the compiler can test many at once.
    let is_special = |byte: u8| (byte < b' ') | (byte == b'"') | (byte == b'\\');
    if string.bytes().fold(false, |found, byte| found | is_special(byte)) {
        serde_json::to_writer(text, string).expect("a vector takes any write");
    } else {
        text.push(b'"');
        text.extend_from_slice(string.as_bytes());
        text.push(b'"');
    }
}

enum Open<'py> {
    List(Bound<'py, PyList>),
    /// With the key of the value being read.
    Dict(Bound<'py, PyDict>, Bound<'py, PyString>),
}

enum Failure {
    Syntax(JiterError),
    Python(PyErr),
}

#[pyfunction(name = "load_json")]
pub fn read<'py>(py: Python<'py>, text: &[u8]) -> PyResult<Object<'py>> {
    use jiter::{JiterErrorType::JsonError, JsonErrorType::NumberOutOfRange};
    match parse(py, text) {
        Ok(value) => Ok(value),
        // A program that has lifted Python's limit on digits may have such an integer in its file.
        Err(Failure::Syntax(error)) if error.error_type == JsonError(NumberOutOfRange) => {
            let loads = py.import("json")?.getattr("loads")?;
            call(&loads, (PyBytes::new(py, text),))
                .map_err(|error| super::unreadable(py, "JSON", error))
        }
        Err(Failure::Syntax(error)) => {
            Err(PyValueError::new_err(format!("the stored value is not valid JSON: {error}")))
        }
        Err(Failure::Python(error)) => Err(error),
    }
}

fn parse<'py>(py: Python<'py>, text: &[u8]) -> Result<Object<'py>, Failure> {
    let _no_collection = NoCollection::new(py);
    let mut parser = Jiter::new(text).with_allow_inf_nan();
    let (mut keys, mut open) = (DictKeys::for_len(text.len()), Vec::new());
    let mut next = parser.peek()?;
    loop {
        Nesting::check_depth(open.len(), MAX_DEPTH)?;
        let mut value = match next {
            Peek::String => PyString::new(py, parser.known_str()?).into_any(),
            Peek::Object => match parser.known_object()? {
                Some(key) => {
                    open.push(Open::Dict(PyDict::new(py), keys.get(py, key)));
                    next = parser.peek()?;
                    continue;
                }
                None => PyDict::new(py).into_any(),
            },
            Peek::Array => match parser.known_array()? {
                Some(first) => {
                    open.push(Open::List(PyList::empty(py)));
                    next = first;
                    continue;
                }
                None => PyList::empty(py).into_any(),
            },
            Peek::True | Peek::False => {
                PyBool::new(py, parser.known_bool(next)?).to_owned().into_any()
            }
            Peek::Null => parser.known_null().map(|()| py.None().into_bound(py))?,
            _ => {
                let start = parser.current_index();
                match parser.known_number(next)? {
                    NumberAny::Int(NumberInt::Int(number)) => PyInt::new(py, number).into_any(),
                    NumberAny::Int(NumberInt::BigInt(_)) => {
                        let digits = PyBytes::new(py, parser.slice_to_current(start));
                        py.get_type::<PyInt>().call1((digits,))?
                    }
                    NumberAny::Float(float) => PyFloat::new(py, float).into_any(),
                }
            }
        };
        next = loop {
            match open.last_mut() {
                None => return Ok(parser.finish().map(|()| value)?),
                Some(Open::List(list)) => {
                    list.append(&value)?;
                    if let Some(next) = parser.array_step()? {
                        break next;
                    }
                }
                Some(Open::Dict(dict, key)) => {
                    dict.set_item(&*key, &value)?;
                    if let Some(next) = parser.next_key()? {
                        *key = keys.get(py, next);
                        break parser.peek()?;
                    }
                }
            }
            value = match open.pop() {
                Some(Open::List(list)) => list.into_any(),
                Some(Open::Dict(dict, _)) => dict.into_any(),
                None => value,
            };
        };
    }
}

impl From<JiterError> for Failure {
    fn from(error: JiterError) -> Self {
        Self::Syntax(error)
    }
}

impl From<PyErr> for Failure {
    fn from(error: PyErr) -> Self {
        Self::Python(error)
    }
}
