//! Where a handle's file is, and what the process can see there now.

use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use crate::engine::Engine;
use crate::error::{Context, Result};
use crate::sys::descriptor::{FileId, id_of};
use crate::sys::file::{MOST_LINKS, directory_of};
use crate::sys::host;

pub(in crate::cache) enum Location {
    Named {
        given: Arc<Path>,
        absolute: PathBuf,
        /// The root and the file's directory, as they were at the start.
        landmarks: [Option<FileId>; 2],
    },
    /// With a directory for temporary files.
    Unnamed(PathBuf),
}

/// What is at an engine's path.
pub(super) enum PathState<'a> {
    Same,
    /// It leads to another file, or to none.
    Changed(&'a Path),
    /// The handle has no path that shows what others see, and must go by the file itself.
    Unknown {
        is_left: bool,
        cure: &'static str,
    },
}

impl Location {
    pub fn named(given: &Path, absolute: PathBuf) -> Self {
        Self::Named { given: given.into(), landmarks: landmarks(&absolute).map(id_at), absolute }
    }

    pub fn given(&self) -> Option<&Arc<Path>> {
        match self {
            Self::Named { given, .. } => Some(given),
            Self::Unnamed(_) => None,
        }
    }

    pub fn directory(&self) -> &Path {
        match self {
            Self::Named { absolute, .. } => directory_of(absolute),
            Self::Unnamed(directory) => directory,
        }
    }

    /// The absolute path as it was at the start, which takes no system call.
    pub fn absolute(&self) -> Option<&Path> {
        match self {
            Self::Named { absolute, .. } => Some(absolute),
            Self::Unnamed(_) => None,
        }
    }

    /// The absolute path, unless a change of root has given it another meaning.
    pub fn path(&self) -> Option<&Path> {
        let Self::Named { absolute, landmarks: ids, .. } = self else { return None };
        let mut pairs = landmarks(absolute).into_iter().zip(ids);
        pairs.any(|(path, id)| id_at(path) == *id).then_some(absolute)
    }

    pub(super) fn look_for(&self, engine: &Engine) -> Result<PathState<'_>> {
        let Self::Named { absolute, .. } = self else {
            let cure = "it has no path; open the file again";
            return Ok(PathState::Unknown { is_left: engine.has_been_left(), cure });
        };
        // Others may have made a new file in place of a deleted one, and cannot say so in this.
        let is_left = || engine.has_been_left() || engine.may_be_deleted();
        let found = absolute.metadata();
        if let Some(found) = found.as_ref().ok().filter(|found| engine.is_file(found)) {
            let is_in_doubt = engine.has_been_left() || found.nlink() == 0;
            if is_in_doubt && host::is_mount_point(absolute).context("examine the path")? {
                let cure = "this mount has the file alone; mount its directory instead";
                return Ok(PathState::Unknown { is_left: true, cure });
            }
            return Ok(PathState::Same);
        }
        let is_missing = |error| is_absent(error) && !ends_in_deleted_directory(absolute);
        if self.path().is_some() && found.as_ref().err().is_none_or(is_missing) {
            return Ok(PathState::Changed(absolute));
        }
        // The process has given up its right to look, has entered a root where the path is another,
        // or has a mount of a directory that has been deleted.
        let cure =
            "this process can no longer see its path; restart it, and any parent that forked it";
        Ok(PathState::Unknown { is_left: is_left(), cure })
    }
}

fn landmarks(absolute: &Path) -> [&Path; 2] {
    [Path::new("/"), directory_of(absolute)]
}

fn id_at(path: &Path) -> Option<FileId> {
    path.metadata().ok().map(|found| id_of(&found))
}

/// Of a path that leads nowhere: whether the last directory on the way has itself been deleted.
fn ends_in_deleted_directory(path: &Path) -> bool {
    let next = |link: &PathBuf| link.read_link().ok().map(|to| directory_of(link).join(to));
    let end = std::iter::successors(Some(path.to_owned()), next).take(MOST_LINKS).last();
    let last = end.and_then(|end| end.ancestors().find_map(|it| it.metadata().ok()));
    last.is_some_and(|found| found.nlink() == 0)
}

fn is_absent(error: &io::Error) -> bool {
    matches!(error.kind(), io::ErrorKind::NotFound | io::ErrorKind::NotADirectory)
}
