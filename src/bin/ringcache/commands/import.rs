use std::fs::{File, Permissions};
use std::io;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use anyhow::{Context, Result, ensure};
use clap::ValueHint;
use nix::errno::Errno;
use nix::fcntl::{FcntlArg, fcntl};
use nix::libc;
use ringcache::{Cache, Options, Policy, Verdict};

use super::{DONE, Outcome, value_like};
use crate::arguments::{CacheFile, policy_parser};
use crate::escape::Escaped;
use crate::formats::dcache::{Dcache, Located};
use crate::{output, progress, units};

const LEAST_CAPACITY: u64 = 64 << 10;

/// Create a cache from a file of the original dcache
///
/// Order and duplicates are kept, and a pending log is applied as dcachereplay would apply it. The
/// source is read under dcache's shared lock and is not changed. The new cache is at least as large
/// as the old, and large enough for every record.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  ringcache import app.cache old.dcache
  ringcache import app.cache old.dcache --no-expiry --policy lru")]
pub struct Args {
    #[command(flatten)]
    file: CacheFile,
    /// The file to read
    #[arg(value_hint = ValueHint::FilePath)]
    dcache_file: PathBuf,
    /// Keep a record's time only as its stamp, even if it is a TAI64 label
    #[arg(long)]
    no_expiry: bool,
    /// What the new cache gives up when full; fifo is what dcache does
    #[arg(long, value_name = "NAME", value_parser = policy_parser(), default_value = "fifo")]
    policy: Policy,
    /// The new file's permissions, whatever the umask
    #[arg(long, value_name = "OCTAL", value_parser = units::parse_mode, default_value = "600")]
    mode: u32,
    /// Take disk space as the ring is first written, and not at once
    #[arg(long)]
    sparse: bool,
}

pub fn run(args: Args) -> Outcome {
    let Args { file, dcache_file, .. } = &args;
    ensure!(
        file.path.symlink_metadata().is_err(),
        "{file}: the file already exists; remove it, or choose another name"
    );
    let source_name = || dcache_file.display().to_string();
    let mut source = open_locked(dcache_file).and_then(Dcache::open).with_context(source_name)?;

    // The cache gets its name only when it is whole.
    let path = std::path::absolute(&file.path)?;
    let directory = path.parent().unwrap_or(&path);
    let cannot_create = || format!("{file}: cannot create the file");
    let draft = tempfile::Builder::new().prefix(".ringcache-import").tempfile_in(directory);
    let draft = draft.with_context(cannot_create)?;
    let cache =
        options_for(&args, &source).create_file(draft.reopen()?).with_context(cannot_create)?;
    copy_all(&mut source, &cache, args.no_expiry).with_context(source_name)?;
    draft.as_file().set_permissions(Permissions::from_mode(args.mode))?;
    progress::during("syncing", || cache.checkpoint()).with_context(cannot_create)?;
    let entries = cache.len()?;
    draft.persist_noclobber(&path).map_err(io::Error::from).with_context(cannot_create)?;
    File::open(directory).and_then(|it| it.sync_all()).with_context(cannot_create)?;

    report(&args, &source, entries);
    DONE
}

/// Takes the whole-file read lock that dcache's own readers take. Closing the file releases it.
fn open_locked(path: &Path) -> Result<File> {
    let file = File::open(path).context("cannot open the file")?;
    ensure!(file.metadata()?.is_file(), "not a regular file");
    let (l_type, l_whence) = (libc::F_RDLCK as _, libc::SEEK_SET as _);
    let lock = libc::flock { l_type, l_whence, l_start: 0, l_len: 0, l_pid: 0 };
    match fcntl(&file, FcntlArg::F_SETLK(&lock)) {
        Err(Errno::EAGAIN | Errno::EACCES) => {
            output::note(format_args!("{}: waiting for a writer's lock", path.display()));
            fcntl(&file, FcntlArg::F_SETLKW(&lock))
        }
        locked => locked,
    }
    .context("cannot lock the file")?;
    Ok(file)
}

fn options_for(args: &Args, source: &Dcache<File>) -> Options {
    let lens =
        source.records.iter().map(|it| it.key.len + it.value.len + ringcache::MAX_ENTRY_OVERHEAD);
    let (total, largest) = (lens.clone().sum::<u64>(), lens.max().unwrap_or(0));
    let needed = match args.policy {
        Policy::Fifo => total,
        // Other policies keep room to move entries, and limit an entry to a quarter of the ring.
        _ => (total + total / 2 + 2 * largest).max(4 * largest),
    };
    args.file
        .options()
        .capacity(needed.max(source.capacity).max(LEAST_CAPACITY))
        .max_entries(source.max_records.max(source.records.len() as u64))
        .policy(args.policy)
        .sparse(args.sparse)
        // Should the sums above ever fall short, fail and lose nothing.
        .on_evict(|_| Verdict::Veto)
}

fn copy_all(source: &mut Dcache<File>, cache: &Cache, no_expiry: bool) -> Result<()> {
    let count = source.records.len();
    for index in progress::steps("importing", count as u64).wrap_iter(0..count) {
        copy(source, source.records[index], cache, no_expiry)
            .with_context(|| format!("record {}", index + 1))?;
    }
    Ok(())
}

fn copy(source: &mut Dcache<File>, located: Located, cache: &Cache, no_expiry: bool) -> Result<()> {
    let mut record = source.read(located)?;
    record.expiry = record.expiry.filter(|_| !no_expiry);
    if record.expiry.is_some_and(|expiry| expiry <= SystemTime::now()) {
        return Ok(());
    }
    let bytes = cache.spool(&mut record.value, Some(located.value.len))?;
    let stored = cache.append(&record.key, value_like(&record, bytes));
    stored.with_context(|| format!("key `{}`", Escaped(&record.key)))
}

fn report(args: &Args, source: &Dcache<File>, entries: u64) {
    let mut message = format!("imported {}", units::count(entries, "record", "records"));
    if source.replayed > 0 {
        let changes = units::count(source.replayed, "change", "changes");
        message += &format!(", after {changes} from the pending log");
    }
    let expired = (source.records.len() as u64).saturating_sub(entries);
    if expired > 0 {
        message += &format!("; left out {expired} expired, which --no-expiry would keep");
    }
    output::note(format_args!("{}: {message}", args.file));
}
