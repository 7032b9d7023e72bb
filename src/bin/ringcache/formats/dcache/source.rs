//! Reads at offsets that the file itself supplies, and so cannot be trusted.

use std::io::{self, BufReader, Read, Seek, SeekFrom};

use anyhow::{Result, ensure};

/// A run of bytes that lies within the file.
#[derive(Clone, Copy, Debug)]
pub struct Span {
    offset: u64,
    pub len: u64,
}

pub struct Source<R> {
    file: BufReader<R>,
    pub len: u64,
    /// Tracked here so that a short skip costs no system call and keeps the buffer.
    offset: u64,
}

impl<R: Read + Seek> Source<R> {
    pub fn new(mut file: R) -> Result<Self> {
        let len = file.seek(SeekFrom::End(0))?;
        Ok(Self { file: BufReader::new(file), len, offset: len })
    }

    pub fn offset(&self) -> u64 {
        self.offset
    }

    pub fn go_to(&mut self, offset: u64) -> Result<()> {
        ensure!(offset <= self.len, "the file is cut short, to {} bytes", self.len);
        self.file.seek_relative(offset as i64 - self.offset as i64)?;
        self.offset = offset;
        Ok(())
    }

    /// Passes over `len` bytes, to be read later.
    pub fn span(&mut self, len: u64) -> Result<Span> {
        let span = Span { offset: self.offset, len };
        self.go_to(span.offset.saturating_add(len))?;
        Ok(span)
    }

    pub fn array<const LEN: usize>(&mut self) -> Result<[u8; LEN]> {
        let (span, mut bytes) = (self.span(LEN as u64)?, [0; LEN]);
        self.stream(span)?.read_exact(&mut bytes)?;
        Ok(bytes)
    }

    pub fn u32(&mut self) -> Result<u64> {
        self.array().map(u32::from_be_bytes).map(u64::from)
    }

    pub fn u64(&mut self) -> Result<u64> {
        self.array().map(u64::from_be_bytes)
    }

    pub fn copy(&mut self, span: Span) -> Result<Vec<u8>> {
        let mut bytes = vec![0; span.len as usize];
        self.stream(span)?.read_exact(&mut bytes)?;
        Ok(bytes)
    }

    pub fn stream(&mut self, span: Span) -> Result<impl Read> {
        self.go_to(span.offset)?;
        Ok(self.take(span.len))
    }
}

impl<R: Read> Read for Source<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let len = self.file.read(buffer)?;
        self.offset += len as u64;
        Ok(len)
    }
}
