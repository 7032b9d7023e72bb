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

use super::hashing::{Heft, Work};
use super::{
    BUFFER, LEAST_LENT, MAX_DEPTH, NEGATIVE_INTEGER, OBJECT, PADDING, POSITIVE_INTEGER, REFERENCE,
    SET, SHARED,
};
use crate::Object;
use crate::codec::dict_keys::DictKeys;
use crate::codec::nesting::Nesting;
use crate::codec::unreadable;
use crate::interpreter::{Allocation, NoCollection, call};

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
    mark: Option<usize>,
}

enum Token<'py> {
    Whole(Object<'py>, Heft),
    Start(Shape, u64),
    /// The next item comes again.
    Mark,
}

/// An item that comes again.
struct Marked<'py> {
    item: Object<'py>,
    heft: Heft,
    /// Only what Python has put together may come again as the part of another such object.
    may_be_part: bool,
}

struct Reader<'a, 'py> {
    py: Python<'py>,
    bytes: &'a Arc<Allocation>,
    input: Decoder<'a>,
    put_together: &'a Object<'py>,
    keys: DictKeys<'py>,
    /// The items of the open containers, and the heft of each.
    items: Vec<Object<'py>>,
    hefts: Vec<Heft>,
    /// `None` until the item is whole.
    marked: Vec<Option<Marked<'py>>>,
    work: Work,
}

/// `put_together` makes an object from a list of a name and parts.
pub fn read<'py>(bytes: Vec<u8>, put_together: &Object<'py>) -> PyResult<Object<'py>> {
    let (len, bytes) = (bytes.len(), &Arc::new(Allocation::from(bytes)));
    let mut reader = Reader {
        py: put_together.py(),
        bytes,
        input: Decoder::new(bytes.as_slice()),
        put_together,
        keys: DictKeys::for_len(len),
        items: Vec::with_capacity(16),
        hefts: Vec::with_capacity(16),
        marked: Vec::new(),
        work: Work::default(),
    };
    reader.run()
}

fn invalid(cause: impl std::fmt::Display) -> PyErr {
    PyValueError::new_err(format!("the stored value is not valid CBOR: {cause}"))
}

impl<'py> Reader<'_, 'py> {
    fn run(&mut self) -> PyResult<Object<'py>> {
        let (mut open, mut mark) = (Vec::<Open>::new(), None);
        loop {
            match self.token(open.last())? {
                Token::Mark if mark.is_some() => return Err(invalid("an item with two marks")),
                Token::Mark => {
                    mark = Some(self.marked.len());
                    self.marked.push(None);
                    continue;
                }
                Token::Whole(item, heft) => {
                    open.last_mut().into_iter().for_each(|around| around.missing -= 1);
                    self.push(item, heft, mark.take(), false);
                }
                Token::Start(shape, missing) => {
                    open.last_mut().into_iter().for_each(|around| around.missing -= 1);
                    open.push(Open { shape, first: self.items.len(), missing, mark: mark.take() });
                    Nesting::check_depth(open.len(), MAX_DEPTH)?;
                }
            }
            while let Some(container) = open.pop_if(|it| it.missing == 0) {
                self.close(&container).map_err(|error| unreadable(self.py, "CBOR", error))?;
            }
            if open.is_empty() {
                let is_at_end = self.input.position() == self.input.input().len();
                let value = self.items.pop().filter(|_| is_at_end);
                return value.ok_or_else(|| invalid("bytes follow it"));
            }
        }
    }

    #[inline(always)]
    fn push(&mut self, item: Object<'py>, heft: Heft, mark: Option<usize>, may_be_part: bool) {
        if let Some(mark) = mark {
            self.marked[mark] = Some(Marked { item: item.clone(), heft, may_be_part });
        }
        self.items.push(item);
        self.hefts.push(heft);
    }

    /// Puts a container in the place of its items.
    fn close(&mut self, &Open { shape, first, mark, .. }: &Open) -> PyResult<()> {
        let (items, hefts) = (&self.items[first..], &self.hefts[first..]);
        let (keys, len) = (items.iter().zip(hefts.iter().copied()), self.input.input().len());
        match shape {
            Shape::Dict => self.work.add(keys.step_by(2), len)?,
            Shape::Set | Shape::FrozenSet => self.work.add(keys, len)?,
            Shape::List | Shape::Tuple | Shape::Object => {}
        }
        let heft = match shape {
            Shape::List | Shape::Dict | Shape::Set => Heft::LEAST,
            Shape::FrozenSet => Heft::around(hefts).keeping_its_hash(),
            Shape::Tuple | Shape::Object => Heft::around(hefts),
        };
        let whole = self.build(shape, items)?;
        self.items.truncate(first);
        self.hefts.truncate(first);
        self.push(whole, heft, mark, shape == Shape::Object);
        Ok(())
    }

    #[inline(always)]
    fn token(&mut self, around: Option<&Open>) -> PyResult<Token<'py>> {
        use Type::*;
        let (py, start, input) = (self.py, self.input.position(), &mut self.input);
        let is_key = around.is_some_and(|it| it.shape == Shape::Dict && it.missing % 2 == 0);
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
                return self.tagged(tag.map_err(invalid)?, around);
            }
            other => return Err(invalid(format_args!("an item of type {other}"))),
        };
        Ok(Token::Whole(whole, Heft::of_string(self.input.position() - start)))
    }

    fn array(&mut self) -> PyResult<u64> {
        self.input.array().map_err(invalid)?.ok_or_else(|| invalid("an array with no length"))
    }

    fn tagged(&mut self, tag: Tag, around: Option<&Open>) -> PyResult<Token<'py>> {
        let py = self.py;
        match tag {
            SHARED => Ok(Token::Mark),
            REFERENCE => {
                let number = self.input.u32().map_err(invalid)? as usize;
                let is_part = around.is_some_and(|it| it.shape == Shape::Object);
                match self.marked.get(number) {
                    Some(Some(Marked { item, heft, may_be_part })) if *may_be_part || !is_part => {
                        Ok(Token::Whole(item.clone(), *heft))
                    }
                    _ => Err(invalid("a reference to nothing that may come there")),
                }
            }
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
                let bytes = self.input.bytes().map_err(invalid)?;
                let (heft, bytes) = (Heft::of_long_integer(bytes.len()), PyBytes::new(py, bytes));
                let int = py.get_type::<PyInt>();
                let number = int.call_method1(intern!(py, "from_bytes"), (bytes, "big"))?;
                let number = if tag == NEGATIVE_INTEGER { number.bitnot()? } else { number };
                Ok(Token::Whole(number, heft))
            }
            BUFFER => {
                let data = self.input.bytes().map_err(invalid)?;
                // A small part must not keep a large whole in memory.
                if data.len() < LEAST_LENT.max(self.input.input().len() / 16) {
                    return Ok(Token::Whole(PyByteArray::new(py, data).into_any(), Heft::LEAST));
                }
                let (start, len) = (self.input.position() - data.len(), data.len());
                let memory = Memory { bytes: Arc::clone(self.bytes), start, len };
                Ok(Token::Whole(memory.into_bound_py_any(py)?, Heft::LEAST))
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
    bytes: Arc<Allocation>,
    start: usize,
    len: usize,
}

#[pymethods]
impl Memory {
    #[getter(__array_interface__)]
    fn array_interface<'py>(&self, py: Python<'py>) -> PyResult<Bound<'py, PyDict>> {
        let interface = PyDict::new(py);
        let address = self.bytes.writable_address() + self.start;
        interface.set_item("version", 3)?;
        interface.set_item("typestr", "|u1")?;
        interface.set_item("shape", (self.len,))?;
        interface.set_item("data", (address, false))?;
        Ok(interface)
    }

    fn __bytes__(&self) -> &[u8] {
        &self.bytes.as_slice()[self.start..][..self.len]
    }
}
