//! CBOR (RFC 8949), for the values that JSON would change. Neither direction recurses.
//!
//! What CBOR has no type for is written under the tag for a typed object, as an array of a name
//! and the object's parts. The Python half of the package takes such objects apart and puts them
//! together, except for tuples and frozen sets.

mod canonical;
mod hashing;
mod read;
mod splices;
mod write;

use std::convert::Infallible;

use minicbor::data::Tag;
use pyo3::prelude::*;
use pyo3::types::PyBytes;
pub use read::read;
pub use write::{Purpose, Writer, write};

use super::limit::Limit;
use crate::Object;
use crate::error::check_entry_len;

const POSITIVE_INTEGER: Tag = Tag::new(2);
const NEGATIVE_INTEGER: Tag = Tag::new(3);
const OBJECT: Tag = Tag::new(27);
/// It marks an item that comes again, as a `REFERENCE` to the number of marks before it.
const SHARED: Tag = Tag::new(28);
const REFERENCE: Tag = Tag::new(29);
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

/// No cache takes a longer entry.
const LONGEST_ENTRY: u64 = 1 << 31;

fn done<T>(written: Result<T, minicbor::encode::Error<Infallible>>) {
    written.expect("a vector takes any write");
}

/// With `is_name`, equal values give equal bytes, whichever objects they share.
#[pyfunction]
#[pyo3(signature = (value, take_apart, is_name=false))]
pub fn dump_cbor<'py>(
    value: &Object<'py>,
    take_apart: &Object<'py>,
    is_name: bool,
) -> PyResult<Object<'py>> {
    let purpose = if is_name { Purpose::Name } else { Purpose::Value };
    let check_len = |len| check_entry_len(len, LONGEST_ENTRY, None);
    let bytes = write(value, purpose, take_apart, Limit::new(&check_len))?.joined();
    let copy = PyBytes::new_with(value.py(), bytes.len(), |copy| {
        copy.copy_from_slice(&bytes);
        Ok(())
    });
    copy.map(Bound::into_any)
}

/// The digest of a value's types and content, which is the same in every process.
#[pyfunction]
pub fn digest<'py>(value: &Object<'py>, take_apart: &Object<'py>) -> PyResult<Object<'py>> {
    let mut writer = Writer::for_digest(take_apart);
    writer.write(value)?;
    Ok(PyBytes::new(value.py(), writer.digest(canonical::NO_SEED).as_bytes()).into_any())
}

#[pyfunction]
pub fn load_cbor<'py>(data: &[u8], put_together: &Object<'py>) -> PyResult<Object<'py>> {
    read(data.to_vec(), put_together)
}
