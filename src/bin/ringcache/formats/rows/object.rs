//! One line of JSON Lines. Members that are not wanted are never held.

use std::fmt;

use anyhow::{Context, Result, anyhow, ensure};
use serde::de::{Deserializer, Error, IgnoredAny, MapAccess, Visitor};
use serde_json::value::RawValue;

use super::{Field, MOST_FIELDS, Wanted, text_of, yield_to_chosen};
use crate::formats::remarks::Remarks;

const SHAPE: &str = r#"each line must be a whole object like {"key": "k", "value": "v"}"#;

/// An error gives its column only if the line is whole, with no long string taken out.
pub fn parse<const N: usize>(
    line: &[u8],
    is_whole: bool,
    wanted: &[Wanted; N],
    remarks: &mut Remarks,
) -> Result<[Option<Field>; N]> {
    let line = text_of(line, r#", and put binary data in "key_base64" or "value_base64""#)?;
    ensure!(!line.starts_with('['), "found an array, but {SHAPE}; `jq -c '.[]'` converts it");
    ensure!(line.starts_with('{'), "not a JSON object; {SHAPE}");
    let mut parser = serde_json::Deserializer::from_str(line);
    let members = parser.deserialize_map(Members { wanted, remarks });
    let mut members = members.and_then(|it| parser.end().map(|()| it)).map_err(|error| {
        // Each line is parsed alone, so serde_json's own line number is always 1.
        match error.to_string().rsplit_once(" at line 1 column ") {
            _ if error.is_eof() => {
                anyhow!("the object is not closed; {SHAPE}, which `jq -c` writes")
            }
            Some((cause, column)) if is_whole => anyhow!("{cause} at column {column}"),
            Some((cause, _)) => anyhow!("{cause}"),
            None => error.into(),
        }
    })?;
    yield_to_chosen(&mut members, wanted, |a, b| std::ptr::eq(a, b));
    let mut fields = [const { None }; N];
    for ((field, raw), Wanted { name, .. }) in fields.iter_mut().zip(members).zip(wanted) {
        *field = raw.map(field_of).transpose().with_context(|| format!("bad \"{name}\""))?;
    }
    Ok(fields)
}

fn field_of(raw: &RawValue) -> Result<Field> {
    let text = match raw.get() {
        // The syntax has been checked, so only half of a surrogate pair can make this parse fail.
        string if string.starts_with('"') => {
            serde_json::from_str(string).map_err(|_| anyhow!("it has half of a surrogate pair"))?
        }
        other => other.to_owned(),
    };
    Ok(Field { text, is_blank: raw.get() == "null" })
}

struct Members<'a, const N: usize> {
    wanted: &'a [Wanted; N],
    remarks: &'a mut Remarks,
}

impl<'de, const N: usize> Visitor<'de> for Members<'_, N> {
    type Value = [Option<&'de RawValue>; N];

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("an object")
    }

    fn visit_map<A: MapAccess<'de>>(self, mut map: A) -> Result<Self::Value, A::Error> {
        let mut found = [None; N];
        for _ in 0..=MOST_FIELDS {
            let Some(name) = map.next_key::<String>()? else { return Ok(found) };
            if self.wanted.iter().all(|wanted| wanted.name != name) {
                self.remarks.ignore_field(&name);
                map.next_value::<IgnoredAny>()?;
                continue;
            }
            let raw = map.next_value()?;
            for (place, _) in found.iter_mut().zip(self.wanted).filter(|(_, it)| it.name == name) {
                if place.replace(raw).is_some() {
                    return Err(Error::custom(format_args!("\"{name}\" is given twice")));
                }
            }
        }
        Err(Error::custom(format_args!("the object exceeds the limit of {MOST_FIELDS} fields")))
    }
}
