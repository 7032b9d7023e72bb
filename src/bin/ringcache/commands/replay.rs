use super::{DONE, Outcome};
use crate::arguments::{CacheFile, Durability};
use crate::output;

/// Make a transaction visible that was committed only to the log
///
/// Any write does this first, too. With nothing pending it exits with 0.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  ringcache replay app.cache --sync")]
pub struct Args {
    #[command(flatten)]
    file: CacheFile,
    #[command(flatten)]
    durability: Durability,
}

pub fn run(Args { file, durability }: Args) -> Outcome {
    let cache = file.open()?;
    if !cache.needs_replay()? {
        output::note(format_args!("{file}: no transaction is pending"));
    }
    cache.replay()?;
    durability.finish(&cache)?;
    DONE
}
