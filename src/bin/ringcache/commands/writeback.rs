use std::path::PathBuf;

use clap::ValueHint;
use ringcache::disk::{Disk, DiskError, DiskOptions};
use ringcache::{Cache, ErrorKind};

use super::{DONE, Outcome};
use crate::arguments::CacheFile;
use crate::{output, progress, units};

/// Drain a disk's write cache into its origin, which then stands alone
#[derive(clap::Args)]
#[command(after_help = "Examples:
  ringcache writeback disk.cache disk.img
  ringcache writeback disk.cache /mnt/new/disk.img --origin-moved")]
pub struct Args {
    #[command(flatten)]
    file: CacheFile,
    #[command(flatten)]
    origin: Origin,
}

#[derive(clap::Args)]
pub struct Origin {
    /// The image file or block device behind the cache
    #[arg(id = "origin", value_name = "ORIGIN", value_hint = ValueHint::FilePath)]
    pub path: PathBuf,
    /// Vouch that ORIGIN is a true copy of the cache's own, and bind the cache to it
    #[arg(long, display_order = 90)]
    origin_moved: bool,
}

impl Origin {
    pub fn open(&self, cache: &Cache, options: DiskOptions) -> anyhow::Result<Disk> {
        let opened = options.origin_moved(self.origin_moved).open(cache.clone(), &self.path);
        opened.map_err(|error| match error.kind() {
            ErrorKind::Disk(DiskError::OtherOrigin(_)) => {
                anyhow::anyhow!("{error} with --origin-moved")
            }
            _ => error.into(),
        })
    }
}

pub fn run(Args { file, origin }: Args) -> Outcome {
    let cache = file.open()?;
    // Counted first, since write-back may start as soon as the disk is open.
    let dirty = cache.stats()?.dirty_entries();
    let disk = origin.open(&cache, Disk::options())?;
    let drained = progress::during("writing back", || disk.drain());
    warn_of_damage(&file, &cache)?;
    drained?;
    let blocks = units::count(dirty, "block", "blocks");
    output::note(format_args!("wrote {blocks} back to {}", origin.path.display()));
    DONE
}

/// The engine drops a record that it cannot read, and for a disk that may be a lost write.
pub fn warn_of_damage(file: &CacheFile, cache: &Cache) -> ringcache::Result<()> {
    if cache.stats()?.damaged_records() > 0 {
        output::note(format_args!(
            "{file}: the cache has met damage, so writes may be lost; check the disk's content"
        ));
    }
    Ok(())
}
