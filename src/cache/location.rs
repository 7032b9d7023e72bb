//! Where a handle's file is, and what the process can see there now.

use std::fs::Metadata;
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use crate::engine::Engine;
use crate::sys::descriptor::{FileId, id_of};
use crate::sys::file::{MOST_LINKS, directory_of};

pub(super) enum Location {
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
pub(super) enum Sight<'a> {
    Same(&'a Path, Metadata),
    Other(&'a Path),
    Nothing(&'a Path),
    /// The process has given up its right to look, entered a root where the path is another, or
    /// has a mount of a directory that has been deleted.
    Hidden,
    NoPath,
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

    /// The absolute path, unless a change of root has given it another meaning.
    pub fn path(&self) -> Option<&Path> {
        let Self::Named { absolute, landmarks: ids, .. } = self else { return None };
        let mut pairs = landmarks(absolute).into_iter().zip(ids);
        pairs.any(|(path, id)| id_at(path) == *id).then_some(absolute)
    }

    pub fn look_for(&self, engine: &Engine) -> Sight<'_> {
        let Self::Named { absolute, .. } = self else { return Sight::NoPath };
        match absolute.metadata() {
            Ok(found) if engine.is_file(&found) => Sight::Same(absolute, found),
            _ if self.path().is_none() => Sight::Hidden,
            Ok(_) => Sight::Other(absolute),
            Err(error) if is_absent(&error) && !ends_in_deleted_directory(absolute) => {
                Sight::Nothing(absolute)
            }
            Err(_) => Sight::Hidden,
        }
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
