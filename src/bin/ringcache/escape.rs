//! Any bytes as one line of text that is safe to show, and back.

use std::fmt::{self, Write};

/// Prints readable UTF-8 as it is, and the rest as `\xNN`, `\n`, `\r`, `\t` or `\\`.
pub struct Escaped<'a>(pub &'a [u8]);

impl fmt::Display for Escaped<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for chunk in self.0.utf8_chunks() {
            for character in chunk.valid().chars() {
                if needs_escape(character) {
                    character.encode_utf8(&mut [0; 4]).as_bytes().escape_ascii().fmt(f)?;
                } else {
                    f.write_char(character)?;
                }
            }
            chunk.invalid().escape_ascii().fmt(f)?;
        }
        Ok(())
    }
}

/// Like [`Escaped`], but leaves backslashes alone. It suits text that need not be read back.
pub struct Printable<'a>(pub &'a [u8]);

impl fmt::Display for Printable<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut parts = self.0.split(|&byte| byte == b'\\').map(Escaped);
        parts.next().map_or(Ok(()), |first| first.fmt(f))?;
        parts.try_for_each(|part| write!(f, "\\{part}"))
    }
}

/// Beside the controls, Unicode has characters that break a line or reverse its direction.
fn needs_escape(character: char) -> bool {
    character.is_control()
        || matches!(character, '\\' | '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}

pub struct Hex<'a>(pub &'a [u8]);

impl fmt::Display for Hex<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.iter().try_for_each(|byte| write!(f, "{byte:02x}"))
    }
}

/// Undoes [`Escaped`], and also takes `\0`.
pub fn unescape(mut text: &[u8]) -> Result<Vec<u8>, &'static str> {
    const CAUSE: &str = r"a backslash must start \xNN, \n, \r, \t, \0 or \\";
    let mut bytes = Vec::new();
    loop {
        let (byte, rest) = match text {
            [] => return Ok(bytes),
            [b'\\', b'x', high, low, rest @ ..] => (hex_byte([*high, *low]).ok_or(CAUSE)?, rest),
            [b'\\', b'n', rest @ ..] => (b'\n', rest),
            [b'\\', b'r', rest @ ..] => (b'\r', rest),
            [b'\\', b't', rest @ ..] => (b'\t', rest),
            [b'\\', b'0', rest @ ..] => (0, rest),
            [b'\\', b'\\', rest @ ..] => (b'\\', rest),
            [b'\\', ..] => return Err(CAUSE),
            [byte, rest @ ..] => (*byte, rest),
        };
        bytes.push(byte);
        text = rest;
    }
}

pub fn from_hex(text: &[u8]) -> Result<Vec<u8>, &'static str> {
    let (pairs, odd) = text.as_chunks();
    let bytes: Option<Vec<u8>> = pairs.iter().copied().map(hex_byte).collect();
    bytes.filter(|_| odd.is_empty()).ok_or("hex is two of the digits 0-9 and a-f for each byte")
}

fn hex_byte(digits: [u8; 2]) -> Option<u8> {
    let [high, low] = digits.map(|digit| char::from(digit).to_digit(16));
    Some((high? << 4 | low?) as u8)
}
