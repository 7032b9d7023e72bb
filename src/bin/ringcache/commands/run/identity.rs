//! What makes two runs the same.

use std::collections::{BTreeSet, HashSet};
use std::fs::{File, Metadata};
use std::io::{self, BufRead, BufReader, Seek};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use twox_hash::XxHash3_128;

use super::Args;
use crate::escape::Escaped;

/// `run:PROGRAM:DIGEST`. The name lets `list` and `remove --prefix` pick out one program's results,
/// and the digest keeps the values of variables out of the file.
pub fn key_of(args: &Args, cache: &Path, input: Option<&File>) -> Result<String> {
    let mut digest = Digest(XxHash3_128::new());
    for argument in &args.command {
        digest.add("argument", argument.as_bytes());
    }
    let program = Path::new(&args.command[0]);
    // `./build` is another program in another directory.
    let is_relative_path = program.is_relative() && program.as_os_str().as_bytes().contains(&b'/');
    if args.cwd || is_relative_path {
        let directory = std::env::current_dir().context("cannot find the working directory")?;
        digest.add("directory", directory.as_os_str().as_bytes());
    }
    // All of a user's environments share the default file, and each may have its own program.
    if args.file.is_none() {
        let directories = std::env::var_os("PATH").unwrap_or_default();
        let found =
            std::env::split_paths(&directories).map(|it| it.join(program)).find(|it| it.is_file());
        let found = found.and_then(|found| std::path::absolute(found).ok());
        digest.add("program", found.unwrap_or_default().as_os_str().as_bytes());
    }
    // A kept failure must not reach a caller who did not ask for failures to be kept.
    digest.add("failures", &[args.cache_failures.into()]);
    for name in &args.env {
        digest.add("variable", name.as_bytes());
        if let Some(value) = std::env::var_os(name) {
            digest.add("value", value.as_bytes());
        }
    }
    for path in &args.mtime {
        digest.add_tree(path, cache)?;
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

    /// Adds a file, or a directory and all that is in it. Links are followed.
    fn add_tree(&mut self, root: &Path, cache: &Path) -> Result<()> {
        // The cache changes with every run, so it does not count.
        let cache = cache.metadata().ok().map(|it| (it.dev(), it.ino()));
        let (mut pending, mut entered) = (vec![std::path::absolute(root)?], HashSet::new());
        while let Some(path) = pending.pop() {
            let cannot = || format!("{}: cannot examine it", path.display());
            let metadata = metadata_if_there(&path).with_context(cannot)?;
            let id = metadata.as_ref().map(|it| (it.dev(), it.ino()));
            if id.is_some() && id == cache {
                continue;
            }
            self.add("file", path.as_os_str().as_bytes());
            match metadata {
                // A directory's own time moves with each temporary file.
                Some(it) if it.is_dir() => {
                    self.add("directory", b"");
                    if entered.insert(id) {
                        pending.extend(sorted_entries(&path).with_context(cannot)?);
                    }
                }
                Some(it) => {
                    let state = format!("{} {} {}", it.mtime(), it.mtime_nsec(), it.len());
                    self.add("state", state.as_bytes());
                }
                None => {}
            }
        }
        Ok(())
    }

    /// The input is added with no length before it, so it must be the digest's last part.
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

/// A missing file is a state like any other: the command may be what makes it.
fn metadata_if_there(path: &Path) -> io::Result<Option<Metadata>> {
    match path.metadata() {
        Err(error) if error.kind() == io::ErrorKind::NotFound || path.is_symlink() => Ok(None),
        metadata => metadata.map(Some),
    }
}

fn sorted_entries(directory: &Path) -> io::Result<BTreeSet<PathBuf>> {
    directory.read_dir()?.map(|entry| Ok(entry?.path())).collect()
}
