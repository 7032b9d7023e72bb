use ringcache::Policy;

use super::{DONE, Outcome};
use crate::arguments::{CacheFile, policy_parser};
use crate::output;

/// Print the eviction policy, or change it for every process
///
/// The first change to adaptive moves the cache to a new file, so it needs the right to write to
/// the directory. Release 0.1.0 refuses the file from then on.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  ringcache policy app.cache
  ringcache policy app.cache gdsf")]
pub struct Args {
    #[command(flatten)]
    file: CacheFile,
    /// The new policy; entries stay, but their history of use starts afresh
    #[arg(value_parser = policy_parser())]
    name: Option<Policy>,
}

pub fn run(Args { file, name }: Args) -> Outcome {
    match name {
        Some(policy) => file.open()?.set_policy(policy)?,
        None => output::print_line(file.open_read_only()?.stats()?.policy())?,
    }
    DONE
}
