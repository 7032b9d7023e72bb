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
mod units;

use std::process::ExitCode;

use clap::Parser;
use nix::sys::signal::{SigHandler, Signal, signal};

use commands::Command;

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
    extern "C" fn do_nothing(_: i32) {}
    // SAFETY: the handler does nothing.
    let _ = unsafe { signal(Signal::SIGXFSZ, SigHandler::Handler(do_nothing)) };
}

fn main() -> ExitCode {
    survive_size_limit();
    match Cli::parse().command.run() {
        Ok(status) => status,
        // The reader has all that it wants, as `head` does.
        Err(error) if output::is_closed_pipe(&error) => ExitCode::SUCCESS,
        Err(error) => {
            output::note(format_args!("{error:#}"));
            ExitCode::from(if error.is::<arguments::UsageError>() { USAGE } else { FAILURE })
        }
    }
}
