//! Building a file that nobody else sees until it is given its name.
//!
//! The file has no name at all if the host allows. Otherwise, and on its way to replacing another
//! file, it has a hidden name, which a kill leaves behind for [`remove_leftovers`].

use std::fs::{self, File, Permissions};
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{MetadataExt, OpenOptionsExt, PermissionsExt, fchown};
use std::path::Path;
use std::sync::Arc;

use tempfile::TempPath;

use super::descriptor::Descriptor;
use super::file::directory_of;
use super::{host, lock, streams};
use crate::format::{KeyHash, LockByte};

pub(crate) struct Unpublished {
    file: Arc<Descriptor>,
    hidden_name: Option<TempPath>,
}

impl Unpublished {
    pub fn beside(path: &Path, mode: u32) -> io::Result<Self> {
        let (directory, path) = (directory_of(path), std::path::absolute(path)?);
        loop {
            let (file, hidden_name) =
                streams::avoiding(|| match host::create_unnamed(directory)? {
                    Some(file) => Ok((file, None)),
                    None => with_hidden_names(&path, |names| names.make_in(directory, create_new))
                        .map(|file| file.into_parts())
                        .map(|(file, name)| (file, Some(name))),
                })?;
            let names = hidden_name.iter().map(|name| name.to_path_buf()).chain([path.clone()]);
            let file = Arc::new(Descriptor::new(file, names.collect(), true)?);
            // An unlocked file looks like a leftover, so this one may have been removed already.
            let is_locked = lock::share_for_good(&*file.get()?, LockByte::BUILDING).unwrap_or(true);
            if is_locked && hidden_name.as_ref().is_none_or(|name| name.exists()) {
                file.get()?.set_permissions(Permissions::from_mode(mode))?;
                return Ok(Self { file, hidden_name });
            }
        }
    }

    pub fn file(&self) -> &Arc<Descriptor> {
        &self.file
    }

    /// Whether a kill would leave the file behind.
    pub fn has_hidden_name(&self) -> bool {
        self.hidden_name.is_some()
    }

    /// Takes the owner of `file`, and its rights.
    pub fn take_owner_from(&self, file: &File) -> io::Result<()> {
        let (old, new) = (file.metadata()?, self.file.metadata()?);
        // A group that has the rights of anybody else is not worth failing for.
        let group_is_idle = old.mode() >> 3 & 0o7 == old.mode() & 0o7;
        if (new.uid(), new.gid()) != (old.uid(), old.gid()) {
            match fchown(&**self.file.get()?, Some(old.uid()), Some(old.gid())) {
                Err(_) if new.uid() == old.uid() && group_is_idle => {}
                changed => changed?,
            }
        }
        self.take_rights_from(file)
    }

    /// Hands the file to the user, or at least to the group, as far as this process may.
    pub fn offer_to(&self, user: u32, group: u32) {
        let give = |user| fchown(&**self.file.get()?, user, Some(group));
        let _ = give(Some(user)).or_else(|_| give(None));
    }

    /// Takes the mode and the access list of `old`. With a list, a mode's bits for the group are only
    /// a mask, and alone they would give the group the rights of the users in the list.
    pub fn take_rights_from(&self, old: &File) -> io::Result<()> {
        let new = self.file.get()?;
        host::copy_access_list(old, &new)?;
        new.set_permissions(old.metadata()?.permissions())
    }

    /// Fails with `AlreadyExists` if something has that name.
    pub fn link(self, path: &Path) -> io::Result<()> {
        match self.hidden_name {
            Some(name) => Ok(name.persist_noclobber(path)?),
            None => host::link_unnamed(&*self.file.get()?, path),
        }
    }

    pub fn rename_over(self, path: &Path) -> io::Result<()> {
        let link = |name: &Path| host::link_unnamed(&*self.file.get()?, name);
        let name = match self.hidden_name {
            Some(name) => name,
            None => with_hidden_names(path, |names| names.make_in(directory_of(path), link))?
                .into_temp_path(),
        };
        Ok(name.persist(path)?)
    }
}

/// Frees the files that killed processes were building for `path`.
pub(crate) fn remove_leftovers(path: &Path) {
    let prefix = hidden_prefix(path);
    let remove = |leftover: &Path| {
        let file = Descriptor::open(leftover, true)?;
        if lock::take_for_good(&*file.get()?, LockByte::BUILDING)? {
            fs::remove_file(leftover)
        } else {
            Ok(())
        }
    };
    let entries = streams::avoiding(|| directory_of(path).read_dir());
    for entry in entries.into_iter().flatten().flatten() {
        if entry.file_name().as_bytes().starts_with(prefix.as_bytes())
            && entry.file_type().is_ok_and(|kind| kind.is_file())
        {
            let _ = remove(&entry.path());
        }
    }
}

/// `tempfile`'s own way of creating a file would leave the error's number out.
fn create_new(path: &Path) -> io::Result<File> {
    File::options().read(true).write(true).create_new(true).mode(0o600).open(path)
}

fn hidden_prefix(path: &Path) -> String {
    let hash = KeyHash::of(path.file_name().unwrap_or_default().as_bytes(), 0).0;
    format!(".ringcache-{hash:016x}")
}

fn with_hidden_names<T>(path: &Path, make: impl FnOnce(&tempfile::Builder<'_, '_>) -> T) -> T {
    make(tempfile::Builder::new().prefix(&hidden_prefix(path)))
}
