use std::fs::File;
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow, bail, ensure};
use clap::ValueHint;
use ringcache::{Cache, ErrorKind};

use super::{DONE, Outcome, warn_of_missing_entries};
use crate::arguments::CacheFile;
use crate::progress;

/// Copy the cache as it was at one instant, while others use it
///
/// COPY is an ordinary cache with the settings and permissions of FILE. It appears whole or not at
/// all, and is on disk when the command ends. Permission to read FILE is enough.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  ringcache backup app.cache monday.cache
  ringcache backup app.cache /mnt/backups/app.cache --force")]
pub struct Args {
    #[command(flatten)]
    file: CacheFile,
    /// The file to write
    #[arg(value_hint = ValueHint::FilePath)]
    copy: PathBuf,
    /// Replace an existing COPY, once the new one is whole
    #[arg(long)]
    force: bool,
}

pub fn run(Args { file, copy, force }: Args) -> Outcome {
    let cache = file.open_read_only()?;
    progress::during("copying", || {
        if !copy.exists() {
            return write(&file, &cache, &copy).map_err(|error| explain(error, &copy, &copy));
        }
        require_replaceable(&file, &copy)?;
        ensure!(force, "{}: the file already exists; use --force to replace it", copy.display());
        replace(&file, &cache, &copy)
    })?;
    warn_of_missing_entries(&file, &file.options().read_only(true).open(&copy)?)?;
    DONE
}

/// Only a handle that may write can hold off writers that keep overtaking the copy.
fn write(file: &CacheFile, reader: &Cache, path: &Path) -> ringcache::Result<()> {
    match reader.backup(path) {
        Err(error) if matches!(error.kind(), ErrorKind::Gone) => {
            file.open().map_err(|_| error)?.backup(path)
        }
        written => written,
    }
}

fn replace(file: &CacheFile, cache: &Cache, copy: &Path) -> Result<()> {
    let cannot_replace = || format!("{}: cannot replace the file", copy.display());
    // A symbolic link stays, and the file that it names is replaced.
    let target = copy.canonicalize().with_context(cannot_replace)?;
    let directory = target.parent().unwrap_or(&target);
    // The draft gets its temporary name only when it is whole and on disk.
    let draft = tempfile::Builder::new().prefix(".ringcache-backup").make_in(directory, |draft| {
        Ok(write(file, cache, draft).map_err(|error| explain(error, draft, copy)))
    });
    let (written, draft) = draft.with_context(cannot_replace)?.into_parts();
    written?;
    // Names may have changed during a long copy.
    require_replaceable(file, copy)?;
    draft.persist(&target).map_err(io::Error::from).with_context(cannot_replace)?;
    let synced = File::open(directory).and_then(|it| it.sync_all());
    synced.with_context(|| format!("{}: cannot sync the directory", copy.display()))
}

fn require_replaceable(file: &CacheFile, copy: &Path) -> Result<()> {
    let examine = |path: &Path| {
        let found = path.canonicalize().and_then(|real| Ok((real.metadata()?, real)));
        found.with_context(|| format!("{}: cannot examine the file", path.display()))
    };
    let ((ours, our_path), (theirs, their_path)) = (examine(&file.path)?, examine(copy)?);
    // The paths count too, because a cache that is replaced between the two looks changes its inode.
    if our_path == their_path || (ours.dev(), ours.ino()) == (theirs.dev(), theirs.ino()) {
        bail!("{}: this is the cache {file} itself; choose another name", copy.display());
    }
    ensure!(theirs.is_file(), "{}: not a regular file; choose another name", copy.display());
    Ok(())
}

/// The user knows the file that was written at `written` as `copy`.
fn explain(error: ringcache::Error, written: &Path, copy: &Path) -> anyhow::Error {
    match error.kind() {
        ErrorKind::Gone => anyhow!(
            "{}: writers kept overtaking the copy; try again, or as a user who may write the cache",
            copy.display()
        ),
        kind if error.path() == Some(written) => anyhow!("{}: {kind}", copy.display()),
        _ => error.into(),
    }
}
