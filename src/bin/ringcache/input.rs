//! A named file, or standard input.

use std::fs::File;
use std::io::{self, BufRead, BufReader};
use std::os::fd::AsFd;
use std::path::Path;

use anyhow::{Context, Result};
use indicatif::ProgressBar;

use crate::progress;

const BUFFER_LEN: usize = 64 << 10;

pub struct Input {
    /// The input's name in messages.
    pub name: String,
    file: File,
}

impl Input {
    /// No path, or `-`, is standard input.
    pub fn open(path: Option<&Path>) -> Result<Self> {
        let (name, file) = match path.filter(|&path| path != Path::new("-")) {
            Some(path) => (path.display().to_string(), File::open(path)),
            None => {
                ("standard input".into(), io::stdin().as_fd().try_clone_to_owned().map(File::from))
            }
        };
        Ok(Self { file: file.with_context(|| format!("{name}: cannot open the file"))?, name })
    }

    /// A reader, and a progress bar that follows it.
    pub fn read(&self, task: &'static str) -> (impl BufRead, ProgressBar) {
        let len = self.file.metadata().ok().filter(|it| it.is_file()).map(|it| it.len());
        let bar = progress::bytes(task, len);
        (BufReader::with_capacity(BUFFER_LEN, bar.wrap_read(&self.file)), bar)
    }
}
