//! Keys as the Python package stores them: text and bytes as they are, and the rest as CBOR.

use ciborium::Value;
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::value::wrong_type;
use crate::error::{Error, Result};

const MARK: &[u8] = b"\xffpy:key:";
/// Python has no list as a key. This tag holds an array of `"tuple"` and the items.
const OBJECT_TAG: u64 = 27;
const TUPLE: &str = "tuple";

pub(super) fn encode<K: Serialize + ?Sized>(key: &K) -> Result<Vec<u8>> {
    let refuse = |cause: &dyn std::fmt::Display| Error::invalid(format!("bad key: {cause}"));
    match Value::serialized(key).map_err(|error| refuse(&error))? {
        Value::Text(text) if !text.is_empty() => Ok(text.into_bytes()),
        Value::Bytes(bytes) if !bytes.is_empty() && !bytes.starts_with(MARK) => Ok(bytes),
        other => {
            let mut bytes = MARK.to_vec();
            ciborium::into_writer(&with_tuples(other), &mut bytes).map_err(|it| refuse(&it))?;
            Ok(bytes)
        }
    }
}

pub(super) fn decode<K: DeserializeOwned>(key: &[u8]) -> Result<K> {
    let raw = || Value::Bytes(key.to_vec()).deserialized();
    match (key.strip_prefix(MARK), str::from_utf8(key)) {
        (Some(cbor), _) => {
            let key = with_arrays(ciborium::from_reader(cbor).map_err(wrong_type::<K>)?);
            key.ok_or_else(|| wrong_type::<K>("the key is an object of Python's"))?.deserialized()
        }
        (None, Ok(text)) => {
            Value::from(text).deserialized().or_else(|error| raw().map_err(|_| error))
        }
        (None, Err(_)) => raw(),
    }
    .map_err(wrong_type::<K>)
}

fn with_tuples(key: Value) -> Value {
    let Value::Array(items) = key else { return key };
    let parts = std::iter::once(TUPLE.into()).chain(items.into_iter().map(with_tuples));
    Value::Tag(OBJECT_TAG, Value::Array(parts.collect()).into())
}

fn with_arrays(key: Value) -> Option<Value> {
    let Value::Tag(OBJECT_TAG, object) = key else { return Some(key) };
    let mut parts = object.into_array().ok()?.into_iter();
    parts.next().filter(|name| name.as_text() == Some(TUPLE))?;
    parts.map(with_arrays).collect::<Option<_>>().map(Value::Array)
}
