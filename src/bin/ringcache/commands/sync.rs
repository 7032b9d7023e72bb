use super::{DONE, Outcome};
use crate::arguments::CacheFile;
use crate::progress;

/// Make every write so far, by any process, survive a power cut
#[derive(clap::Args)]
#[command(after_help = "Examples:
  ringcache sync app.cache
  ringcache sync app.cache --checkpoint && reboot")]
pub struct Args {
    #[command(flatten)]
    file: CacheFile,
    /// Sync the index too, so that a reboot or a copy has nothing to rebuild
    #[arg(long)]
    checkpoint: bool,
}

pub fn run(Args { file, checkpoint }: Args) -> Outcome {
    let cache = file.open()?;
    progress::during("syncing", || if checkpoint { cache.checkpoint() } else { cache.sync() })?;
    DONE
}
