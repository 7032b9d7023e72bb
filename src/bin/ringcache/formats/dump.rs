//! The dump format of dcache, and that of cdb, which is the same without the time.
//!
//! ```text
//! +KEYLEN,VALUELEN[@TIME]:KEY->VALUE
//! ```
//!
//! A newline ends each record and an empty line ends the dump. Lengths are decimal, the time is 16
//! hex digits, and key and value are raw.

use std::io::{self, BufRead, Read, Write};

use anyhow::{Result, anyhow, bail, ensure};

use super::{Record, check_key_len, tai64};

const TIME_DIGITS: usize = 16;

pub struct Reader<R> {
    input: R,
    number: u64,
}

impl<R: BufRead> Reader<R> {
    pub fn new(input: R) -> Self {
        Self { input, number: 0 }
    }

    /// The number of the record last begun, counting from 1.
    pub fn record_number(&self) -> u64 {
        self.number
    }

    /// Reads one record. `keep` gets its value as a stream, with the length that the input claims,
    /// and must read all of it or fail.
    pub fn next<V>(
        &mut self,
        keep: impl FnOnce(&mut dyn Read, u64) -> Result<V>,
    ) -> Result<Option<Record<V>>> {
        self.number += 1;
        if !self.find_record()? {
            return Ok(None);
        }
        self.expect(b"+", "`+` at the start of a record")?;
        let key_len = self.length("the key's length")?;
        self.expect(b",", "`,` after the key's length")?;
        let value_len = self.length("the value's length")?;
        let stamp = if self.accept(b'@')? { self.time()? } else { 0 };
        self.expect(b":", "`:` before the key")?;

        check_key_len(key_len)?;
        let mut key = Vec::with_capacity(key_len as usize);
        (&mut self.input).take(key_len).read_to_end(&mut key)?;
        ensure!(key.len() as u64 == key_len, "the input ends inside the key");
        self.expect(b"->", "`->` after the key, whose length may be wrong")?;

        let mut stream = (&mut self.input).take(value_len);
        let value = keep(&mut stream, value_len);
        let missing = stream.limit();
        if missing > 0 && self.peek()?.is_none() {
            bail!("the input ends after {} of the value's {value_len} bytes", value_len - missing);
        }
        let value = value?;
        self.expect(b"\n", "a newline after the value, whose length may be wrong")?;
        Ok(Some(Record { key, value, expiry: tai64::expiry_of(stamp), stamp, appends: false }))
    }

    /// Reads on past an empty line, so that dumps joined by `cat` lose nothing.
    fn find_record(&mut self) -> Result<bool> {
        let mut closed = false;
        while self.accept(b'\n')? {
            closed = true;
        }
        let more = self.peek()?.is_some();
        ensure!(
            more || closed,
            "the input ends without the empty line that closes a dump, so it may be cut short"
        );
        Ok(more)
    }

    fn length(&mut self, what: &str) -> Result<u64> {
        let mut length = self.digit(10)?.ok_or_else(|| self.unexpected(what))?;
        while let Some(digit) = self.digit(10)? {
            let longer = length.checked_mul(10).and_then(|tens| tens.checked_add(digit));
            length = longer.ok_or_else(|| anyhow!("{what} does not fit in 64 bits"))?;
        }
        Ok(length)
    }

    fn time(&mut self) -> Result<u64> {
        (0..TIME_DIGITS).try_fold(0, |time, _| {
            let digit =
                self.digit(16)?.ok_or_else(|| self.unexpected("a time of 16 hex digits"))?;
            Ok(time << 4 | digit)
        })
    }

    fn digit(&mut self, radix: u32) -> io::Result<Option<u64>> {
        let digit = self.peek()?.and_then(|byte| char::from(byte).to_digit(radix));
        self.input.consume(digit.is_some().into());
        Ok(digit.map(u64::from))
    }

    fn expect(&mut self, bytes: &[u8], what: &str) -> Result<()> {
        for &byte in bytes {
            ensure!(self.accept(byte)?, self.unexpected(what));
        }
        Ok(())
    }

    fn accept(&mut self, byte: u8) -> io::Result<bool> {
        let found = self.peek()? == Some(byte);
        self.input.consume(found.into());
        Ok(found)
    }

    fn peek(&mut self) -> io::Result<Option<u8>> {
        Ok(self.input.fill_buf()?.first().copied())
    }

    fn unexpected(&mut self, what: &str) -> anyhow::Error {
        match self.peek() {
            Ok(Some(b'\r')) => anyhow!(
                "found a carriage return, but expected {what}; a dump is binary, so copy it \
                 without converting line ends"
            ),
            Ok(Some(byte)) => anyhow!("found `{}`, but expected {what}", byte.escape_ascii()),
            Ok(None) => anyhow!("the input ends, but expected {what}"),
            Err(error) => error.into(),
        }
    }
}

/// Whether a line starts as a record does.
pub fn begins_record(line: &[u8]) -> bool {
    let mut reader = Reader::new(line);
    let mut lengths = || {
        reader.expect(b"+", "")?;
        reader.length("")?;
        reader.expect(b",", "")?;
        reader.length("")?;
        anyhow::Ok(matches!(reader.peek()?, Some(b':' | b'@')))
    };
    lengths().unwrap_or(false)
}

/// The time field of a record: its stamp, or else its expiry. Zero is no time.
pub fn time_of<V>(record: &Record<V>) -> u64 {
    match record.stamp {
        0 => record.expiry.map_or(0, tai64::label_of),
        stamp => stamp,
    }
}

/// Writes what comes before a record's key.
pub fn write_lengths(
    output: &mut impl Write,
    key_len: usize,
    value_len: u64,
    time: u64,
) -> io::Result<()> {
    match time {
        0 => write!(output, "+{key_len},{value_len}:"),
        _ => write!(output, "+{key_len},{value_len}@{time:0TIME_DIGITS$x}:"),
    }
}
