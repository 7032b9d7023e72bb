//! Nothing is allocated for a length that the input only claims, so memory follows the input's size.

use std::sync::Arc;

use minicbor::Decoder;
use minicbor::data::{Tag, Type};
use pyo3::exceptions::PyValueError;
use pyo3::prelude::*;
use pyo3::types::{
    PyByteArray, PyBytes, PyDict, PyFrozenSet, PyInt, PyList, PySet, PyString, PyTuple,
};
use pyo3::{IntoPyObjectExt, intern};

use super::{
    BUFFER, LEAST_LENT, MAX_DEPTH, NEGATIVE_INTEGER, OBJECT, PADDING, POSITIVE_INTEGER, SET,
};
use crate::Object;
use crate::codec::dict_keys::DictKeys;
use crate::codec::nesting::Nesting;
use crate::codec::unreadable;
use crate::interpreter::{NoCollection, call};

#[derive(Clone, Copy, PartialEq, Eq)]
enum Shape {
    List,
    Dict,
    Set,
    Tuple,
    FrozenSet,
    Object,
}

/// A container whose items are being read.
struct Open {
    shape: Shape,
    /// Where its items start among those that have been read, and how many are to come.
    first: usize,
    missing: u64,
}

enum Token<'py> {
    Whole(Object<'py>),
    Start(Shape, u64),
}

struct Reader<'a, 'py> {
    py: Python<'py>,
    bytes: &'a Arc<Vec<u8>>,
    input: Decoder<'a>,
    put_together: &'a Object<'py>,
    keys: DictKeys<'py>,
}

/// `put_together` makes an object from a list of a name and parts.
pub fn read<'py>(bytes: Vec<u8>, put_together: &Object<'py>) -> PyResult<Object<'py>> {
    let (py, bytes) = (put_together.py(), &Arc::new(bytes));
    let (input, keys) = (Decoder::new(bytes), DictKeys::for_len(bytes.len()));
    Reader { py, bytes, input, put_together, keys }.run()
}

fn invalid(cause: impl std::fmt::Display) -> PyErr {
    PyValueError::new_err(format!("the stored value is not valid CBOR: {cause}"))
}

impl<'py> Reader<'_, 'py> {
    fn run(&mut self) -> PyResult<Object<'py>> {
        let (mut open, mut items) = (Vec::<Open>::new(), Vec::new());
        loop {
            let is_key =
                open.last().is_some_and(|it| it.shape == Shape::Dict && it.missing % 2 == 0);
            let token = self.token(is_key)?;
            if let Some(container) = open.last_mut() {
                container.missing -= 1;
            }
            match token {
                Token::Whole(item) => items.push(item),
                Token::Start(shape, missing) => {
                    open.push(Open { shape, first: items.len(), missing });
                    Nesting::check_depth(open.len(), MAX_DEPTH)?;
                }
            }
            while let Some(Open { shape, first, .. }) = open.pop_if(|it| it.missing == 0) {
                let whole = self.build(shape, &items[first..]);
                items.truncate(first);
                items.push(whole.map_err(|error| unreadable(self.py, "CBOR", error))?);
            }
            if open.is_empty() {
                let is_at_end = self.input.position() == self.bytes.len();
                return items.pop().filter(|_| is_at_end).ok_or_else(|| invalid("bytes follow it"));
            }
        }
    }

    fn token(&mut self, is_key: bool) -> PyResult<Token<'py>> {
        use Type::*;
        let (py, input) = (self.py, &mut self.input);
        let whole = match input.datatype().map_err(invalid)? {
            String if is_key => self.keys.get(py, input.str().map_err(invalid)?).into_any(),
            String => PyString::new(py, input.str().map_err(invalid)?).into_any(),
            U8 | U16 | U32 | U64 => input.u64().map_err(invalid)?.into_bound_py_any(py)?,
            I8 | I16 | I32 | I64 | Int => {
                let number = i128::from(input.int().map_err(invalid)?);
                i64::try_from(number)
                    .map_or_else(|_| number.into_bound_py_any(py), |it| it.into_bound_py_any(py))?
            }
            F32 | F64 => input.f64().map_err(invalid)?.into_bound_py_any(py)?,
            Bool => input.bool().map_err(invalid)?.into_bound_py_any(py)?,
            Null => input.null().map(|()| py.None().into_bound(py)).map_err(invalid)?,
            Bytes => PyBytes::new(py, input.bytes().map_err(invalid)?).into_any(),
            Array => return Ok(Token::Start(Shape::List, self.array()?)),
            Map => {
                let len = input.map().map_err(invalid)?.and_then(|pairs| pairs.checked_mul(2));
                return Ok(Token::Start(Shape::Dict, len.ok_or_else(|| invalid("a long map"))?));
            }
            Tag => {
                let mut tags = std::iter::repeat_with(|| input.tag());
                let tag = tags.find(|tag| !matches!(tag, Ok(PADDING))).unwrap_or(Ok(PADDING));
                return self.tagged(tag.map_err(invalid)?);
            }
            other => return Err(invalid(format_args!("an item of type {other}"))),
        };
        Ok(Token::Whole(whole))
    }

    fn array(&mut self) -> PyResult<u64> {
        self.input.array().map_err(invalid)?.ok_or_else(|| invalid("an array with no length"))
    }

    fn tagged(&mut self, tag: Tag) -> PyResult<Token<'py>> {
        let py = self.py;
        match tag {
            SET => Ok(Token::Start(Shape::Set, self.array()?)),
            OBJECT => {
                let (len, mut after_name) = (self.array()?, self.input.clone());
                let shape = match after_name.str() {
                    Ok("tuple") if len > 0 => Shape::Tuple,
                    Ok("frozenset") if len > 0 => Shape::FrozenSet,
                    _ => return Ok(Token::Start(Shape::Object, len)),
                };
                self.input = after_name;
                Ok(Token::Start(shape, len - 1))
            }
            POSITIVE_INTEGER | NEGATIVE_INTEGER => {
                let bytes = PyBytes::new(py, self.input.bytes().map_err(invalid)?);
                let int = py.get_type::<PyInt>();
                let number = int.call_method1(intern!(py, "from_bytes"), (bytes, "big"))?;
                Ok(Token::Whole(if tag == NEGATIVE_INTEGER { number.bitnot()? } else { number }))
            }
            BUFFER => {
                let data = self.input.bytes().map_err(invalid)?;
                // A small part must not keep a large whole in memory.
                if data.len() < LEAST_LENT.max(self.bytes.len() / 16) {
                    return Ok(Token::Whole(PyByteArray::new(py, data).into_any()));
                }
                let (start, len) = (self.input.position() - data.len(), data.len());
                let memory = Memory { bytes: Arc::clone(self.bytes), start, len };
                memory.into_bound_py_any(py).map(Token::Whole)
            }
            _ => Err(invalid(format_args!("the unknown tag {}", tag.as_u64()))),
        }
    }

    fn build(&self, shape: Shape, items: &[Object<'py>]) -> PyResult<Object<'py>> {
        let py = self.py;
        let no_collection = NoCollection::new(py);
        let (pairs, _) = items.as_chunks::<2>();
        // Hashing anything else may run Python code.
        let is_plain = |key: &Object<'_>| {
            key.is_exact_instance_of::<PyString>() || key.is_exact_instance_of::<PyInt>()
        };
        let (function, argument) = match shape {
            Shape::List => return Ok(PyList::new(py, items)?.into_any()),
            Shape::Tuple => return Ok(PyTuple::new(py, items)?.into_any()),
            Shape::Dict if pairs.iter().all(|[key, _]| is_plain(key)) => {
                let dict = PyDict::new(py);
                pairs.iter().try_for_each(|[key, value]| dict.set_item(key, value))?;
                return Ok(dict.into_any());
            }
            Shape::Dict => {
                let pairs = PyList::new(py, pairs.iter().map(|[key, value]| (key, value)))?;
                (py.get_type::<PyDict>().into_any(), pairs)
            }
            Shape::Set => (py.get_type::<PySet>().into_any(), PyList::new(py, items)?),
            Shape::FrozenSet => (py.get_type::<PyFrozenSet>().into_any(), PyList::new(py, items)?),
            Shape::Object => (self.put_together.clone(), PyList::new(py, items)?),
        };
        drop(no_collection);
        call(&function, (argument,))
    }
}

/// A stretch of this process's copy of a value, which numpy or Arrow takes over as its data.
#[pyclass(frozen, module = "ringcache._native")]
struct Memory {
    /// No reader looks at the stretch again, so the array may write to it.
    bytes: Arc<Vec<u8>>,
    start: usize,
    len: usize,
}

#[pymethods]
impl Memory {
    #[getter(__array_interface__)]
    fn array_interface<'py>(&self, py: Python<'py>) -> PyResult<Bound<'py, PyDict>> {
        let interface = PyDict::new(py);
        let address = self.bytes.as_ptr().expose_provenance() + self.start;
        interface.set_item("version", 3)?;
        interface.set_item("typestr", "|u1")?;
        interface.set_item("shape", (self.len,))?;
        interface.set_item("data", (address, false))?;
        Ok(interface)
    }

    fn __bytes__(&self) -> &[u8] {
        &self.bytes[self.start..][..self.len]
    }
}
