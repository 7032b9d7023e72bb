//! Lines of text as editors and shells save them: UTF-8 or UTF-16, with any line ending.

use std::io::{self, BufRead, BufReader, Cursor, Read};

use anyhow::{Result, bail, ensure};

const BYTE_ORDER_MARK: &[u8] = "\u{feff}".as_bytes();
/// DOS tools end a text file with this.
const CONTROL_Z: &[u8] = b"\x1a";

pub struct Lines<'a> {
    input: Box<dyn BufRead + 'a>,
    line: Vec<u8>,
    max_len: u64,
    number: u64,
    after_carriage_return: bool,
}

impl<'a> Lines<'a> {
    /// A line over `max_len` bytes is an error, found before more than that is held.
    pub fn new(mut input: impl BufRead + 'a, max_len: u64) -> Result<Self> {
        let mut start = Vec::new();
        (&mut input).take(4).read_to_end(&mut start)?;
        // Without a mark, UTF-16 still shows by the zero half of an ASCII character.
        let unit_of: Option<fn([u8; 2]) -> u16> = match start[..] {
            [0xff, 0xfe, 0, 0] | [0, 0, _, _] | [_, 0, 0, 0] => {
                bail!("the input is UTF-32 or binary; save it as UTF-8 text")
            }
            [0x1f, 0x8b, ..] | [0xfd, b'7', b'z', b'X'] | [0x28, 0xb5, 0x2f, 0xfd] => {
                bail!("the input is compressed; pipe it through its decompressor")
            }
            [0xff, 0xfe, ..] | [_, 0, ..] => Some(u16::from_le_bytes),
            [0xfe, 0xff, ..] | [0, _, ..] => Some(u16::from_be_bytes),
            _ => None,
        };
        let input = Cursor::new(start).chain(input);
        let input: Box<dyn BufRead> = match unit_of {
            Some(unit_of) => Box::new(BufReader::new(Utf16 { input, unit_of })),
            None => Box::new(input),
        };
        Ok(Self { input, line: Vec::new(), max_len, number: 0, after_carriage_return: false })
    }

    /// The number of the line last begun, counting from 1.
    pub fn line_number(&self) -> u64 {
        self.number
    }

    /// The next line that is not blank, without the white space around it.
    pub fn next(&mut self) -> Result<Option<&[u8]>> {
        while self.read_line()? {
            if !trim(&self.line).is_empty() {
                return Ok(Some(trim(&self.line)));
            }
        }
        Ok(None)
    }

    fn read_line(&mut self) -> Result<bool> {
        self.line.clear();
        self.number += 1;
        if self.after_carriage_return && self.input.fill_buf()?.first() == Some(&b'\n') {
            self.input.consume(1);
        }
        loop {
            let buffer = self.input.fill_buf()?;
            if buffer.is_empty() {
                return Ok(!self.line.is_empty());
            }
            let end = buffer.iter().position(|byte| matches!(byte, b'\n' | b'\r'));
            let piece = &buffer[..end.unwrap_or(buffer.len())];
            ensure!(
                (self.line.len() + piece.len()) as u64 <= self.max_len,
                "the line exceeds the limit of {} bytes",
                self.max_len
            );
            self.line.extend_from_slice(piece);
            self.after_carriage_return = buffer.get(piece.len()) == Some(&b'\r');
            let used = piece.len() + usize::from(end.is_some());
            self.input.consume(used);
            if end.is_some() {
                return Ok(true);
            }
        }
    }
}

/// Any line may carry a byte-order mark, since files get joined.
fn trim(line: &[u8]) -> &[u8] {
    let line = line.strip_prefix(BYTE_ORDER_MARK).unwrap_or(line);
    line.strip_suffix(CONTROL_Z).unwrap_or(line).trim_ascii()
}

/// Gives UTF-16 as UTF-8. The usual transcoders put U+FFFD for what is malformed, which would
/// store a value that the input never had.
struct Utf16<R> {
    input: R,
    unit_of: fn([u8; 2]) -> u16,
}

impl<R: BufRead> Utf16<R> {
    fn unit(&mut self) -> io::Result<u16> {
        let mut bytes = [0; 2];
        self.input.read_exact(&mut bytes).map_err(|error| match error.kind() {
            io::ErrorKind::UnexpectedEof => io::Error::other("the UTF-16 ends inside a character"),
            _ => error,
        })?;
        Ok((self.unit_of)(bytes))
    }

    fn character(&mut self) -> io::Result<char> {
        let first = self.unit()?;
        if let Some(character) = char::from_u32(first.into()) {
            return Ok(character);
        }
        let pair = char::decode_utf16([first, self.unit()?]).next().and_then(Result::ok);
        pair.ok_or_else(|| io::Error::other("the UTF-16 has half of a surrogate pair"))
    }
}

impl<R: BufRead> Read for Utf16<R> {
    /// Stops at a line's end, so that an error is blamed on the line that has it.
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let mut len = 0;
        while len + size_of::<char>() <= buffer.len() && !self.input.fill_buf()?.is_empty() {
            let character = self.character()?;
            len += character.encode_utf8(&mut buffer[len..]).len();
            if matches!(character, '\n' | '\r') {
                break;
            }
        }
        Ok(len)
    }
}
