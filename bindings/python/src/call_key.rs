//! The key of a memoized call whose arguments are all plain. It is what `_keys.py` would give.

use pyo3::prelude::*;
use pyo3::types::{PyBool, PyBytes, PyDict, PyFloat, PyInt, PyString, PyTuple};

use crate::Object;

const DIGEST_LEN: usize = 16;

/// `None` if the call is not plain, or there is no prefix.
#[pyfunction]
#[pyo3(signature = (prefix, arguments, keywords, may_sort, /))]
pub fn plain_key<'py>(
    prefix: Option<&[u8]>,
    arguments: &Bound<'py, PyTuple>,
    keywords: &Bound<'py, PyDict>,
    may_sort: bool,
) -> Option<Bound<'py, PyBytes>> {
    let prefix = prefix.filter(|_| may_sort || keywords.len() < 2)?;
    let mut text = Vec::with_capacity(256);
    text.extend_from_slice(b"builtins:tuple(builtins:tuple(");
    for (number, argument) in arguments.iter_borrowed().enumerate() {
        if number > 0 {
            text.push(b',');
        }
        describe(&argument, &mut text)?;
    }
    text.extend_from_slice(b"),builtins:dict(");
    if !keywords.is_empty() {
        let mut pairs = keywords.iter().map(describe_pair).collect::<Option<Vec<_>>>()?;
        pairs.sort_unstable();
        text.extend(pairs.join(&b','));
    }
    text.extend_from_slice(b"))");
    let digest = blake2b_simd::Params::new().hash_length(DIGEST_LEN).hash(&text);
    text.clear();
    text.extend_from_slice(prefix);
    text.extend_from_slice(digest.to_hex().as_bytes());
    Some(PyBytes::new(arguments.py(), &text))
}

fn describe_pair((name, value): (Object<'_>, Object<'_>)) -> Option<Vec<u8>> {
    let mut text = b"builtins:tuple(".to_vec();
    describe(&name, &mut text)?;
    text.push(b',');
    describe(&value, &mut text)?;
    text.push(b')');
    Some(text)
}

/// Writes what `ascii` gives. That is the repr, wherever the repr is ASCII.
#[inline]
fn describe(value: &Object<'_>, text: &mut Vec<u8>) -> Option<()> {
    if value.is_exact_instance_of::<PyInt>() {
        text.extend_from_slice(itoa::Buffer::new().format(value.extract::<i64>().ok()?).as_bytes());
        return Some(());
    }
    let is_literal = value.is_exact_instance_of::<PyString>()
        || value.is_exact_instance_of::<PyFloat>()
        || value.is_exact_instance_of::<PyBool>()
        || value.is_exact_instance_of::<PyBytes>()
        || value.is_none();
    let repr = is_literal.then(|| value.repr().ok())??;
    text.extend_from_slice(repr.to_str().ok().filter(|repr| repr.is_ascii())?.as_bytes());
    Some(())
}
