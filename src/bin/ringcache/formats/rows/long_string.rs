//! A string of JSON that is too long to hold, as a stream of its content.

use std::io::{self, BufRead, Read};

/// The longest way to write one character is a surrogate pair, like `\ud83d\ude00`.
const LONGEST_CHARACTER: usize = 12;
const PIECE_LEN: usize = 64 << 10;

pub struct LongString<'a> {
    /// The name of the member whose value this string is.
    pub name: String,
    input: &'a mut dyn BufRead,
    /// A quote, and what has been taken from the input and not yet decoded.
    raw: Vec<u8>,
    decoded: io::Cursor<String>,
    has_ended: bool,
}

impl<'a> LongString<'a> {
    /// Takes the string that is open at the end of `line`, if it is the value of one of `members`.
    /// An empty string is left in its place, and `input` goes on after it once it has been read.
    pub fn take(line: &mut Vec<u8>, input: &'a mut dyn BufRead, members: &[&str]) -> Option<Self> {
        let (name, quote) = open_member(line).filter(|(name, _)| members.contains(&&**name))?;
        let raw = line.split_off(quote);
        line.extend(br#""""#);
        Some(Self { name, input, raw, decoded: io::Cursor::default(), has_ended: false })
    }

    fn decode_more(&mut self) -> io::Result<()> {
        let (carried, buffer) = (self.raw.len(), self.input.fill_buf()?);
        if buffer.is_empty() {
            return Err(io::Error::other("the input ends inside the string"));
        }
        self.raw.extend(&buffer[..buffer.len().min(PIECE_LEN)]);
        // Text cut inside a character does not parse, so the longest start that does is taken.
        let whole = self.raw.len();
        let cuts = (whole.saturating_sub(LONGEST_CHARACTER).max(1)..=whole).rev();
        let mut parsed = cuts.filter_map(|cut| Some((cut, parse(&self.raw[..cut])?)));
        let (cut, (text, len)) = parsed.next().ok_or_else(|| {
            io::Error::other(
                "the string has a line break, a bad escape or bytes that are not UTF-8",
            )
        })?;
        self.has_ended = len <= cut;
        self.input.consume(if self.has_ended { len } else { whole } - carried);
        self.raw.drain(1..cut);
        self.decoded = io::Cursor::new(text);
        Ok(())
    }
}

impl Read for LongString<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        while self.decoded.fill_buf()?.is_empty() && !self.has_ended {
            self.decode_more()?;
        }
        self.decoded.read(buffer)
    }
}

/// The string that `raw` starts with, and its length as written. A quote closes one that is open.
fn parse(raw: &[u8]) -> Option<(String, usize)> {
    let closed = [raw, b"\""].concat();
    let mut strings = serde_json::Deserializer::from_slice(&closed).into_iter();
    Some((strings.next()?.ok()?, strings.byte_offset()))
}

/// The name of the object's member whose string is open at the end, and where that begins.
fn open_member(line: &[u8]) -> Option<(String, usize)> {
    let (mut depth, mut before, mut open) = (0, 0..0, None);
    let mut bytes = line.iter().enumerate();
    while let Some((at, byte)) = bytes.next() {
        match (open, byte) {
            (None, b'{' | b'[') => depth += 1,
            (None, b'}' | b']') => depth -= 1,
            (None, b'"') => open = Some(at),
            (Some(_), b'\\') => _ = bytes.next(),
            (Some(start), b'"') => (before, open) = (start..at + 1, None),
            _ => {}
        }
    }
    let start = open.filter(|&start| depth == 1 && line[before.end..start].trim_ascii() == b":")?;
    Some((serde_json::from_slice(&line[before]).ok()?, start))
}
