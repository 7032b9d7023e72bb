use super::{DONE, Outcome};
use crate::arguments::{CacheFile, Durability};

/// Remove every entry, as one step
#[derive(clap::Args)]
#[command(after_help = "Examples:
  ringcache clear app.cache --sync")]
pub struct Args {
    #[command(flatten)]
    file: CacheFile,
    #[command(flatten)]
    durability: Durability,
}

pub fn run(args: Args) -> Outcome {
    let cache = args.file.open()?;
    cache.clear()?;
    args.durability.finish(&cache)?;
    DONE
}
