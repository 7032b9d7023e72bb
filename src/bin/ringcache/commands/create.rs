use anyhow::bail;
use ringcache::{ErrorKind, Policy, Reshape};

use super::{DONE, Outcome};
use crate::arguments::{CacheFile, policy_parser, require_within_limit};
use crate::{output, progress, units};

/// Create an empty cache, which grows up to 1G unless it is given a size
#[derive(clap::Args)]
#[command(after_help = "Examples:
  ringcache create app.cache --capacity 256M
  ringcache create app.cache --max-capacity 10G
  ringcache create team.cache --capacity 4G --entries 100000 --policy gdsf --mode 660")]
pub struct Args {
    #[command(flatten)]
    file: CacheFile,
    /// The bytes of ring of a fixed cache, like 64M; K, M, G and T are powers of 1,024
    #[arg(long, value_name = "SIZE", value_parser = units::parse_size)]
    capacity: Option<u64>,
    /// Grow up to this many bytes of ring, starting from --capacity or else from 1M
    #[arg(long, value_name = "SIZE", value_parser = units::parse_size)]
    max_capacity: Option<u64>,
    /// The most entries at once [default: one for every 128 bytes, or no limit if the cache grows]
    #[arg(long, value_name = "N")]
    entries: Option<u64>,
    /// What a full cache gives up
    #[arg(long, value_name = "NAME", value_parser = policy_parser(), default_value_t)]
    policy: Policy,
    /// The file's permissions, whatever the umask; a replaced file keeps its own
    #[arg(long, value_name = "OCTAL", value_parser = units::parse_mode, default_value = "600")]
    mode: u32,
    /// Take disk space as the ring is first written, and not at once
    #[arg(long)]
    sparse: bool,
    /// Replace an existing file; its users follow to the new one, and its dirty entries are lost
    #[arg(long)]
    force: bool,
}

pub fn run(args: Args) -> Outcome {
    let Args { file, capacity, max_capacity, entries, policy, mode, sparse, force } = args;
    require_within_limit(capacity, max_capacity)?;
    let mut options =
        file.options().policy(policy).mode(mode).sparse(sparse).reshape(Reshape::Never);
    if let Some(bytes) = capacity {
        options = options.capacity(bytes);
    }
    if let Some(bytes) = max_capacity {
        options = options.max_capacity(bytes);
    }
    if let Some(entries) = entries {
        options = options.max_entries(entries);
    }
    let loss = force.then(|| loss_in_replacing(&file)).flatten();
    let is_empty = file.path.metadata().is_ok_and(|it| it.is_file() && it.len() == 0);
    let create = || {
        if force {
            options.replace(&file.path)
        } else if is_empty {
            options.open_or_create(&file.path)
        } else {
            options.create(&file.path)
        }
    };
    match progress::during("creating", create) {
        Err(error) if matches!(error.kind(), ErrorKind::AlreadyExists) => {
            bail!("{file}: the file already exists; use --force to replace it")
        }
        created => created?,
    };
    if let Some(loss) = loss {
        output::note(format!("{file}: {loss}"));
    }
    DONE
}

/// What goes with the old file that a backing store never got.
fn loss_in_replacing(file: &CacheFile) -> Option<String> {
    const UNCOUNTED: &str = "the old cache was damaged, and any dirty entries that it hid are lost";
    let stats = match file.options().open(&file.path).and_then(|old| old.stats()) {
        Err(error) => {
            let was_a_cache =
                matches!(error.kind(), ErrorKind::Truncated { .. } | ErrorKind::HeaderDamaged);
            return was_a_cache.then(|| UNCOUNTED.into());
        }
        Ok(stats) => stats,
    };
    let (dirty, is_damaged) = (stats.dirty_entries(), stats.damaged_records() > 0);
    if dirty == 0 {
        return is_damaged.then(|| UNCOUNTED.into());
    }
    let entries = if dirty == 1 { "entry" } else { "entries" };
    let counted = format!("dropped {dirty} dirty {entries} that the store never got");
    Some(if is_damaged { format!("{counted}; {UNCOUNTED}") } else { counted })
}
