//! CBOR (RFC 8949), for the values that JSON would change. Neither direction recurses.
//!
//! What CBOR has no type for is written under the tag for a typed object, as an array of a name
//! and the object's parts. The Python half of the package takes such objects apart and puts them
//! together, except for tuples and frozen sets.

mod canonical;
mod read;
mod write;

use minicbor::data::Tag;
use pyo3::prelude::*;
use pyo3::types::PyBytes;
pub use read::read;
pub use write::{Purpose, Writer, write};

use crate::Object;

const POSITIVE_INTEGER: Tag = Tag::new(2);
const NEGATIVE_INTEGER: Tag = Tag::new(3);
const OBJECT: Tag = Tag::new(27);
/// An array of bytes, as RFC 8746 has it. It holds the data of a numpy array.
const BUFFER: Tag = Tag::new(64);
const SET: Tag = Tag::new(258);
/// It means nothing, and takes three bytes. So a few of them can align whatever follows.
const PADDING: Tag = Tag::new(55799);

/// Python hashes a tuple by recursion, with no check of its own.
const MAX_DEPTH: usize = 1000;
/// A buffer of this many bytes is not copied on its way in or out, but by the library itself.
const LEAST_LENT: usize = 64 << 10;
const ALIGNMENT: usize = 16;

#[pyfunction]
pub fn dump_cbor<'py>(value: &Object<'py>, take_apart: &Object<'py>) -> PyResult<Object<'py>> {
    let bytes = write(value, Purpose::Value, take_apart)?.joined();
    Ok(PyBytes::new(value.py(), &bytes).into_any())
}

/// The digest of a value's types and content, which is the same in every process.
#[pyfunction]
pub fn digest<'py>(value: &Object<'py>, take_apart: &Object<'py>) -> PyResult<Object<'py>> {
    let mut writer = Writer::new(Purpose::Digest, take_apart);
    writer.write(value)?;
    Ok(PyBytes::new(value.py(), writer.digest(canonical::NO_SEED).as_bytes()).into_any())
}

#[pyfunction]
pub fn load_cbor<'py>(data: &[u8], put_together: &Object<'py>) -> PyResult<Object<'py>> {
    read(data.to_vec(), put_together)
}
