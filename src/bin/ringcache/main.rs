//! The `ringcache` tool, a client of the library's public API.
//!
//! `commands/` has one file a command, and `formats/` the readers and writers of other formats.

mod arguments;
mod commands;
mod escape;
mod figures;
mod formats;
mod input;
mod output;
mod progress;
mod tables;
mod units;

use std::process::ExitCode;
use std::sync::Arc;

use clap::Parser;
use clap::error::ContextValue;
use ringcache::ErrorKind;

use commands::Command;
use escape::Printable;

/// Not found, a condition not met, or damage.
const NO: u8 = 1;
const USAGE: u8 = 2;
const FAILURE: u8 = 3;

/// A persistent cache in one file that many processes share.
#[derive(Parser)]
#[command(
    name = "ringcache",
    version,
    max_term_width = 100,
    after_help = "\
Exit status:
  0  done
  1  not found, condition not met, or damage found
  2  usage error
  3  any other failure

Examples:
  ringcache create app.cache --capacity 256M
  ringcache put app.cache colour teal --ttl 2h
  ringcache get app.cache colour
  ringcache help put"
)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

/// Makes a write past the limit on file sizes fail, where it would end the process. Ignoring the
/// signal would do that too, but the commands that `run` starts would inherit it.
fn survive_size_limit() {
    let _ = signal_hook::flag::register(signal_hook::consts::SIGXFSZ, Arc::default());
}

/// A usage error quotes arguments, which may be file names with control characters in them.
fn escaped(mut error: clap::Error) -> clap::Error {
    for (kind, value) in Vec::from_iter(error.context().map(|(kind, value)| (kind, value.clone())))
    {
        if let ContextValue::String(text) = value
            && let shown = Printable(text.as_bytes()).to_string()
            && shown != text
        {
            error.insert(kind, ContextValue::String(shown));
            error.remove(clap::error::ContextKind::Suggested);
        }
    }
    error
}

/// What the file is, if it is no cache.
fn hint(error: &anyhow::Error) -> &'static str {
    let error = error.downcast_ref::<ringcache::Error>();
    let path =
        error.filter(|it| matches!(it.kind(), ErrorKind::NotACache)).and_then(|it| it.path());
    match path.and_then(|path| path.metadata().ok()) {
        Some(it) if it.is_dir() => {
            ", but a directory; if it holds shards, name one of its .cache files"
        }
        Some(it) if it.is_file() && it.len() == 0 => {
            " yet; it is empty, and `create` or `put` makes it one"
        }
        _ => "",
    }
}

fn main() -> ExitCode {
    survive_size_limit();
    match Cli::try_parse().unwrap_or_else(|error| escaped(error).exit()).command.run() {
        Ok(status) => status,
        // The reader has all that it wants, as `head` does.
        Err(error) if output::is_closed_pipe(&error) => ExitCode::SUCCESS,
        Err(error) => {
            output::note(format_args!("{error:#}{}", hint(&error)));
            ExitCode::from(if error.is::<arguments::UsageError>() { USAGE } else { FAILURE })
        }
    }
}
