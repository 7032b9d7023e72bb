mod background;
mod default_file;
mod identity;
mod input;
mod recording;

use std::ffi::OsString;
use std::fs::File;
use std::os::unix::process::ExitStatusExt;
use std::path::PathBuf;
use std::process::{Command, ExitCode, ExitStatus, Stdio};
use std::time::{Duration, SystemTime, UNIX_EPOCH};
use std::{env, thread};

use anyhow::{Context, Result};
use clap::ValueHint;
use ringcache::{Cache, Claim, Entry, Flight, Value, Waiter};

use super::{DONE, Outcome};
use crate::arguments::{Access, CacheFile};
use crate::{output, units};

/// Shells report a death by signal as this plus the signal's number.
const SIGNALLED: i32 = 128;

/// Run a command, or repeat its output and exit status from an earlier run
///
/// The command is run directly, with no shell, and with an empty standard input unless --stdin is
/// given. Callers that ask at the same time wait for one run. If FILE does not exist, a cache that
/// grows up to 1 GiB is created there.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  ringcache run --ttl 1h --stale 1m -- kubectl get namespaces
  ringcache run tools.cache --cwd --mtime Cargo.lock -- cargo tree
  ringcache run tools.cache --stdin -- dot -Tsvg < graph.dot")]
#[command(mut_arg("timeout", |timeout| {
    timeout.help("How long to wait for another caller's run, before running it too [default: 10m]")
}))]
pub struct Args {
    /// The cache file [default: ringcache/run.cache in your cache directory]
    #[arg(value_hint = ValueHint::FilePath)]
    file: Option<PathBuf>,
    #[command(flatten)]
    access: Access,
    /// Take no result older than this, and keep a new one for this long, like 90s or 2h [default:
    /// until it is evicted]
    #[arg(long, value_name = "DURATION", value_parser = units::parse_duration)]
    ttl: Option<Duration>,
    /// If the result is older than this, still give it, and refresh it in the background
    #[arg(long, value_name = "DURATION", value_parser = units::parse_duration)]
    stale: Option<Duration>,
    /// The result depends on the working directory
    #[arg(long)]
    cwd: bool,
    /// The result depends on this environment variable; may be repeated
    #[arg(long, value_name = "NAME")]
    env: Vec<OsString>,
    /// The result depends on the modification time and size of this file, or of all that is in this
    /// directory; may be repeated
    #[arg(long, value_name = "PATH", value_hint = ValueHint::AnyPath)]
    mtime: Vec<PathBuf>,
    /// The result depends on standard input, which is read to its end and passed on
    #[arg(long)]
    stdin: bool,
    /// The most input that --stdin takes; it waits in a temporary file
    #[arg(long, value_name = "SIZE", value_parser = units::parse_size, default_value = "1G")]
    max_input: u64,
    /// Also keep a result whose exit status is not 0
    #[arg(long)]
    cache_failures: bool,
    /// Run the command even if a result is kept; if it fails, that result stays
    #[arg(long)]
    refresh: bool,
    /// This process is the refresh that --stale has started
    #[arg(long, hide = true)]
    in_background: bool,
    /// The program and its arguments
    #[arg(last = true, required = true, value_hint = ValueHint::CommandWithArguments)]
    command: Vec<OsString>,
}

pub fn run(args: Args) -> Outcome {
    if args.in_background {
        background::settle(args.ttl)?;
    }
    let (file, cache) = open(&args)?;
    let input = args.stdin.then(|| input::save(args.max_input)).transpose();
    let input = input.context("cannot save standard input")?;
    warn_of_mistakes(&args);
    let key = identity::key_of(&args, &file.path, input.as_ref())?;
    let job = Job { args, file, cache, key };
    let Job { args, cache, key, .. } = &job;

    if args.in_background {
        if let Flight::Claimed(claim) = cache.get_or_claim_if(key, |it| is_older(it, args.stale))? {
            job.execute(claim, input)?;
        }
        return DONE;
    }
    let is_unfit = |kept: &Entry<'_>| args.refresh || is_older(kept, args.ttl);
    if let Some(kept) = cache.get_entry(key)?.filter(|kept| !is_unfit(kept)) {
        return job.repeat(&kept, input);
    }
    let mut waiter = args.access.timeout.map_or_else(Waiter::default, Waiter::new);
    loop {
        match cache.poll_claim(key, &mut waiter, is_unfit)? {
            Flight::Ready(kept) => return job.repeat(&kept, input),
            Flight::Claimed(claim) => return job.execute(claim, input),
            _ => thread::sleep(waiter.next_pause().unwrap_or_default()),
        }
    }
}

fn open(args: &Args) -> Result<(CacheFile, Cache)> {
    let path = args.file.clone().map_or_else(default_file::path, Ok)?;
    let file = CacheFile { path, access: args.access };
    let cache = file.open_or_create()?;
    Ok((file, cache.with_lock_timeout(args.access.timeout)))
}

fn warn_of_mistakes(args: &Args) {
    if !args.stdin && input::is_offered().unwrap_or(false) {
        output::note("the command does not get standard input; give `--stdin`, or `< /dev/null`");
    }
    let is_name = |name: &[u8]| {
        name.first().is_some_and(|first| !first.is_ascii_digit())
            && name.iter().all(|&byte| byte.is_ascii_alphanumeric() || byte == b'_')
    };
    for name in
        args.env.iter().filter(|it| !is_name(it.as_encoded_bytes()) && env::var_os(it).is_none())
    {
        output::note(format_args!("--env {name:?} matches nothing; give the name of one variable"));
    }
    for path in args.mtime.iter().filter(|path| !path.exists()) {
        output::note(format_args!("--mtime {path:?} matches no file"));
    }
    if args.stale.zip(args.ttl).is_some_and(|(stale, ttl)| stale >= ttl) {
        output::note("--stale has no effect, since no result older than --ttl is given");
    }
}

/// A result's stamp is when its run ended. One whose age is unknown counts as old.
fn is_older(kept: &Entry<'_>, limit: Option<Duration>) -> bool {
    let ended = UNIX_EPOCH + Duration::from_nanos(kept.metadata().stamp());
    limit.is_some_and(|limit| ended == UNIX_EPOCH || !ended.elapsed().is_ok_and(|age| age <= limit))
}

struct Job {
    args: Args,
    file: CacheFile,
    cache: Cache,
    key: String,
}

impl Job {
    fn repeat(&self, kept: &Entry<'_>, input: Option<File>) -> Outcome {
        if is_older(kept, self.args.stale)
            && let Err(error) = background::start(input)
        {
            output::note(format_args!("cannot start the refresh: {error}"));
        }
        let status = recording::play(kept.value());
        status.with_context(|| format!("{}: key `{}`", self.file, self.key)).map(ExitCode::from)
    }

    fn execute(&self, mut claim: Claim, input: Option<File>) -> Outcome {
        let ran = self.run_and_keep(&mut claim, input);
        // Unless a result has been kept, those who wait for one all run the command now. After a
        // kill, as for lack of memory, only one of them does.
        if !ran.as_ref().is_ok_and(|status| status.signal().is_some()) {
            claim.fail();
        }
        ran.map(exit_code)
    }

    fn run_and_keep(&self, claim: &mut Claim, input: Option<File>) -> Result<ExitStatus> {
        let limit = self.cache.stats()?.max_entry_bytes().saturating_sub(self.key.len() as u64);
        let (program, arguments) =
            self.args.command.split_first().context("no command was given")?;
        let mut command = Command::new(program);
        command.args(arguments).stdin(input::replay(input)?);
        let child = command.stdout(Stdio::piped()).stderr(Stdio::piped()).spawn();
        let child = child.with_context(|| format!("cannot run {program:?}"))?;
        let finished = recording::record(child, limit)?;
        // The command has done its work, so its status matters more than the cache's trouble.
        if finished.status.code().is_some_and(|code| code == 0 || self.args.cache_failures)
            && let Err(error) = self.keep(claim, finished.recording, limit)
        {
            // An earlier result is now known to be out of date.
            let _ = self.cache.remove(&self.key);
            output::note(format_args!("{error:#}; the result was not kept"));
        }
        finished.shown.map(|()| finished.status)
    }

    fn keep(&self, claim: &mut Claim, recording: Option<Vec<u8>>, limit: u64) -> Result<()> {
        let recording = recording.with_context(|| {
            format!("{}: output of over {limit} bytes needs a larger capacity", self.file)
        })?;
        let ended = SystemTime::now().duration_since(UNIX_EPOCH)?.as_nanos().try_into()?;
        Ok(claim.complete(Value::new(recording).expiry(self.args.ttl).stamp(ended)).map(drop)?)
    }
}

fn exit_code(status: ExitStatus) -> ExitCode {
    let code = status.code().or(status.signal().map(|signal| SIGNALLED + signal));
    ExitCode::from(code.map_or(crate::FAILURE, |code| code as u8))
}
