//! Lines of text as editors and shells save them: UTF-8 or UTF-16, with any line ending.

use std::io::{self, BufRead, BufReader, Cursor, Read};

use anyhow::{Context, Result, bail, ensure};

use super::kinds;

const BYTE_ORDER_MARK: &[u8] = "\u{feff}".as_bytes();
/// DOS tools end a text file with this.
const CONTROL_Z: &[u8] = b"\x1a";
const SAMPLE_LEN: u64 = 64 << 10;
const LONG_LINE: u64 = 1 << 20;

/// A function that gets the start of a long line and the input, and may cut a part from the line.
pub type Shorten<'a> = &'a mut dyn FnMut(&mut Vec<u8>, &mut dyn BufRead) -> Result<()>;

pub struct Lines<'a> {
    input: Box<dyn BufRead + 'a>,
    /// A copy of the start of the input, to tell its format by.
    sample: Vec<u8>,
    line: Vec<u8>,
    ending: &'static str,
    max_len: u64,
    way_out: &'static str,
    begun: u64,
    read: u64,
}

impl<'a> Lines<'a> {
    /// A line over `max_len` bytes is an error that ends with `way_out`. It is found before more
    /// than that is held.
    pub fn new(mut input: impl BufRead + 'a, max_len: u64, way_out: &'static str) -> Result<Self> {
        let mut start = Vec::new();
        (&mut input).take(kinds::START_LEN).read_to_end(&mut start)?;
        kinds::refuse_other_kinds(&start)?;
        // Without a mark, UTF-16 still shows by the zero half of an ASCII character.
        let unit_of: Option<fn([u8; 2]) -> u16> = match start[..] {
            [0xff, 0xfe, 0, 0, ..] | [0, 0, ..] | [_, 0, 0, 0, ..] => {
                bail!("the input is UTF-32 or binary; save it as UTF-8 text")
            }
            [0xff, 0xfe, ..] | [_, 0, ..] => Some(u16::from_le_bytes),
            [0xfe, 0xff, ..] | [0, _, ..] => Some(u16::from_be_bytes),
            _ => None,
        };
        let input = Cursor::new(start).chain(input);
        let mut input: Box<dyn BufRead> = match unit_of {
            Some(unit_of) => Box::new(BufReader::new(Utf16 { input, unit_of })),
            None => Box::new(input),
        };
        let mut sample = Vec::new();
        // A failure is kept for the line that it is in.
        let failure = Deferred((&mut input).take(SAMPLE_LEN).read_to_end(&mut sample).err());
        ensure!(!sample.contains(&0), "the input is binary, and not text");
        let input = Cursor::new(sample.clone()).chain(BufReader::new(failure)).chain(input);
        Ok(Self { sample, max_len, way_out, ..Self::of(Box::new(input)) })
    }

    fn of(input: Box<dyn BufRead + 'a>) -> Self {
        let (sample, line, max_len) = (Vec::new(), Vec::new(), u64::MAX);
        Self { input, sample, line, ending: "", max_len, way_out: "", begun: 0, read: 0 }
    }

    /// The first lines, the last of which may be cut short. Reading them takes nothing from here.
    pub fn sample(&self) -> Lines<'_> {
        Lines::of(Box::new(&self.sample[..]))
    }

    /// The number of the line last [begun](Self::begin), counting from 1.
    pub fn line_number(&self) -> u64 {
        self.begun
    }

    /// The next line that is not blank, without the white space around it.
    pub fn next(&mut self) -> Result<Option<&[u8]>> {
        self.next_shortened(&mut |_, _| Ok(()))
    }

    /// Like [`next`](Self::next), but a line that grows long is offered to `shorten` once.
    pub fn next_shortened(&mut self, shorten: Shorten<'_>) -> Result<Option<&[u8]>> {
        loop {
            self.begun = self.read + 1;
            self.start_line();
            let long = LONG_LINE.min(self.max_len / 2) as usize;
            self.read_on(0, long)?;
            if self.ending.is_empty() && self.line.len() == long {
                shorten(&mut self.line, &mut self.input)?;
                self.read_on(0, usize::MAX)?;
            }
            if !self.held().trim_ascii().is_empty() {
                return Ok(Some(self.held().trim_ascii()));
            }
            if self.ending.is_empty() {
                return Ok(None);
            }
        }
    }

    /// Reads a line, unless the input has ended.
    pub fn begin(&mut self) -> Result<bool> {
        self.begun = self.read + 1;
        self.go_on(0)
    }

    /// Reads a further line of something that has had `so_far` bytes.
    pub fn go_on(&mut self, so_far: usize) -> Result<bool> {
        self.start_line();
        self.read_on(so_far, usize::MAX)?;
        Ok(!self.line.is_empty() || !self.ending.is_empty())
    }

    fn start_line(&mut self) {
        self.line.clear();
        (self.read, self.ending) = (self.read + 1, "");
    }

    /// Reads until the line or the input ends, or `most` bytes are held.
    fn read_on(&mut self, so_far: usize, most: usize) -> Result<()> {
        while self.line.len() < most
            && let buffer @ [_, ..] = self.input.fill_buf()?
        {
            let buffer = &buffer[..buffer.len().min(most - self.line.len())];
            let end = buffer.iter().position(|byte| matches!(byte, b'\n' | b'\r'));
            let (piece, rest) = buffer.split_at(end.unwrap_or(buffer.len()));
            ensure!(
                (so_far + self.line.len() + piece.len()) as u64 <= self.max_len,
                "the line exceeds the limit of {} bytes; {}",
                self.max_len,
                self.way_out
            );
            self.line.try_reserve(piece.len()).context("the line does not fit in memory")?;
            self.line.extend_from_slice(piece);
            let (used, first) = (piece.len() + usize::from(end.is_some()), rest.first().copied());
            self.input.consume(used);
            self.ending = match first {
                None => continue,
                Some(b'\n') => "\n",
                _ if self.input.fill_buf()?.starts_with(b"\n") => "\r\n",
                _ => "\r",
            };
            self.input.consume(self.ending.len() - 1);
            break;
        }
        Ok(())
    }

    /// The line last read. One that begins a row may carry a byte-order mark, since files get joined.
    pub fn held(&self) -> &[u8] {
        let line = &self.line[..];
        let line =
            line.strip_prefix(BYTE_ORDER_MARK).filter(|_| self.read == self.begun).unwrap_or(line);
        let is_lone_mark = line == CONTROL_Z && self.read == self.begun;
        let is_mark = self.ending.is_empty() || is_lone_mark;
        line.strip_suffix(CONTROL_Z).filter(|_| is_mark).unwrap_or(line)
    }

    pub fn ending(&self) -> &'static str {
        self.ending
    }
}

/// Gives an error, if there is one, for as long as it is read.
struct Deferred(Option<io::Error>);

impl Read for Deferred {
    fn read(&mut self, _: &mut [u8]) -> io::Result<usize> {
        self.0.as_ref().map_or(Ok(0), |error| Err(io::Error::new(error.kind(), error.to_string())))
    }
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
