use minicbor::Encoder;
use minicbor::data::Int;
use pyo3::exceptions::PyMemoryError;
use pyo3::prelude::*;
use pyo3::types::{
    PyBool, PyBytes, PyDict, PyFloat, PyFrozenSet, PyInt, PyList, PyMemoryView, PySet, PyString,
    PyTuple,
};
use pyo3::{PyTypeInfo, intern};

use super::canonical::{self, Canonical, LEAST_DIGESTED, NO_SEED, Seed};
use super::hashing::{Heft, Work};
use super::splices::Splices;
use super::{BUFFER, LEAST_LENT, MAX_DEPTH, NEGATIVE_INTEGER, OBJECT, POSITIVE_INTEGER, SET, done};
use crate::Object;
use crate::codec::limit::Limit;
use crate::codec::nesting::Nesting;
use crate::codec::sharing::may_be_shared;
use crate::interpreter::{Buffer, call};
use crate::item::Pieces;

/// A shorter string costs less to write again than to look up.
const LEAST_SHARED: usize = 16;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Purpose {
    /// Only exact types are written as CBOR's own, since a subclass would come back as its base.
    /// An object that comes again is written once.
    Value,
    /// As for a value, but each object is written wherever it comes.
    Name,
    /// A subclass counts as its base, as it does in a dict. Nothing mutable is written.
    Key,
    /// As for a value, but in the [canonical](canonical) form, which is hashed and never read.
    Digest,
}

enum Task<'py> {
    /// With the number of containers around it.
    Object(Object<'py>, usize),
    /// The same for a part of an object that Python has taken apart.
    Part(Object<'py>, usize),
    Buffer(Buffer),
    /// This comes after the items of an object that may come again.
    Close(usize),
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

impl<'py> Task<'py> {
    fn object(&self) -> Option<&Object<'py>> {
        if let Self::Object(object, _) = self { Some(object) } else { None }
    }
}

/// Whether the reader makes it with no call of Python's half.
fn is_built_in(object: &Object<'_>) -> bool {
    object.is_exact_instance_of::<PyString>()
        || object.is_exact_instance_of::<PyInt>()
        || object.is_exact_instance_of::<PyBytes>()
        || object.is_exact_instance_of::<PyDict>()
        || object.is_exact_instance_of::<PyList>()
        || object.is_exact_instance_of::<PyTuple>()
        || object.is_exact_instance_of::<PySet>()
        || object.is_exact_instance_of::<PyFrozenSet>()
}

pub struct Writer<'a, 'py> {
    purpose: Purpose,
    take_apart: &'a Object<'py>,
    out: Encoder<Vec<u8>>,
    limit: Limit<'a>,
    splices: Splices<'py>,
    work: Work,
    /// The parts that Python has given. While they live, what they hold counts as shared.
    kept: Vec<Object<'py>>,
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
    limit: Limit<'_>,
) -> PyResult<Pieces<'static>> {
    let mut writer = Writer::new(purpose, take_apart, limit);
    writer.write(value)?;
    writer.work.check(writer.out.writer().len() + writer.splices.len)?;
    Ok(writer.splices.join(writer.out.into_writer()))
}

impl<'a, 'py> Writer<'a, 'py> {
    #[inline]
    pub fn for_digest(take_apart: &'a Object<'py>) -> Self {
        Self::new(Purpose::Digest, take_apart, Limit::NONE)
    }

    #[inline]
    fn new(purpose: Purpose, take_apart: &'a Object<'py>, limit: Limit<'a>) -> Self {
        Self {
            purpose,
            take_apart,
            out: Encoder::new(Vec::with_capacity(128)),
            limit,
            splices: Splices::default(),
            work: Work::default(),
            kept: Vec::new(),
            tasks: Vec::new(),
            nesting: Nesting::up_to(MAX_DEPTH),
            canonical: Canonical::default(),
        }
    }

    /// Adds a value to those that have been written.
    pub fn write(&mut self, value: &Object<'py>) -> PyResult<()> {
        self.object(value, 0, false)?;
        while let Some(task) = self.tasks.pop() {
            let out = self.out.writer_mut();
            match task {
                Task::Object(object, depth) => self.object(&object, depth, true)?,
                // A constructor may copy its parts, so a reference there could make much of little.
                Task::Part(part, depth) => self.object(&part, depth, !is_built_in(&part))?,
                Task::Buffer(buffer) => self.buffer(buffer)?,
                Task::Close(number) => self.splices.close(number),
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
            Purpose::Value | Purpose::Name | Purpose::Digest => object.cast_exact().ok(),
            Purpose::Key => object.cast().ok(),
        }
    }

    #[inline]
    fn reserve(&mut self, len: usize) -> PyResult<()> {
        self.limit.reserve(self.out.writer_mut(), len, self.splices.len)
    }

    #[inline]
    fn object(&mut self, object: &Object<'py>, depth: usize, may_refer: bool) -> PyResult<()> {
        self.reserve(0)?;
        if let Some(text) = self.cast::<PyString>(object).and_then(|it| it.to_str().ok()) {
            self.string(object, text.len(), may_refer, |out| done(out.str(text)))?;
        } else if let Ok(truth) = object.cast_exact::<PyBool>() {
            done(self.out.bool(truth.is_true()));
        } else if self.cast::<PyInt>(object).is_some() {
            match object.extract() {
                Ok(number) => done(self.out.i64(number)),
                Err(_) => self.once(object, may_refer, |this| this.long_integer(object))?,
            }
        } else if let Some(float) = self.cast::<PyFloat>(object) {
            done(self.out.f64(float.value()));
        } else if let Some(bytes) = self.cast::<PyBytes>(object) {
            let bytes = bytes.as_bytes();
            self.string(object, bytes.len(), may_refer, |out| done(out.bytes(bytes)))?;
        } else if object.is_none() {
            done(self.out.null());
        } else if !self.canonical.repeat(object, self.out.writer_mut()) {
            self.once(object, may_refer, |this| this.container(object, depth))?;
        }
        Ok(())
    }

    /// Has `write` write an object, unless a reference to an earlier writing will do.
    #[inline]
    fn once(
        &mut self,
        object: &Object<'py>,
        may_refer: bool,
        write: impl FnOnce(&mut Self) -> PyResult<()>,
    ) -> PyResult<()> {
        if may_refer && self.purpose == Purpose::Value && may_be_shared(object) {
            match self.splices.meet(object, self.out.writer().len())? {
                Some(number) => self.tasks.push(Task::Close(number)),
                None => return Ok(()),
            }
        }
        write(self)
    }

    #[inline]
    fn string(
        &mut self,
        object: &Object<'py>,
        len: usize,
        may_refer: bool,
        write: impl Fn(&mut Encoder<Vec<u8>>),
    ) -> PyResult<()> {
        let write = |this: &mut Self| this.reserve(len).map(|()| write(&mut this.out));
        if len < LEAST_DIGESTED || self.purpose != Purpose::Digest {
            self.once(object, may_refer && len >= LEAST_SHARED, write)?;
        } else if !self.canonical.repeat(object, self.out.writer_mut()) {
            let start = self.out.writer().len();
            write(self)?;
            self.canonical.condense(object.clone(), start, self.out.writer_mut());
        }
        Ok(())
    }

    fn container(&mut self, object: &Object<'py>, depth: usize) -> PyResult<()> {
        self.nesting.enter(depth, object)?;
        let (first, start) = (self.tasks.len(), self.out.writer().len());
        let is_built_in = self.built_in_container(object, depth + 1)?;
        if !is_built_in {
            self.parts(object, depth + 1)?;
        }
        if self.purpose == Purpose::Digest {
            // Taking an object apart costs more than a digest, however short its parts are.
            let least = if is_built_in { LEAST_DIGESTED } else { 0 };
            self.tasks.push(Task::Condense { container: object.clone(), start, least });
        }
        self.tasks[first..].reverse();
        Ok(())
    }

    /// Writes its start and adds its items to the tasks, first to last. False if it is none.
    fn built_in_container(&mut self, object: &Object<'py>, depth: usize) -> PyResult<bool> {
        let is_value = self.purpose != Purpose::Key;
        if let Some(tuple) = self.cast::<PyTuple>(object) {
            let count = self.add_items(tuple.len(), tuple.iter(), depth)?;
            self.start_object("tuple", count);
        } else if is_value && let Some(list) = self.cast::<PyList>(object) {
            let count = self.add_items(list.len(), list.iter(), depth)?;
            done(self.out.array(count as u64));
        } else if is_value && let Some(dict) = self.cast::<PyDict>(object) {
            let items = dict.iter().flat_map(<[_; 2]>::from);
            let count = self.add_items(2 * dict.len(), items, depth)?;
            self.count_keys(count, 2)?;
            done(self.out.map(count as u64 / 2));
        } else if is_value && let Some(set) = self.cast::<PySet>(object) {
            let count = self.add_unordered(set.len(), set.iter(), depth)?;
            done(self.out.tag(SET).and_then(|out| out.array(count as u64)));
        } else if is_value && let Some(set) = self.cast::<PyFrozenSet>(object) {
            let count = self.add_unordered(set.len(), set.iter(), depth)?;
            self.start_object("frozenset", count);
        } else {
            return Ok(false);
        }
        Ok(true)
    }

    /// Counts them, since without a GIL another thread may have changed their number from `len`.
    #[inline]
    fn add_items(
        &mut self,
        len: usize,
        items: impl Iterator<Item = Object<'py>>,
        depth: usize,
    ) -> PyResult<usize> {
        self.reserve(len)?;
        self.tasks.try_reserve(len).map_err(|_| PyMemoryError::new_err(()))?;
        let first = self.tasks.len();
        self.tasks.extend(items.map(|item| Task::Object(item, depth)));
        Ok(self.tasks.len() - first)
    }

    fn add_unordered(
        &mut self,
        len: usize,
        items: impl Iterator<Item = Object<'py>>,
        depth: usize,
    ) -> PyResult<usize> {
        let count = self.add_items(len, items, depth)?;
        self.count_keys(count, 1)?;
        if self.purpose == Purpose::Digest {
            let items = self.tasks.split_off(self.tasks.len() - count);
            self.tasks.extend(items.into_iter().flat_map(|item| [Task::StartItem, item]));
            self.tasks.push(Task::SortItems(count));
        }
        Ok(count)
    }

    /// The keys are every `step`th of the last `count` tasks.
    fn count_keys(&mut self, count: usize, step: usize) -> PyResult<()> {
        if self.purpose != Purpose::Value {
            return Ok(());
        }
        let keys = self.tasks[self.tasks.len() - count..].iter().step_by(step);
        // The value's length is not yet known, so the count is checked at its end.
        self.work.add(keys.filter_map(Task::object).map(|key| (key, Heft::of_key(key))), usize::MAX)
    }

    /// The same for an object that Python takes apart.
    fn parts(&mut self, object: &Object<'py>, depth: usize) -> PyResult<()> {
        if self.purpose == Purpose::Digest {
            self.canonical.enter(object, depth);
        }
        let parts = call(self.take_apart, (object,))?;
        if self.purpose == Purpose::Value {
            self.kept.push(parts.clone());
        }
        // For a key it may give a plain value that is equal to the object.
        let Ok(parts) = parts.cast_exact::<PyList>() else {
            self.tasks.push(Task::Object(parts, depth));
            return Ok(());
        };
        done(self.out.tag(OBJECT).and_then(|out| out.array(parts.len() as u64)));
        for part in parts {
            let is_buffer = part.is_exact_instance_of::<PyMemoryView>();
            let task =
                if is_buffer { Task::Buffer(Buffer::of(&part)?) } else { Task::Part(part, depth) };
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
        self.reserve(bits / 8)?;
        let bytes = magnitude.call_method1(intern!(py, "to_bytes"), (bits.div_ceil(8), "big"))?;
        let bytes = bytes.cast::<PyBytes>()?.as_bytes();
        done(self.out.tag(tag).and_then(|out| out.bytes(bytes)));
        Ok(())
    }

    fn buffer(&mut self, buffer: Buffer) -> PyResult<()> {
        let len = buffer.bytes().len();
        if len < LEAST_LENT {
            self.reserve(len)?;
            done(self.out.tag(BUFFER).and_then(|out| out.bytes(buffer.bytes())));
        } else if self.purpose == Purpose::Digest {
            done(self.out.tag(BUFFER));
            let digest = canonical::hash(self.take_apart.py(), NO_SEED, buffer.bytes());
            canonical::append(&digest, self.out.writer_mut());
        } else {
            self.splices.lend(buffer, self.out.writer().len());
        }
        self.reserve(0)
    }
}
