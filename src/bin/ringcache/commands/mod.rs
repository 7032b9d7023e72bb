//! The table of commands. Each is a module with an `Args`, whose comment is its help, and a `run`.

mod backup;
mod check;
mod clear;
mod completions;
mod create;
mod dump;
mod get;
mod import;
mod incr;
mod inspect;
mod list;
mod load;
mod man;
mod policy;
mod put;
mod remove;
mod replay;
mod resize;
mod run;
mod serve;
mod simulate;
mod stats;
mod sync;
mod touch;
mod writeback;

use std::process::ExitCode;

use ringcache::{AsValue, Cache, Value};

use crate::arguments::CacheFile;
use crate::formats::Record;
use crate::output;

type Outcome = anyhow::Result<ExitCode>;

const DONE: Outcome = Ok(ExitCode::SUCCESS);

/// Exit status 0 for yes and 1 for no. A no is not an error, so it has no message.
fn answer(yes: bool) -> Outcome {
    if yes { DONE } else { Ok(ExitCode::from(crate::NO)) }
}

/// `bytes` with the expiry and stamp of `record`.
fn value_like<V, B: AsValue>(record: &Record<V>, bytes: B) -> Value<B> {
    Value::new(bytes).expiry(record.expiry).stamp(record.stamp)
}

macro_rules! commands {
    ($($variant:ident => $module:ident,)+) => {
        #[derive(clap::Subcommand)]
        pub enum Command {
            $($variant($module::Args),)+
        }

        impl Command {
            pub fn run(self) -> Outcome {
                match self {
                    $(Self::$variant(args) => $module::run(args),)+
                }
            }
        }
    };
}

// In the order of the help.
commands! {
    Create => create,
    Put => put,
    Get => get,
    Remove => remove,
    Touch => touch,
    Incr => incr,
    Clear => clear,
    List => list,
    Stats => stats,
    Inspect => inspect,
    Check => check,
    Resize => resize,
    Backup => backup,
    Policy => policy,
    Sync => sync,
    Replay => replay,
    Dump => dump,
    Load => load,
    Import => import,
    Run => run,
    Simulate => simulate,
    Serve => serve,
    Writeback => writeback,
    Completions => completions,
    Man => man,
}

/// For a command that has read the whole of `file`, through `cache` or into it.
fn warn_of_missing_entries(file: &CacheFile, cache: &Cache) -> ringcache::Result<()> {
    if cache.stats()?.damaged_records() > 0 {
        output::note(format_args!("{file}: the cache has met damage, so entries may be missing"));
    }
    Ok(())
}
