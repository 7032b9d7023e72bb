//! Entries from rows of JSON Lines or of a table.

use std::io::{self, Read};
use std::time::{Duration, SystemTime};

use anyhow::{Context, Result, anyhow, bail, ensure};
use base64::prelude::BASE64_STANDARD;
use base64::read::DecoderReader;

use super::rows::{Field, Rows, Wanted};
use super::{Record, check_key_len, times};

const NAMES: [&str; 8] =
    ["key", "value", "key_base64", "value_base64", "expires", "ttl", "stamp", "append"];
const VALUE: usize = 1;
const VALUE_BASE64: usize = 3;

/// The fields of an entry, with others chosen for the key or the value.
pub fn wanted(key: Option<&str>, value: Option<&str>) -> [Wanted; NAMES.len()] {
    let mut wanted = NAMES.map(|name| Wanted::new(None, name));
    (wanted[0], wanted[VALUE]) = (Wanted::new(key, NAMES[0]), Wanted::new(value, NAMES[VALUE]));
    wanted
}

pub struct Reader<'a> {
    pub rows: Rows<'a, { NAMES.len() }>,
    /// What bare numbers count in, if the user has said.
    pub time_unit: Option<Duration>,
}

impl Reader<'_> {
    /// A long value in JSON is not held, but goes to `spool` as a stream.
    pub fn next<V: From<Vec<u8>>>(
        &mut self,
        spool: impl Fn(&mut dyn Read) -> Result<V>,
    ) -> Result<Option<Record<V>>> {
        let (plain, mut spooled) = (self.rows.name(VALUE).to_owned(), None);
        let fields = self.rows.next_streaming(&[VALUE, VALUE_BASE64], |mut string| {
            let value = if string.name == plain {
                spool(&mut string)
            } else {
                spool(&mut decoder(&mut string))
            };
            spooled = Some(value.with_context(|| format!("bad \"{}\"", string.name))?);
            Ok(())
        })?;
        let record = fields.map(|fields| self.record(fields)).transpose()?;
        Ok(record.map(|record| record.map_value(|held| spooled.unwrap_or_else(|| held.into()))))
    }

    fn record(&mut self, fields: [Option<Field>; NAMES.len()]) -> Result<Record<Vec<u8>>> {
        let [key, value, key_base64, value_base64, expires, ttl, stamp, append] = fields;
        let is_null = |key: &Field| key.is_blank && key.text == "null";
        ensure!(!key.as_ref().is_some_and(is_null), "\"{}\" is null", self.rows.name(0));
        let record = Record {
            key: bytes(key, self.rows.name(0), key_base64, "key")?,
            value: bytes(value, self.rows.name(VALUE), value_base64, "value")?,
            expiry: self.expiry(expires, ttl)?,
            stamp: optional(stamp, "stamp", parse_stamp)?.unwrap_or(0),
            appends: optional(append, "append", parse_bool)?.unwrap_or(false),
        };
        // Through a double, one of Python's stamps keeps only 17 of its 20 digits.
        if record.stamp.to_be_bytes().starts_with(b"\xffpy:") && record.stamp.is_multiple_of(1000) {
            let remark = "the stamp looks rounded, as jq 1.6 leaves it; Python then reads bytes";
            self.rows.remarks.of_line(self.rows.line_number(), remark);
        }
        check_key_len(record.key.len() as u64).map(|()| record)
    }

    fn expiry(&mut self, expires: Option<Field>, ttl: Option<Field>) -> Result<Option<SystemTime>> {
        let expires = optional(expires, "expires", |text| times::parse_time(text, self.time_unit))?;
        if ttl.as_ref().is_some_and(|ttl| may_group_thousands(ttl.text.trim())) {
            let remark = "the point in \"ttl\" is read as a decimal point, and not as in thousands";
            self.rows.remarks.of_line(self.rows.line_number(), remark);
        }
        let ttl = optional(ttl, "ttl", |text| times::parse_ttl(text, self.time_unit))?;
        ensure!(expires.and(ttl).is_none(), "both \"expires\" and \"ttl\" are given");
        if ttl.is_some_and(|ttl| ttl >= times::LEAST_LIKELY_TIME) {
            let remark = "\"ttl\" is over 31 years; if it is a time, call it \"expires\"";
            self.rows.remarks.of_line(self.rows.line_number(), remark);
        }
        Ok(expires.or(ttl.map(|ttl| SystemTime::now() + ttl)))
    }
}

/// The key or the value, from its plain field or its encoded one.
fn bytes(plain: Option<Field>, name: &str, encoded: Option<Field>, role: &str) -> Result<Vec<u8>> {
    let encoded_name = &format!("{role}_base64");
    match (plain, optional(encoded, encoded_name, decode)?) {
        (Some(plain), None) => Ok(plain.text.into_bytes()),
        (Some(Field { is_blank: true, .. }) | None, Some(bytes)) => Ok(bytes),
        (Some(_), Some(_)) => bail!("both \"{name}\" and \"{encoded_name}\" are given"),
        (None, None) => {
            bail!("there is no \"{name}\" or \"{encoded_name}\"; choose a field with `--{role}`")
        }
    }
}

fn decode(base64: &str) -> Result<Vec<u8>> {
    let mut bytes = Vec::new();
    Ok(decoder(base64.as_bytes()).read_to_end(&mut bytes).map(|_| bytes)?)
}

/// Many programs break base64 into lines.
fn decoder(base64: impl Read) -> impl Read {
    DecoderReader::new(Unbroken(io::BufReader::new(base64).bytes()), &BASE64_STANDARD)
}

struct Unbroken<R>(io::Bytes<R>);

impl<R: Read> Read for Unbroken<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let kept = self.0.by_ref().filter(|byte| !byte.as_ref().is_ok_and(u8::is_ascii_whitespace));
        buffer.iter_mut().zip(kept).try_fold(0, |len, (place, byte)| {
            *place = byte?;
            Ok(len + 1)
        })
    }
}

fn optional<T>(
    field: Option<Field>,
    name: &str,
    parse: impl FnOnce(&str) -> Result<T>,
) -> Result<Option<T>> {
    let parsed = field.filter(|field| !field.is_blank).map(|field| parse(field.text.trim()));
    parsed.transpose().with_context(|| format!("bad \"{name}\""))
}

/// Much of Europe writes an hour's seconds as `3.600`.
fn may_group_thousands(number: &str) -> bool {
    let is_group = |text: &str| matches!(text.as_bytes(), [b'0'..=b'9', b'0'..=b'9', b'0']);
    number
        .split_once('.')
        .is_some_and(|(high, low)| matches!(high.parse(), Ok(1..=999)) && is_group(low))
}

fn parse_stamp(text: &str) -> Result<u64> {
    text.parse().map_err(|_| anyhow!("give a whole number from 0 to {}", u64::MAX))
}

fn parse_bool(text: &str) -> Result<bool> {
    match &*text.to_ascii_lowercase() {
        "true" | "t" | "1" => Ok(true),
        "false" | "f" | "0" => Ok(false),
        _ => bail!("give true or false"),
    }
}
