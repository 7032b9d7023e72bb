mod identity;
mod recording;

use std::ffi::OsString;
use std::fs::File;
use std::io::{self, Seek};
use std::os::unix::process::ExitStatusExt;
use std::path::PathBuf;
use std::process::{Command, ExitCode, ExitStatus, Stdio};
use std::time::Duration;

use anyhow::{Context, Result};
use clap::ValueHint;
use ringcache::Value;

use super::Outcome;
use crate::arguments::CacheFile;
use crate::{output, units};

/// Shells report a death by signal as this plus the signal's number.
const SIGNALLED: i32 = 128;

/// Run a command, or repeat its output and exit status from an earlier run
///
/// The command is run directly, with no shell, and with an empty standard input unless --stdin is
/// given. Callers that ask at the same time wait for one run, for as long as it takes unless
/// --timeout is given. A cache of 64 MiB is created if there is none.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  ringcache run tools.cache --ttl 10m -- kubectl get namespaces
  ringcache run tools.cache --cwd --mtime Cargo.lock -- cargo tree
  ringcache run tools.cache --stdin -- dot -Tsvg < graph.dot")]
pub struct Args {
    #[command(flatten)]
    file: CacheFile,
    /// Keep the result for this long, like 90s or 2h [default: until it is evicted]
    #[arg(long, value_name = "DURATION", value_parser = units::parse_duration)]
    ttl: Option<Duration>,
    /// The result depends on the working directory
    #[arg(long)]
    cwd: bool,
    /// The result depends on this environment variable; may be repeated
    #[arg(long, value_name = "NAME")]
    env: Vec<OsString>,
    /// The result depends on this file's modification time and size; may be repeated
    #[arg(long, value_name = "PATH", value_hint = ValueHint::AnyPath)]
    mtime: Vec<PathBuf>,
    /// The result depends on standard input, which is read to its end and passed on
    #[arg(long)]
    stdin: bool,
    /// Also keep a result whose exit status is not 0
    #[arg(long)]
    cache_failures: bool,
    /// Forget any kept result first
    #[arg(long)]
    refresh: bool,
    /// The program and its arguments
    #[arg(last = true, required = true, value_hint = ValueHint::CommandWithArguments)]
    command: Vec<OsString>,
}

/// Why the loader gives the cache nothing.
enum NotKept {
    Unwanted,
    Failed(anyhow::Error),
}

impl From<ringcache::Error> for NotKept {
    fn from(error: ringcache::Error) -> Self {
        Self::Failed(error.into())
    }
}

pub fn run(args: Args) -> Outcome {
    let cache = args.file.open_or_create()?.with_lock_timeout(args.file.timeout);
    let input = args.stdin.then(save_stdin).transpose().context("cannot save standard input")?;
    let key = identity::key_of(&args, input.as_ref())?;
    if args.refresh {
        cache.remove(&key)?;
    }
    let limit = cache.stats()?.max_entry_bytes().saturating_sub(key.len() as u64);

    let mut ran = None;
    let kept = cache.try_get_or_insert_with(&key, || {
        let finished = execute(&args.command, input, limit).map_err(NotKept::Failed)?;
        let finished = ran.insert(finished);
        let wanted = finished.status.code().is_some_and(|code| code == 0 || args.cache_failures);
        if wanted && finished.recording.is_none() {
            output::note(format_args!(
                "{}: the output exceeds the limit of {limit} bytes and was not kept; use a larger \
                 capacity",
                args.file
            ));
        }
        let recording = finished.recording.take().filter(|_| wanted).ok_or(NotKept::Unwanted)?;
        Ok(Value::new(recording).expiry(args.ttl))
    });

    match (ran, kept) {
        (Some(finished), kept) => {
            // The command has done its work, so its status matters more than the cache's trouble.
            if let Err(NotKept::Failed(error)) = kept {
                output::note(format_args!("{error:#}; the result was not kept"));
            }
            finished.shown.map(|()| exit_code(finished.status))
        }
        (None, Ok(recording)) => recording::play(&recording)
            .with_context(|| format!("{}: key `{key}`", args.file))
            .map(ExitCode::from),
        (None, Err(NotKept::Failed(error))) => Err(error),
        (None, Err(NotKept::Unwanted)) => unreachable!("only a run can be unwanted"),
    }
}

/// The input is needed twice: for the key, and then for the command.
fn save_stdin() -> io::Result<File> {
    let mut file = tempfile::tempfile()?;
    io::copy(&mut io::stdin().lock(), &mut file)?;
    Ok(file)
}

fn execute(command: &[OsString], input: Option<File>, limit: u64) -> Result<recording::Finished> {
    let stdin = match input {
        Some(mut file) => file.rewind().map(|()| file.into())?,
        None => Stdio::null(),
    };
    let (program, arguments) = command.split_first().context("no command was given")?;
    let mut command = Command::new(program);
    command.args(arguments).stdin(stdin).stdout(Stdio::piped()).stderr(Stdio::piped());
    let child = command.spawn().with_context(|| format!("cannot run {program:?}"))?;
    recording::record(child, limit)
}

fn exit_code(status: ExitStatus) -> ExitCode {
    let code = status.code().or(status.signal().map(|signal| SIGNALLED + signal));
    ExitCode::from(code.map_or(crate::FAILURE, |code| code as u8))
}
