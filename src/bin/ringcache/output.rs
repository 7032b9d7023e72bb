//! Data goes to standard output, and messages to standard error.

use std::fmt::Display;
use std::fs::File;
use std::io::{self, BufWriter, IsTerminal, Write};
use std::os::fd::AsFd;

use crate::escape::Printable;

const BUFFER_LEN: usize = 64 << 10;

pub type Output = BufWriter<Stdout>;

/// Standard output with errors that name it, and without std's flush at every newline.
pub struct Stdout(File);

impl Write for Stdout {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.0.write(bytes).map_err(|error| {
            io::Error::new(error.kind(), format!("cannot write to standard output: {error}"))
        })
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// Lends standard output to `write`, then flushes it, so that a full disk is never missed.
pub fn print<T>(write: impl FnOnce(&mut Output) -> anyhow::Result<T>) -> anyhow::Result<T> {
    let file = io::stdout().as_fd().try_clone_to_owned()?.into();
    let mut output = BufWriter::with_capacity(BUFFER_LEN, Stdout(file));
    let result = write(&mut output)?;
    output.flush()?;
    Ok(result)
}

pub fn print_line(line: impl Display) -> anyhow::Result<()> {
    print(|output| Ok(writeln!(output, "{line}")?))
}

pub fn is_terminal() -> bool {
    io::stdout().is_terminal()
}

pub fn is_closed_pipe(error: &anyhow::Error) -> bool {
    error.downcast_ref().is_some_and(|error: &io::Error| error.kind() == io::ErrorKind::BrokenPipe)
}

/// A message may quote a file's name or its content, so it is escaped. Unlike `eprintln!`, this
/// does not panic when nobody is listening.
pub fn note(message: impl Display) {
    let line = format!("ringcache: {}\n", Printable(message.to_string().as_bytes()));
    let _ = io::stderr().write_all(line.as_bytes());
}
