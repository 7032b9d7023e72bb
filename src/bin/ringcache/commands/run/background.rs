//! The process in which `--stale` refreshes a result.

use std::fs::File;
use std::process::{Command, Stdio};
use std::time::Duration;
use std::{env, fs, io, thread};

use nix::sys::signal::{Signal, killpg};
use nix::unistd::{close, setsid};

use super::input;

const LEAST_TIME: Duration = Duration::from_secs(60);
const TIME_WITH_NO_TTL: Duration = Duration::from_secs(3600);

/// Runs this call again, with none of the caller's streams.
pub fn start(input: Option<File>) -> io::Result<()> {
    let mut refresh = Command::new(env::current_exe()?);
    refresh.args(["run", "--in-background"]).args(env::args_os().skip(2));
    refresh.stdin(input::replay(input)?).stdout(Stdio::null()).stderr(Stdio::null());
    refresh.spawn().map(drop)
}

/// The new process calls this before it opens anything.
pub fn settle(ttl: Option<Duration>) -> io::Result<()> {
    // The refresh must get no signal from the terminal, and a command that asks for a password must
    // fail.
    let group = setsid()?;
    // One of the caller's descriptors may hold a lock, or a pipe whose end somebody waits for.
    let names = fs::read_dir("/dev/fd").into_iter().flatten().flatten();
    let inherited = Vec::from_iter(names.filter_map(|it| it.file_name().to_str()?.parse().ok()));
    inherited.into_iter().filter(|&number: &i32| number > 2).for_each(|number| _ = close(number));
    // Once the result is gone, callers wait for this run, which none of them can interrupt.
    let limit = ttl.unwrap_or(TIME_WITH_NO_TTL).max(LEAST_TIME);
    let watch = move || {
        thread::sleep(limit);
        killpg(group, Signal::SIGKILL)
    };
    thread::Builder::new().spawn(watch).map(drop)
}
