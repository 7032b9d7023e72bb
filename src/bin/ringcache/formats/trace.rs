//! Request traces: one `KEY [SIZE]` a line.

use std::collections::HashMap;
use std::io::BufRead;

use anyhow::{Context, Result, bail, ensure};

use super::MAX_KEY_LEN;
use super::text::Lines;

/// What a request weighs when the trace gives no sizes, so that capacities count entries.
const UNSIZED: u32 = 1;

#[derive(Clone, Copy)]
pub struct Request {
    /// Keys are numbered in order of first appearance.
    pub key: u32,
    pub size: u32,
}

#[derive(Default)]
pub struct Trace {
    pub requests: Vec<Request>,
    pub keys: u64,
    /// The sum of each key's first size.
    pub footprint: u64,
    pub has_sizes: bool,
}

impl Trace {
    pub fn read(input: impl BufRead) -> Result<Self> {
        let (mut lines, mut trace) = (Lines::new(input, 2 * MAX_KEY_LEN)?, Self::default());
        trace.add_all(&mut lines).with_context(|| format!("line {}", lines.line_number()))?;
        ensure!(trace.keys > 0, "the trace is empty; give one `KEY [SIZE]` a line");
        Ok(trace)
    }

    /// The size of every request, if they all have the same.
    pub fn uniform_size(&self) -> Option<u32> {
        let size = self.requests.first()?.size;
        self.requests.iter().all(|request| request.size == size).then_some(size)
    }

    fn add_all(&mut self, lines: &mut Lines<'_>) -> Result<()> {
        let mut numbers = HashMap::<Vec<u8>, u32>::new();
        while let Some(line) = lines.next()? {
            if line.starts_with(b"#") {
                continue;
            }
            let (name, size) = parse_line(line)?;
            if self.requests.is_empty() {
                self.has_sizes = size.is_some();
            }
            ensure!(
                size.is_some() == self.has_sizes,
                "some lines have a size and some have none; give it on all or on none"
            );
            let size = size.unwrap_or(UNSIZED);
            let key = match numbers.get(name) {
                Some(&key) => key,
                None => {
                    let key = self.keys.try_into().context("the trace has over 2^32 keys")?;
                    numbers.insert(name.to_vec(), key);
                    self.keys += 1;
                    self.footprint += u64::from(size);
                    key
                }
            };
            self.requests.push(Request { key, size });
        }
        Ok(())
    }
}

fn parse_line(line: &[u8]) -> Result<(&[u8], Option<u32>)> {
    let mut fields = line.split(u8::is_ascii_whitespace).filter(|field| !field.is_empty());
    match [fields.next(), fields.next(), fields.next()] {
        [Some(key), None, _] => Ok((key, None)),
        [Some(key), Some(size), None] => {
            let parsed = str::from_utf8(size).ok().and_then(|size| size.parse().ok());
            let size = parsed.with_context(|| {
                format!(
                    "the size `{}` is not a whole number of bytes below 4 GiB; if this line is a \
                     heading, start it with `#`",
                    size.escape_ascii()
                )
            })?;
            Ok((key, Some(size)))
        }
        _ => bail!("found more than two fields; a line is `KEY [SIZE]`, with no space in the key"),
    }
}
