use std::convert::Infallible;

use minicbor::Encoder;
use minicbor::data::Int;
use pyo3::prelude::*;
use pyo3::types::{
    PyBool, PyBytes, PyDict, PyFloat, PyFrozenSet, PyInt, PyList, PyMemoryView, PySet, PyString,
    PyTuple,
};
use pyo3::{PyTypeInfo, intern};

use super::canonical::{self, Canonical, LEAST_DIGESTED, NO_SEED, Seed};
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
    /// As for a value, but in the [canonical](canonical) form, which is hashed and never read.
    Digest,
}

enum Task<'py> {
    /// With the number of containers around it.
    Object(Object<'py>, usize),
    Buffer(Buffer),
    /// For a digest, this comes before each item of a set, and the next after so many of them.
    StartItem,
    SortItems(usize),
    /// For a digest, this comes after a container that started at `start`. It gives way to its own
    /// digest if it has taken `least` bytes.
    Condense {
        container: Object<'py>,
        start: usize,
        least: usize,
    },
}

pub struct Writer<'a, 'py> {
    purpose: Purpose,
    take_apart: &'a Object<'py>,
    out: Encoder<Vec<u8>>,
    lent: Vec<(usize, Buffer)>,
    lent_len: usize,
    /// The next is the last.
    tasks: Vec<Task<'py>>,
    nesting: Nesting<'py>,
    canonical: Canonical<'py>,
}

/// `take_apart` turns an object of another type into a list of a name and parts.
pub fn write<'py>(
    value: &Object<'py>,
    purpose: Purpose,
    take_apart: &Object<'py>,
) -> PyResult<Pieces<'static>> {
    let mut writer = Writer::new(purpose, take_apart);
    writer.write(value)?;
    Ok(Pieces { bytes: writer.out.into_writer().into(), lent: writer.lent })
}

fn done<T>(written: Result<T, minicbor::encode::Error<Infallible>>) {
    written.expect("a vector takes any write");
}

impl<'a, 'py> Writer<'a, 'py> {
    #[inline]
    pub fn new(purpose: Purpose, take_apart: &'a Object<'py>) -> Self {
        Self {
            purpose,
            take_apart,
            out: Encoder::new(Vec::with_capacity(64)),
            lent: Vec::new(),
            lent_len: 0,
            tasks: Vec::new(),
            nesting: Nesting::up_to(MAX_DEPTH),
            canonical: Canonical::default(),
        }
    }

    /// Adds a value to those that have been written.
    pub fn write(&mut self, value: &Object<'py>) -> PyResult<()> {
        self.object(value, 0)?;
        while let Some(task) = self.tasks.pop() {
            let out = self.out.writer_mut();
            match task {
                Task::Object(object, depth) => self.object(&object, depth)?,
                Task::Buffer(buffer) => self.buffer(buffer),
                Task::StartItem => self.canonical.start_item(out),
                Task::SortItems(count) => self.canonical.sort_items(count, out),
                Task::Condense { container, start, least } => {
                    if out.len() - start >= least {
                        self.canonical.condense(container, start, out);
                    }
                }
            }
        }
        Ok(())
    }

    /// Of all that has been written. Each seed gives other digests.
    pub fn digest(&self, seed: &Seed) -> blake3::Hash {
        canonical::hash(self.take_apart.py(), seed, self.out.writer())
    }

    #[inline]
    fn cast<'o, T: PyTypeInfo>(&self, object: &'o Object<'py>) -> Option<&'o Bound<'py, T>> {
        match self.purpose {
            Purpose::Value | Purpose::Digest => object.cast_exact().ok(),
            Purpose::Key => object.cast().ok(),
        }
    }

    fn object(&mut self, object: &Object<'py>, depth: usize) -> PyResult<()> {
        if let Some(text) = self.cast::<PyString>(object).and_then(|it| it.to_str().ok()) {
            self.string(object, text.len(), |out| done(out.str(text)));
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
            let bytes = bytes.as_bytes();
            self.string(object, bytes.len(), |out| done(out.bytes(bytes)));
        } else if object.is_none() {
            done(self.out.null());
        } else if !self.canonical.repeat(object, self.out.writer_mut()) {
            self.nesting.enter(depth, object)?;
            let (first, start) = (self.tasks.len(), self.out.writer().len());
            let is_built_in = self.built_in_container(object, depth + 1);
            if !is_built_in {
                self.parts(object, depth + 1)?;
            }
            if self.purpose == Purpose::Digest {
                // Taking an object apart costs more than a digest, however short its parts are.
                let least = if is_built_in { LEAST_DIGESTED } else { 0 };
                self.tasks.push(Task::Condense { container: object.clone(), start, least });
            }
            self.tasks[first..].reverse();
        }
        Ok(())
    }

    #[inline]
    fn string(&mut self, object: &Object<'py>, len: usize, write: impl Fn(&mut Encoder<Vec<u8>>)) {
        if len < LEAST_DIGESTED || self.purpose != Purpose::Digest {
            write(&mut self.out);
        } else if !self.canonical.repeat(object, self.out.writer_mut()) {
            let start = self.out.writer().len();
            write(&mut self.out);
            self.canonical.condense(object.clone(), start, self.out.writer_mut());
        }
    }

    /// Writes its start and adds its items to the tasks, first to last. False if it is none.
    fn built_in_container(&mut self, object: &Object<'py>, depth: usize) -> bool {
        let task = |item| Task::Object(item, depth);
        let is_value = self.purpose != Purpose::Key;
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
            let items = Vec::from_iter(set.iter());
            done(self.out.tag(SET).and_then(|out| out.array(items.len() as u64)));
            self.unordered(items, depth);
        } else if is_value && let Some(set) = self.cast::<PyFrozenSet>(object) {
            self.start_object("frozenset", set.len());
            self.unordered(Vec::from_iter(set.iter()), depth);
        } else {
            return false;
        }
        true
    }

    fn unordered(&mut self, items: Vec<Object<'py>>, depth: usize) {
        let (count, items) = (items.len(), items.into_iter().map(|it| Task::Object(it, depth)));
        if self.purpose == Purpose::Digest {
            self.tasks.extend(items.flat_map(|item| [Task::StartItem, item]));
            self.tasks.push(Task::SortItems(count));
        } else {
            self.tasks.extend(items);
        }
    }

    /// The same for an object that Python takes apart.
    fn parts(&mut self, object: &Object<'py>, depth: usize) -> PyResult<()> {
        if self.purpose == Purpose::Digest {
            self.canonical.enter(object, depth);
        }
        let parts = call(self.take_apart, (object,))?;
        // For a key it may give a plain value that is equal to the object.
        let Ok(parts) = parts.cast_exact::<PyList>() else {
            self.tasks.push(Task::Object(parts, depth));
            return Ok(());
        };
        done(self.out.tag(OBJECT).and_then(|out| out.array(parts.len() as u64)));
        for part in parts {
            let is_buffer = part.is_exact_instance_of::<PyMemoryView>();
            let task = if is_buffer {
                Task::Buffer(Buffer::of(&part)?)
            } else {
                Task::Object(part, depth)
            };
            self.tasks.push(task);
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
        let (tag, magnitude) = if number.lt(0)? {
            (NEGATIVE_INTEGER, number.bitnot()?)
        } else {
            (POSITIVE_INTEGER, number)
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
        if self.purpose == Purpose::Digest {
            done(self.out.tag(BUFFER));
            let digest = canonical::hash(self.take_apart.py(), NO_SEED, buffer.bytes());
            return canonical::append(&digest, self.out.writer_mut());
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
