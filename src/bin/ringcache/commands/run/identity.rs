//! What makes two runs the same.

use std::fs::File;
use std::io::{self, BufRead, BufReader, Seek};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use anyhow::{Context, Result};
use twox_hash::XxHash3_128;

use super::Args;
use crate::escape::Escaped;

/// `run:PROGRAM:DIGEST`. The name lets `list` and `remove --prefix` pick out one program's results,
/// and the digest keeps the values of variables out of the file.
pub fn key_of(args: &Args, input: Option<&File>) -> Result<String> {
    let mut digest = Digest(XxHash3_128::new());
    for argument in &args.command {
        digest.add("argument", argument.as_bytes());
    }
    let program = Path::new(&args.command[0]);
    // `./build` is another program in another directory.
    if args.cwd || program.is_relative() && program.as_os_str().as_bytes().contains(&b'/') {
        let directory = std::env::current_dir().context("cannot find the working directory")?;
        digest.add("directory", directory.as_os_str().as_bytes());
    }
    // A kept failure must not reach a caller who did not ask for failures to be kept.
    digest.add("failures", &[args.cache_failures.into()]);
    for name in &args.env {
        digest.add("variable", name.as_bytes());
        std::env::var_os(name).inspect(|value| digest.add("value", value.as_bytes()));
    }
    for path in &args.mtime {
        digest.add_file(path).with_context(|| format!("{}: cannot examine it", path.display()))?;
    }
    if let Some(input) = input {
        digest.add_input(input).context("cannot read the saved standard input")?;
    }
    let name = Escaped(program.file_name().unwrap_or_default().as_bytes());
    Ok(format!("run:{name}:{:032x}", digest.0.finish_128()))
}

struct Digest(XxHash3_128);

impl Digest {
    /// With a label and a length, no two lists of parts run together into the same bytes.
    fn add(&mut self, label: &str, bytes: &[u8]) {
        self.0.write(format!("{label} {}:", bytes.len()).as_bytes());
        self.0.write(bytes);
    }

    /// A missing file is a state like any other: the command may be what makes it.
    fn add_file(&mut self, path: &Path) -> io::Result<()> {
        self.add("file", std::path::absolute(path)?.as_os_str().as_bytes());
        match path.metadata() {
            Ok(it) => {
                let state = format!("{} {} {}", it.mtime(), it.mtime_nsec(), it.len());
                self.add("state", state.as_bytes());
                Ok(())
            }
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
            Err(error) => Err(error),
        }
    }

    /// It has no length, so it must come last.
    fn add_input(&mut self, mut input: &File) -> io::Result<()> {
        self.add("input", b"");
        input.rewind()?;
        let mut reader = BufReader::new(input);
        while let chunk @ [_, ..] = reader.fill_buf()? {
            let len = chunk.len();
            self.0.write(chunk);
            reader.consume(len);
        }
        Ok(())
    }
}
