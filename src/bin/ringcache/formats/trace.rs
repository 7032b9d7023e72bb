//! Request traces: one `KEY [SIZE]` a line, or rows that have a key and perhaps a size.

use std::collections::HashMap;

use anyhow::{Context, Result, bail, ensure};
use twox_hash::XxHash3_128;

use super::rows::{DELIMITERS, Rows};
use super::text::Lines;

/// What a request weighs when the trace gives no sizes, so that capacities count entries.
const UNSIZED: u32 = 1;
/// An access log has this or `-` where no body was sent, which says nothing of the key's size.
const UNKNOWN: u32 = 0;
/// The most memory that a key takes while the trace is read.
const BYTES_PER_KEY: u64 = 80;

#[derive(Clone, Copy)]
pub struct Request {
    /// Keys are numbered in order of first appearance.
    pub key: u32,
    pub size: u32,
}

pub struct Trace {
    pub requests: Vec<Request>,
    pub keys: u64,
    /// The sum of each key's first size.
    pub footprint: u64,
    pub has_sizes: bool,
}

impl Trace {
    /// The size of every request, if they all have the same.
    pub fn uniform_size(&self) -> Option<u32> {
        let size = self.requests.first()?.size;
        self.requests.iter().all(|request| request.size == size).then_some(size)
    }
}

/// A trace that is being read.
#[derive(Default)]
pub struct Builder {
    requests: Vec<Request>,
    /// Each key's number, found by the key's hash so that long keys take no more memory.
    numbers: HashMap<[u8; 16], u32>,
    first_sizes: Vec<u32>,
    has_sizes: bool,
    max_memory: u64,
}

impl Builder {
    pub fn within(max_memory: u64) -> Self {
        Self { max_memory, ..Self::default() }
    }

    pub fn add_lines(&mut self, lines: &mut Lines<'_>) -> Result<()> {
        while let Some(line) = lines.next()? {
            let mut fields = line.split(u8::is_ascii_whitespace).filter(|field| !field.is_empty());
            match [fields.next(), fields.next(), fields.next()] {
                _ if line.starts_with(b"#") => {}
                [Some(key), size, None] => self.add(key, size)?,
                _ => bail!(
                    "found more than two fields; a line is `KEY [SIZE]`, with no space in the \
                     key, unless `--key` chooses a column"
                ),
            }
        }
        Ok(())
    }

    pub fn add_rows(&mut self, rows: &mut Rows<'_, 2>, needs_size: bool) -> Result<()> {
        while let Some([key, size]) = rows.next()? {
            let missing = |field| format!("there is no \"{}\"", rows.name(field));
            let key = key.filter(|key| !key.is_blank);
            let key = key.with_context(|| missing(0) + "; choose a field with `--key`")?;
            ensure!(size.is_some() || !needs_size, missing(1));
            let size = size.as_ref().map(|size| if size.is_blank { "-" } else { size.text.trim() });
            self.add(key.text.as_bytes(), size.map(str::as_bytes))?;
        }
        Ok(())
    }

    fn add(&mut self, name: &[u8], size: Option<&[u8]>) -> Result<()> {
        if self.requests.is_empty() {
            self.has_sizes = size.is_some();
        }
        ensure!(
            size.is_some() == self.has_sizes,
            "some lines have a size and some have none; give it on all or on none"
        );
        let size = size.map_or(Ok(UNKNOWN), parse_size)?;
        self.make_room()?;
        let next = self.first_sizes.len().try_into().context("the trace has over 2^32 keys")?;
        let key = *self.numbers.entry(XxHash3_128::oneshot(name).to_le_bytes()).or_insert(next);
        match self.first_sizes.get_mut(key as usize) {
            None => self.first_sizes.push(size),
            Some(first @ &mut UNKNOWN) => *first = size,
            Some(_) => {}
        }
        self.requests.push(Request { key, size });
        Ok(())
    }

    fn make_room(&mut self) -> Result<()> {
        let requests = size_of_val(&self.requests[..]) as u64;
        ensure!(
            requests + BYTES_PER_KEY * (self.numbers.len() as u64) < self.max_memory,
            "the trace exceeds the limit of {} bytes of memory; shorten it with `head`, or raise \
             `--max-memory`",
            self.max_memory
        );
        let reserved = self.requests.try_reserve(1).and(self.first_sizes.try_reserve(1));
        reserved.and(self.numbers.try_reserve(1)).context("the trace does not fit in memory")
    }

    pub fn finish(self) -> Result<Trace> {
        let Self { mut requests, mut first_sizes, .. } = self;
        ensure!(!requests.is_empty(), "the trace is empty; give one `KEY [SIZE]` a line");
        let has_sizes = first_sizes.iter().any(|&size| size != UNKNOWN);
        if !has_sizes {
            first_sizes.fill(UNSIZED);
        }
        for request in requests.iter_mut().filter(|request| request.size == UNKNOWN) {
            request.size = first_sizes[request.key as usize];
        }
        let footprint = first_sizes.iter().copied().map(u64::from).sum();
        Ok(Trace { requests, keys: first_sizes.len() as u64, footprint, has_sizes })
    }
}

fn parse_size(text: &[u8]) -> Result<u32> {
    let parsed = str::from_utf8(text).ok().and_then(|size| size.parse().ok());
    parsed.or((text == b"-").then_some(UNKNOWN)).with_context(|| {
        format!(
            "the size `{}` is not a whole number of bytes below 4 GiB; if this line is a heading, \
             start it with `#`",
            text[..text.len().min(40)].escape_ascii()
        )
    })
}

/// Whether a line is in the Common Log Format, or in one that extends it.
pub fn is_from_access_log(line: &[u8]) -> bool {
    let words = Vec::from_iter(line.split(u8::is_ascii_whitespace).take(8));
    matches!(
        words[..],
        [_, _, _, [b'[', ..], [.., b']'], [b'"', ..], _, [b'H', b'T', b'T', b'P', ..]]
    )
}

/// Whether a line opens an object or an array of them. Another array, like `["user",7]`, may be a key.
pub fn is_json(line: &[u8]) -> bool {
    match line {
        [b'[', rest @ ..] => matches!(rest.trim_ascii_start(), [] | [b'{', ..]),
        _ => line.starts_with(b"{\""),
    }
}

/// A delimiter that most of the first lines have, so that they may be a table's rows.
pub fn suspect_delimiter(lines: &Lines<'_>) -> Option<char> {
    let (mut sample, mut firsts) = (lines.sample(), Vec::new());
    while let Ok(Some(line)) = sample.next() {
        firsts.extend((!line.starts_with(b"#")).then(|| line.to_vec()));
    }
    let is_common = |&delimiter: &char| {
        2 * firsts.iter().filter(|line| line.contains(&(delimiter as u8))).count() > firsts.len()
    };
    DELIMITERS.into_iter().filter(|it| !it.is_whitespace()).find(is_common)
}
