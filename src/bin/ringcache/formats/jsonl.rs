//! JSON Lines: one object a line, which can hold all that an entry has.
//!
//! ```text
//! {"key":"k","value_base64":"/w==","expires":"2100-01-01T00:00:00Z","stamp":7}
//! ```

use std::collections::BTreeMap;
use std::io::{self, BufRead, Cursor, Read, Seek, Write};
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use anyhow::{Context, Result, anyhow, bail, ensure};
use base64::prelude::{BASE64_STANDARD, Engine};
use serde_json::value::RawValue;

use super::text::Lines;
use super::{Record, check_key_len, json};

/// One byte of an entry can take six in a line, as `\u0000` does.
const MAX_ESCAPE_LEN: u64 = 6;
const ROOM_FOR_OTHER_FIELDS: u64 = 64 << 10;
/// Later than any expiry that a cache keeps, and early enough for `SystemTime` and RFC 3339.
const LONGEST_TIME: Duration = Duration::from_secs(1000 * 365 * 24 * 60 * 60);

pub struct Reader<'a> {
    lines: Lines<'a>,
    unknown_field: Option<String>,
}

impl<'a> Reader<'a> {
    /// Refuses a line too long to be an entry of `max_entry_bytes`, without holding all of it.
    pub fn new(input: impl BufRead + 'a, max_entry_bytes: u64) -> Result<Self> {
        let lines = Lines::new(input, max_entry_bytes * MAX_ESCAPE_LEN + ROOM_FOR_OTHER_FIELDS)?;
        Ok(Self { lines, unknown_field: None })
    }

    /// The number of the line last begun, counting from 1.
    pub fn line_number(&self) -> u64 {
        self.lines.line_number()
    }

    /// The first field that was ignored. It may be a misspelling.
    pub fn unknown_field(&self) -> Option<&str> {
        self.unknown_field.as_deref()
    }

    pub fn next(&mut self) -> Result<Option<Record<Vec<u8>>>> {
        let Some(line) = self.lines.next()? else { return Ok(None) };
        let mut fields = Fields::parse(line)?;
        let record = Record {
            key: fields.bytes("key", "key_base64")?,
            value: fields.bytes("value", "value_base64")?,
            expiry: fields.expiry()?,
            stamp: fields.optional("stamp", parse_stamp)?.unwrap_or(0),
        };
        check_key_len(record.key.len() as u64)?;
        self.unknown_field = self.unknown_field.take().or(fields.0.into_keys().next());
        Ok(Some(record))
    }
}

/// The members of a line that have not been taken yet.
struct Fields<'a>(BTreeMap<String, &'a RawValue>);

impl<'a> Fields<'a> {
    fn parse(line: &'a [u8]) -> Result<Self> {
        const SHAPE: &str = r#"each line must be a whole object like {"key": "k", "value": "v"}"#;
        let line = str::from_utf8(line).map_err(|error| {
            anyhow!(
                "byte {} is not UTF-8; save the file as UTF-8, and put binary data in \
                 \"key_base64\" or \"value_base64\"",
                error.valid_up_to() + 1
            )
        })?;
        ensure!(!line.starts_with('['), "found an array, but {SHAPE}; `jq -c '.[]'` converts it");
        ensure!(line.starts_with('{'), "not a JSON object; {SHAPE}");
        serde_json::from_str(line).map(Self).map_err(|error| match error.is_eof() {
            true => anyhow!("the object is not closed; {SHAPE}"),
            // Each line is parsed alone, so serde_json's own line number is always 1.
            false => anyhow!(error.to_string().replace(" at line 1 column ", " at column ")),
        })
    }

    fn bytes(&mut self, name: &str, encoded_name: &str) -> Result<Vec<u8>> {
        let encoded = self.optional(encoded_name, |text| Ok(BASE64_STANDARD.decode(text)?))?;
        match (self.0.remove(name), encoded) {
            (Some(raw), None) if name == "key" && raw.get() == "null" => bail!("\"key\" is null"),
            (Some(raw), None) => Ok(text_of(raw).with_context(|| bad(name))?.into_bytes()),
            (None, Some(bytes)) => Ok(bytes),
            (Some(_), Some(_)) => bail!("both \"{name}\" and \"{encoded_name}\" are given"),
            (None, None) => bail!("the object has no \"{name}\" or \"{encoded_name}\""),
        }
    }

    fn expiry(&mut self) -> Result<Option<SystemTime>> {
        match (self.optional("expires", parse_time)?, self.optional("ttl", parse_ttl)?) {
            (Some(_), Some(_)) => bail!("both \"expires\" and \"ttl\" are given"),
            (expires, ttl) => Ok(expires.or(ttl.map(|ttl| SystemTime::now() + ttl))),
        }
    }

    fn optional<T>(&mut self, name: &str, parse: fn(&str) -> Result<T>) -> Result<Option<T>> {
        let raw = self.0.remove(name).filter(|raw| raw.get() != "null");
        raw.map(|raw| parse(&text_of(raw)?)).transpose().with_context(|| bad(name))
    }
}

fn bad(name: &str) -> String {
    format!("bad \"{name}\"")
}

/// The content of a string. Other JSON is kept as written, so no digit of a number is lost.
fn text_of(raw: &RawValue) -> Result<String> {
    if !raw.get().starts_with('"') {
        return Ok(raw.get().to_owned());
    }
    // The syntax has been checked, which leaves only this to go wrong.
    serde_json::from_str(raw.get()).map_err(|_| anyhow!("it has half of a surrogate pair"))
}

fn parse_stamp(text: &str) -> Result<u64> {
    text.parse().map_err(|_| anyhow!("give a whole number from 0 to {}", u64::MAX))
}

fn parse_time(text: &str) -> Result<SystemTime> {
    parse_seconds(text)
        .or_else(|| parse_rfc3339(text))
        .map(|since| UNIX_EPOCH + since.min(LONGEST_TIME))
        .context("give a time like 2100-01-01T00:00:00Z or ...+05:30, or seconds since 1970")
}

/// The time since 1970. `humantime` knows only UTC, and a time with no zone would be a guess.
fn parse_rfc3339(text: &str) -> Option<Duration> {
    let since_1970 =
        |text: &str| humantime::parse_rfc3339_weak(text).ok()?.duration_since(UNIX_EPOCH).ok();
    if text.ends_with('Z') {
        return since_1970(text);
    }
    let (local, zone) = text.split_at_checked(text.len().checked_sub("+00:00".len())?)?;
    let (sign, hours_and_minutes) = zone.split_at_checked(1)?;
    let offset = since_1970(&format!("1970-01-01T{hours_and_minutes}:00"))?;
    match sign {
        "+" => Some(since_1970(local)?.saturating_sub(offset)),
        "-" => Some(since_1970(local)? + offset),
        _ => None,
    }
}

fn parse_ttl(text: &str) -> Result<Duration> {
    let ttl = parse_seconds(text).or_else(|| humantime::parse_duration(text).ok());
    Ok(ttl.context("give seconds, or a duration like 90s or 2h")?.min(LONGEST_TIME))
}

fn parse_seconds(text: &str) -> Option<Duration> {
    Duration::try_from_secs_f64(text.parse().ok()?).ok()
}

pub fn write(output: &mut impl Write, record: &mut Record<impl Read + Seek>) -> io::Result<()> {
    output.write_all(b"{")?;
    json::write_member(output, "key", &mut Cursor::new(&record.key))?;
    output.write_all(b",")?;
    json::write_member(output, "value", &mut record.value)?;
    if let Some(expiry) = record.expiry {
        write!(output, ",\"expires\":\"{}\"", humantime::format_rfc3339(expiry))?;
    }
    if record.stamp != 0 {
        write!(output, ",\"stamp\":{}", record.stamp)?;
    }
    output.write_all(b"}\n")
}
