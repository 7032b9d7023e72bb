//! Building a file with no name, and giving it one.

use std::io;
use std::path::Path;
use std::sync::Arc;

use crate::engine::{Access, Bookkeeper, Engine};
use crate::error::{Context, Error, ErrorKind, Result};
use crate::format::{Position, Superblock};
use crate::sys::unpublished::Unpublished;
use crate::sys::{descriptor, file, host};
use crate::types::{Policy, Residence};

/// An empty cache that has no name yet, in the directory of `path`.
pub(super) fn build_beside(
    path: &Path,
    superblock: Superblock,
    policy: Policy,
    mode: u32,
    not_before: Position,
    residence: Residence,
) -> Result<(Unpublished, Engine)> {
    let new = Unpublished::beside(path, mode).context("create the file")?;
    let file = Arc::clone(new.file());
    let start = Position::from_word(
        not_before.to_word().next_multiple_of(superblock.first_layout().ring_len()),
    );
    let engine = Engine::format(file, superblock, policy, start, Access::ReadWrite, residence)?;
    // If this process dies before it has synced the directory, the next sync does that.
    engine.note_name_unsynced();
    Ok((new, engine))
}

/// Gives a finished file a name that nothing has, durably.
pub(super) fn link(new: Unpublished, engine: &Engine, path: &Path) -> Result<()> {
    match new.link(path) {
        Err(error) if error.kind() == io::ErrorKind::AlreadyExists => {
            Err(ErrorKind::AlreadyExists.into())
        }
        linked => linked.context("name the new file").and_then(|()| sync_name(engine, path)),
    }
}

/// Fails, before any work is done, if nothing could be renamed over `path`.
pub(super) fn require_replaceable(path: &Path) -> Result<()> {
    let cause = "it is mounted alone; mount its directory instead";
    let is_mounted = host::is_mount_point(path).context("examine the path")?;
    if is_mounted { Err(Error::irreplaceable(cause)) } else { Ok(()) }
}

/// Renames a finished file over `path`, and sends the users of `old` to it.
pub(super) fn rename(new: Unpublished, path: &Path, old: Option<&Bookkeeper<'_>>) -> Result<()> {
    let rename = || new.rename_over(path).context("rename the new file");
    match old {
        Some(old) => old.replace_with(rename),
        None => rename(),
    }
}

/// Makes sure that the file's name is on disk.
pub(in crate::cache) fn sync_name(engine: &Engine, path: &Path) -> Result<()> {
    engine.sync_name(|| {
        let real = path.canonicalize().ok();
        let real = real.filter(|it| it.metadata().is_ok_and(|found| engine.is_file(&found)));
        match real.map(|it| descriptor::open(file::directory_of(&it), false)) {
            Some(Ok(directory)) => directory.sync_all(),
            // The process may have given up its rights or its root directory.
            _ => engine.file.get().and_then(|file| host::sync_file_system(&file)),
        }
    })
}
