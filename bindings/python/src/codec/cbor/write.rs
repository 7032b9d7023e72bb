use std::convert::Infallible;

use minicbor::Encoder;
use minicbor::data::Int;
use pyo3::prelude::*;
use pyo3::types::{
    PyBool, PyBytes, PyDict, PyFloat, PyFrozenSet, PyInt, PyList, PyMemoryView, PySet, PyString,
    PyTuple,
};
use pyo3::{PyTypeInfo, intern};

use super::{
    ALIGNMENT, BUFFER, LEAST_LENT, MAX_DEPTH, NEGATIVE_INTEGER, OBJECT, PADDING, POSITIVE_INTEGER,
    SET,
};
use crate::Object;
use crate::codec::nesting::Nesting;
use crate::interpreter::{Buffer, call};
use crate::item::Pieces;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Purpose {
    /// Only exact types are written as CBOR's own, since a subclass would come back as its base.
    Value,
    /// A subclass counts as its base, as it does in a dict. Nothing mutable is written.
    Key,
}

enum Task<'py> {
    /// With the number of containers around it.
    Object(Object<'py>, usize),
    Buffer(Buffer),
}

struct Writer<'a, 'py> {
    purpose: Purpose,
    take_apart: &'a Object<'py>,
    out: Encoder<Vec<u8>>,
    lent: Vec<(usize, Buffer)>,
    lent_len: usize,
    /// The next is the last.
    tasks: Vec<Task<'py>>,
    nesting: Nesting<'py>,
}

/// `take_apart` turns an object of another type into a list of a name and parts.
pub fn write<'py>(
    value: &Object<'py>,
    purpose: Purpose,
    take_apart: &Object<'py>,
) -> PyResult<Pieces<'static>> {
    let mut writer = Writer {
        purpose,
        take_apart,
        out: Encoder::new(Vec::with_capacity(64)),
        lent: Vec::new(),
        lent_len: 0,
        tasks: Vec::new(),
        nesting: Nesting::up_to(MAX_DEPTH),
    };
    writer.object(value, 0)?;
    while let Some(task) = writer.tasks.pop() {
        match task {
            Task::Object(object, depth) => writer.object(&object, depth)?,
            Task::Buffer(buffer) => writer.buffer(buffer),
        }
    }
    Ok(Pieces { bytes: writer.out.into_writer().into(), lent: writer.lent })
}

fn done<T>(written: Result<T, minicbor::encode::Error<Infallible>>) {
    written.expect("a vector takes any write");
}

impl<'py> Writer<'_, 'py> {
    #[inline]
    fn cast<'o, T: PyTypeInfo>(&self, object: &'o Object<'py>) -> Option<&'o Bound<'py, T>> {
        match self.purpose {
            Purpose::Value => object.cast_exact().ok(),
            Purpose::Key => object.cast().ok(),
        }
    }

    fn object(&mut self, object: &Object<'py>, depth: usize) -> PyResult<()> {
        if let Some(text) = self.cast::<PyString>(object).and_then(|it| it.to_str().ok()) {
            done(self.out.str(text));
        } else if let Ok(truth) = object.cast_exact::<PyBool>() {
            done(self.out.bool(truth.is_true()));
        } else if self.cast::<PyInt>(object).is_some() {
            match object.extract() {
                Ok(number) => done(self.out.i64(number)),
                Err(_) => self.long_integer(object)?,
            }
        } else if let Some(float) = self.cast::<PyFloat>(object) {
            done(self.out.f64(float.value()));
        } else if let Some(bytes) = self.cast::<PyBytes>(object) {
            done(self.out.bytes(bytes.as_bytes()));
        } else if object.is_none() {
            done(self.out.null());
        } else {
            self.nesting.enter(depth, object)?;
            let first = self.tasks.len();
            self.container(object, depth + 1)?;
            self.tasks[first..].reverse();
        }
        Ok(())
    }

    /// Writes its start, and adds its items to the tasks, first to last.
    fn container(&mut self, object: &Object<'py>, depth: usize) -> PyResult<()> {
        let task = |item| Task::Object(item, depth);
        let is_value = self.purpose == Purpose::Value;
        if let Some(tuple) = self.cast::<PyTuple>(object) {
            self.start_object("tuple", tuple.len());
            self.tasks.extend(tuple.iter().map(task));
        } else if is_value && let Some(list) = self.cast::<PyList>(object) {
            done(self.out.array(list.len() as u64));
            self.tasks.extend(list.iter().map(task));
        } else if is_value && let Some(dict) = self.cast::<PyDict>(object) {
            done(self.out.map(dict.len() as u64));
            self.tasks.extend(dict.iter().flat_map(<[_; 2]>::from).map(task));
        } else if is_value && let Some(set) = self.cast::<PySet>(object) {
            let items = Vec::from_iter(set.iter().map(task));
            done(self.out.tag(SET).and_then(|out| out.array(items.len() as u64)));
            self.tasks.extend(items);
        } else if is_value && let Some(set) = self.cast::<PyFrozenSet>(object) {
            self.start_object("frozenset", set.len());
            self.tasks.extend(set.iter().map(task));
        } else {
            let parts = call(self.take_apart, (object,))?;
            // For a key it may give a plain value that is equal to the object.
            let Ok(parts) = parts.cast_exact::<PyList>() else {
                self.tasks.push(task(parts));
                return Ok(());
            };
            done(self.out.tag(OBJECT).and_then(|out| out.array(parts.len() as u64)));
            for part in parts {
                self.tasks.push(match part.is_exact_instance_of::<PyMemoryView>() {
                    true => Task::Buffer(Buffer::of(&part)?),
                    false => task(part),
                });
            }
        }
        Ok(())
    }

    fn start_object(&mut self, name: &str, parts: usize) {
        done(self.out.tag(OBJECT).and_then(|out| out.array(1 + parts as u64)?.str(name)));
    }

    fn long_integer(&mut self, number: &Object<'py>) -> PyResult<()> {
        let (py, int) = (number.py(), number.py().get_type::<PyInt>());
        // Through the type, so that no method of a subclass runs.
        let number = int.call_method1(intern!(py, "__int__"), (number,))?;
        if let Some(number) = number.extract::<i128>().ok().and_then(|it| Int::try_from(it).ok()) {
            done(self.out.int(number));
            return Ok(());
        }
        let (tag, magnitude) = match number.lt(0)? {
            true => (NEGATIVE_INTEGER, number.bitnot()?),
            false => (POSITIVE_INTEGER, number),
        };
        let bits: usize = magnitude.call_method0(intern!(py, "bit_length"))?.extract()?;
        let bytes = magnitude.call_method1(intern!(py, "to_bytes"), (bits.div_ceil(8), "big"))?;
        let bytes = bytes.cast::<PyBytes>()?.as_bytes();
        done(self.out.tag(tag).and_then(|out| out.bytes(bytes)));
        Ok(())
    }

    fn buffer(&mut self, buffer: Buffer) {
        let len = buffer.bytes().len();
        if len < LEAST_LENT {
            return done(self.out.tag(BUFFER).and_then(|out| out.bytes(buffer.bytes())));
        }
        let mut head = Encoder::new(Vec::new());
        done(head.tag(BUFFER).and_then(|head| head.bytes_len(len as u64)));
        let before = self.lent_len + head.writer().len();
        while !(before + self.out.writer().len()).is_multiple_of(ALIGNMENT) {
            done(self.out.tag(PADDING));
        }
        self.out.writer_mut().extend(head.into_writer());
        self.lent.push((self.out.writer().len(), buffer));
        self.lent_len += len;
    }
}
