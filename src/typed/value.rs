//! Values as bytes. An entry's stamp says which encoding it has.

use std::any::type_name;
use std::fmt::Display;

use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::cache::Value;
use crate::error::{Error, ErrorKind, Result};
use crate::types::Entry;

const CBOR: u64 = u64::from_be_bytes(*b"\xffrs:cbor");
const JSON: u64 = u64::from_be_bytes(*b"\xffpy:json");
const TEXT: u64 = u64::from_be_bytes(*b"\xffpy:text");
/// The tag that says "this is CBOR". Without it, a small negative number would pass for a counter.
const CBOR_MARK: &[u8] = b"\xd9\xd9\xf7";

#[derive(Clone, Copy, Debug)]
pub(super) enum Encoding {
    Cbor,
    Json,
    /// JSON with no stamp, which Python reads as bytes.
    BareJson,
}

impl Encoding {
    /// The encoding for a new value that this entry's writer must be able to read.
    pub fn of(entry: &Entry<'_>) -> Self {
        match entry.metadata().stamp() {
            CBOR => Self::Cbor,
            0 => Self::BareJson,
            _ => Self::Json,
        }
    }
}

pub(super) fn encode<V: Serialize + ?Sized>(value: &V, to: Encoding) -> Result<Value<Vec<u8>>> {
    let refuse = |cause: &dyn Display| Error::invalid(format!("cannot store the value: {cause}"));
    let mut bytes = Vec::new();
    if let Encoding::Cbor = to {
        bytes.extend(CBOR_MARK);
        ciborium::into_writer(value, &mut bytes).map_err(|error| refuse(&error))?;
        return Ok(Value::new(bytes).stamp(CBOR));
    }
    serde_json::to_writer(&mut bytes, value).map_err(|error| refuse(&error))?;
    // serde_json writes NaN and infinity as `null`, which could come back as `None`.
    if bytes.windows(4).any(|it| it == b"null")
        && ciborium::Value::serialized(value).is_ok_and(|it| has_non_finite(&it))
    {
        return Err(refuse(&"JSON has no NaN or infinity"));
    }
    Ok(Value::new(bytes).stamp(if let Encoding::Json = to { JSON } else { 0 }))
}

fn has_non_finite(value: &ciborium::Value) -> bool {
    match value {
        ciborium::Value::Float(number) => !number.is_finite(),
        ciborium::Value::Array(items) => items.iter().any(has_non_finite),
        ciborium::Value::Map(members) => members.iter().any(|(_, it)| has_non_finite(it)),
        _ => false,
    }
}

/// Bytes with no stamp, such as a counter or what the tool has stored, may be JSON too.
pub(super) fn decode<V: DeserializeOwned>(entry: &Entry<'_>) -> Result<V> {
    let bytes = entry.value();
    match entry.metadata().stamp() {
        CBOR => {
            ciborium::from_reader(bytes.strip_prefix(CBOR_MARK).unwrap_or(bytes)).map_err(|error| {
                match error {
                    ciborium::de::Error::Semantic(_, cause) => wrong_type::<V>(cause),
                    other => wrong_type::<V>(other),
                }
            })
        }
        JSON | 0 => serde_json::from_slice(bytes).map_err(wrong_type::<V>),
        TEXT => {
            let text = str::from_utf8(bytes).map_err(wrong_type::<V>)?;
            serde_json::from_value(text.into()).map_err(wrong_type::<V>)
        }
        _ => Err(wrong_type::<V>("it is neither JSON nor what a typed view stores")),
    }
}

pub(super) fn wrong_type<T>(cause: impl Display) -> Error {
    ErrorKind::WrongType { expected: type_name::<T>(), cause: cause.to_string() }.into()
}
