//! Bytes as a member of a JSON object: text as `"NAME"`, anything else as `"NAME_base64"`.

use std::io::{self, Read, Seek, Write};

use base64::prelude::BASE64_STANDARD;
use base64::write::EncoderWriter;
use serde::Serializer as _;
use serde_json::ser::{Formatter, Serializer};

const CHUNK_LEN: usize = 4096;

/// Writes the member for a stream, which is read twice so that it need not be held.
pub fn write_member(
    output: &mut impl Write,
    name: &str,
    bytes: &mut (impl Read + Seek),
) -> io::Result<()> {
    let is_text = visit_text(bytes, |_| Ok(()))?;
    bytes.rewind()?;
    if is_text {
        write!(output, "\"{name}\":\"")?;
        visit_text(bytes, |text| {
            Ok(Serializer::with_formatter(&mut *output, Unquoted).serialize_str(text)?)
        })?;
    } else {
        write!(output, "\"{name}_base64\":\"")?;
        let mut encoder = EncoderWriter::new(&mut *output, &BASE64_STANDARD);
        io::copy(bytes, &mut encoder)?;
        encoder.finish()?;
    }
    output.write_all(b"\"")
}

/// Gives `visit` the stream in pieces of whole characters. False if it is not UTF-8.
fn visit_text(
    bytes: &mut impl Read,
    mut visit: impl FnMut(&str) -> io::Result<()>,
) -> io::Result<bool> {
    let (mut buffer, mut held) = ([0; CHUNK_LEN], 0);
    loop {
        let len = held + bytes.read(&mut buffer[held..])?;
        if len == held {
            return Ok(held == 0);
        }
        let text = buffer[..len].utf8_chunks().next().map_or("", |chunk| chunk.valid());
        visit(text)?;
        // What is left may be a character that the buffer cut, but only if it is short enough.
        held = len - text.len();
        if held >= size_of::<char>() {
            return Ok(false);
        }
        buffer.copy_within(len - held..len, 0);
    }
}

/// The inside of a string. It also escapes the control characters that JSON lets through and
/// terminals obey.
struct Unquoted;

impl Formatter for Unquoted {
    fn begin_string<W: ?Sized + Write>(&mut self, _: &mut W) -> io::Result<()> {
        Ok(())
    }

    fn end_string<W: ?Sized + Write>(&mut self, _: &mut W) -> io::Result<()> {
        Ok(())
    }

    fn write_string_fragment<W: ?Sized + Write>(
        &mut self,
        output: &mut W,
        mut text: &str,
    ) -> io::Result<()> {
        while let Some((at, control)) = text.char_indices().find(|(_, it)| it.is_control()) {
            write!(output, "{}\\u{:04x}", &text[..at], u32::from(control))?;
            text = &text[at + control.len_utf8()..];
        }
        output.write_all(text.as_bytes())
    }
}
