//! JSON, for the values that it holds exactly. Neither direction recurses.

use jiter::{Jiter, JiterError, NumberAny, NumberInt, Peek};
use pyo3::exceptions::PyValueError;
use pyo3::prelude::*;
use pyo3::types::iter::{BoundDictIterator, BoundListIterator};
use pyo3::types::{PyBool, PyBytes, PyDict, PyFloat, PyInt, PyList, PyString};

use super::dict_keys::DictKeys;
use super::limit::Limit;
use super::nesting::Nesting;
use super::sharing::{Seen, may_be_shared};
use crate::Object;
use crate::interpreter::{NoCollection, call};

/// Python's own JSON reaches this in no version, unless its limit on recursion is raised.
const MAX_DEPTH: usize = 20_000;
/// Python refuses to parse a longer integer.
const MAX_DIGITS: usize = 4300;
/// A value is JSON though it repeats a string or a number of fewer bytes.
const LEAST_SHARED: usize = 64;
/// A value with fewer floats is JSON, however long they are.
const MANY_FLOATS: usize = 32;
/// The bytes of a float in CBOR.
const BINARY_FLOAT: usize = 9;

enum Rest<'py> {
    List(BoundListIterator<'py>),
    Dict(BoundDictIterator<'py>),
}

struct Writer<'a, 'py> {
    text: Vec<u8>,
    limit: Limit<'a>,
    open: Vec<Rest<'py>>,
    seen: Seen<'py, ()>,
    /// The number of floats, and the bytes that they have taken.
    floats: usize,
    floats_len: usize,
}

/// `None` if JSON would change the value, repeat an object of it, or be much longer than CBOR.
pub fn write(value: &Object<'_>, limit: Limit<'_>) -> PyResult<Option<Vec<u8>>> {
    let (text, open, seen) = (Vec::with_capacity(128), Vec::new(), Seen::default());
    let mut writer = Writer { text, limit, open, seen, floats: 0, floats_len: 0 };
    Ok(writer.write(value)?.then_some(writer.text))
}

/// Each method gives false once JSON has proved unfit.
impl<'py> Writer<'_, 'py> {
    fn write(&mut self, value: &Object<'py>) -> PyResult<bool> {
        let mut is_fit = self.start(value)?;
        while is_fit && let Some(rest) = self.open.last_mut() {
            let (key, next, closer) = match rest {
                Rest::List(rest) => (None, rest.next(), b']'),
                Rest::Dict(rest) => {
                    let (key, next) = rest.next().unzip();
                    (key, next, b'}')
                }
            };
            let Some(next) = next else {
                self.text.push(closer);
                self.open.pop();
                continue;
            };
            if !matches!(self.text.last(), Some(b'[' | b'{')) {
                self.text.push(b',');
            }
            if let Some(key) = key {
                is_fit = key.cast_exact().map_or(Ok(false), |key| self.string(key))?;
                self.text.push(b':');
            }
            is_fit = is_fit && self.start(&next)?;
        }
        Ok(is_fit)
    }

    /// Writes a scalar, or opens a container.
    #[inline]
    fn start(&mut self, value: &Object<'py>) -> PyResult<bool> {
        if let Ok(string) = value.cast_exact::<PyString>() {
            return self.string(string);
        }
        self.limit.reserve(&mut self.text, 0, 0)?;
        if value.is_exact_instance_of::<PyInt>() {
            match value.extract::<i64>() {
                Ok(number) => self.text.extend(itoa::Buffer::new().format(number).as_bytes()),
                Err(_) => return Ok(self.long_integer(value)),
            }
        } else if let Ok(float) = value.cast_exact::<PyFloat>() {
            return Ok(self.float(float.value()));
        } else if let Ok(truth) = value.cast_exact::<PyBool>() {
            self.text.extend_from_slice(if truth.is_true() { b"true" } else { b"false" });
        } else if value.is_none() {
            self.text.extend_from_slice(b"null");
        } else if self.comes_again(value) {
            return Ok(false);
        } else if let Ok(dict) = value.cast_exact::<PyDict>() {
            self.enter(b'{', Rest::Dict(dict.iter()))?;
        } else if let Ok(list) = value.cast_exact::<PyList>() {
            self.enter(b'[', Rest::List(list.iter()))?;
        } else {
            return Ok(false);
        }
        Ok(true)
    }

    #[inline]
    fn comes_again(&mut self, object: &Object<'py>) -> bool {
        !self.open.is_empty() && may_be_shared(object) && self.seen.meet(object, ()).is_some()
    }

    #[inline]
    fn enter(&mut self, opener: u8, rest: Rest<'py>) -> PyResult<()> {
        self.text.push(opener);
        self.open.push(rest);
        Nesting::check_depth(self.open.len(), MAX_DEPTH)
    }

    #[inline]
    fn string(&mut self, object: &Bound<'py, PyString>) -> PyResult<bool> {
        let Ok(string) = object.to_str() else { return Ok(false) };
        if string.len() >= LEAST_SHARED && self.comes_again(object) {
            return Ok(false);
        }
        self.limit.reserve(&mut self.text, string.len(), 0)?;
        write_string(string, &mut self.text);
        Ok(true)
    }

    fn long_integer(&mut self, number: &Object<'py>) -> bool {
        let Ok(digits) = number.str().map(|digits| digits.to_string()) else { return false };
        self.text.extend_from_slice(digits.as_bytes());
        digits.len() < LEAST_SHARED || (digits.len() <= MAX_DIGITS && !self.comes_again(number))
    }

    /// False if CBOR would spare over a quarter of the text.
    #[inline]
    fn float(&mut self, float: f64) -> bool {
        let mut digits = zmij::Buffer::new();
        let digits = match float {
            f64::INFINITY => "Infinity",
            f64::NEG_INFINITY => "-Infinity",
            float => digits.format(float),
        };
        self.text.extend_from_slice(digits.as_bytes());
        (self.floats, self.floats_len) = (self.floats + 1, self.floats_len + digits.len() + 1);
        let spared = self.floats_len.saturating_sub(self.floats * BINARY_FLOAT);
        self.floats < MANY_FLOATS || 4 * spared <= self.text.len()
    }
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
