//! Creating and opening a file as [`Options`] say.

use std::fs::File;
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use super::options::{Options, default_max_entries};
use super::replace::publish;
use super::{Cache, Location};
use crate::engine::{Access, Deadline, Engine, Lock, StoreAccess};
use crate::error::{Context, Error, ErrorKind, Result};
use crate::format::{Position, Superblock};
use crate::sys::file::{self, Unpublished};

/// Opening and creating can each lose a race to the other only so often.
const OPEN_ATTEMPTS: usize = 8;

impl Cache {
    /// The default options, from which to create or open a cache.
    pub fn options() -> Options {
        Options::default()
    }

    /// Opens an existing cache for reading and writing.
    pub fn open(path: impl AsRef<Path>) -> Result<Self> {
        Self::options().open(path)
    }

    /// Opens an existing cache [read-only](Options::read_only).
    pub fn open_read_only(path: impl AsRef<Path>) -> Result<Self> {
        Self::options().read_only(true).open(path)
    }
}

impl Options {
    /// Opens an existing cache.
    pub fn open(&self, path: impl AsRef<Path>) -> Result<Cache> {
        self.at(path.as_ref(), Self::open_engine)
    }

    /// Creates a cache, unless a file has that name. Others see it whole or not at all.
    pub fn create(&self, path: impl AsRef<Path>) -> Result<Cache> {
        self.at(path.as_ref(), Self::create_engine)
    }

    /// Opens the cache, or creates it if there is none. Any number of processes may race.
    pub fn open_or_create(&self, path: impl AsRef<Path>) -> Result<Cache> {
        self.at(path.as_ref(), Self::open_or_create_engine)
    }

    /// Creates an empty cache in place of any file of that name, keeping its owner and mode.
    /// Handles of the old cache follow to the new one.
    pub fn replace(&self, path: impl AsRef<Path>) -> Result<Cache> {
        self.at(path.as_ref(), |options, path| match options.create_engine(path) {
            Err(error) if matches!(error.kind(), ErrorKind::AlreadyExists) => {
                options.replace_engine(path)
            }
            created => created,
        })
    }

    /// Opens the cache in a file that is already open. With no path to follow, the handle cannot
    /// resize or repair it.
    pub fn open_file(&self, file: File) -> Result<Cache> {
        Cache::new(self.open_engine_in(file)?, Location::Unnamed(std::env::temp_dir()), self)
    }

    /// Creates a cache in an empty file that is open for reading and writing.
    pub fn create_file(&self, file: File) -> Result<Cache> {
        if file.metadata().context("examine the file")?.len() != 0 {
            return Err(Error::unsupported("a cache can be created only in an empty file"));
        }
        let ours = file.try_clone().context("duplicate the file descriptor")?;
        let engine = self.format(ours, Access::ReadWrite).inspect_err(|_| drop(file.set_len(0)))?;
        file.sync_all().context("sync the new file")?;
        Cache::new(engine, Location::Unnamed(std::env::temp_dir()), self)
    }

    /// Creates a cache in an unnamed file in `directory`, such as `/dev/shm`. Clones and forked
    /// children share it, and it vanishes with the last of them. Syncing it does nothing.
    pub fn create_volatile(&self, directory: impl AsRef<Path>) -> Result<Cache> {
        let directory = directory.as_ref();
        let file = tempfile::tempfile_in(directory).context("create an unnamed file");
        file.and_then(|file| self.format(file, Access::Volatile))
            .and_then(|engine| Cache::new(engine, Location::Unnamed(directory.to_owned()), self))
            .map_err(|error| error.in_file(Some(directory)))
    }

    fn at(
        &self,
        path: &Path,
        engine: impl FnOnce(&Self, &Path) -> Result<Engine>,
    ) -> Result<Cache> {
        let open = || {
            let absolute = std::path::absolute(path).context("resolve the path")?;
            let engine = engine(self, &absolute)?;
            Cache::new(engine, Location::Named { given: path.into(), absolute }, self)
        };
        open().map_err(|error| error.in_file(Some(path)))
    }

    /// These options, but creating a file like the one that `engine` has.
    pub(super) fn shaped_like(&self, engine: &Engine) -> Result<Self> {
        Ok(Self {
            capacity: engine.superblock.capacity,
            max_entries: Some(engine.superblock.max_entries),
            policy: engine.header.policy(),
            mode: engine.file.metadata().context("examine the file")?.mode() & 0o7777,
            sparse: engine.superblock.is_sparse(),
            ..self.clone()
        })
    }

    fn open_engine(&self, path: &Path) -> Result<Engine> {
        self.open_engine_in(file::open(path, !self.read_only).context("open the file")?)
    }

    pub(super) fn open_engine_in(&self, file: File) -> Result<Engine> {
        self.check_file_system(&file)?;
        let access = if self.read_only { Access::ReadOnly } else { Access::ReadWrite };
        Engine::open(file, access, &mut Deadline::after(self.timeout))
    }

    pub(super) fn open_or_create_engine(&self, path: &Path) -> Result<Engine> {
        let is_missing = |error: &Error| error.io_kind() == io::ErrorKind::NotFound;
        for _ in 0..OPEN_ATTEMPTS {
            match self.open_engine(path) {
                Err(error) if is_missing(&error) && !self.read_only => {}
                opened => return opened,
            }
            match self.create_engine(path) {
                // A rival won, and may have taken the last of the disk in doing so.
                Err(_) if path.symlink_metadata().is_ok() => {}
                created => return created,
            }
        }
        self.open_engine(path)
    }

    fn create_engine(&self, path: &Path) -> Result<Engine> {
        self.superblock()?;
        if path.symlink_metadata().is_ok() {
            return Err(ErrorKind::AlreadyExists.into());
        }
        let (new, engine) = self.build_beside(path, None)?;
        publish(&engine, path, None, || match new.link(path) {
            Err(error) if error.kind() == io::ErrorKind::AlreadyExists => {
                Err(ErrorKind::AlreadyExists.into())
            }
            linked => linked.context("name the new file"),
        })?;
        // Tools such as `lsof` show a file that was opened with no name as deleted.
        Ok(self.open_engine(path).unwrap_or(engine))
    }

    fn replace_engine(&self, path: &Path) -> Result<Engine> {
        let path = &path.canonicalize().context("resolve the path")?;
        let metadata = path.metadata().context("examine the file")?;
        if !metadata.is_file() {
            return Err(Error::unsupported("only a regular file can be replaced"));
        }
        let (new, engine) = self.build_beside(path, None)?;
        new.take_owner_from(&metadata).context("keep the file's owner and mode")?;
        let rename = || new.rename_over(path).context("rename the new file");
        let deadline = &mut Deadline::after(self.timeout);
        loop {
            let old = match self.open_engine(path) {
                // A file that is no usable cache has no handles to tell.
                Err(error)
                    if matches!(
                        error.io_kind(),
                        io::ErrorKind::InvalidData | io::ErrorKind::Unsupported
                    ) =>
                {
                    return publish(&engine, path, None, rename).map(|()| engine);
                }
                old => old?,
            };
            let _store = old.lock_store(StoreAccess::Exclusive, deadline)?;
            let lock = Lock::acquire(&old, deadline)?.exclude_readers(deadline)?;
            // The lock may have been held by another replacement.
            if path.metadata().is_ok_and(|found| old.is_file(&found)) {
                return publish(&engine, path, Some(&lock.bookkeeper()?), rename).map(|()| engine);
            }
        }
    }

    /// An empty cache that has no name yet, in the directory of `path`.
    ///
    /// If it is to hold the entries of `old`, its log starts after that one's, since ordinals are
    /// positions, and it has the same seed, since flights go by hash.
    pub(super) fn build_beside(
        &self,
        path: &Path,
        old: Option<&Engine>,
    ) -> Result<(Unpublished, Engine)> {
        let new = Unpublished::beside(path, self.mode).context("create the file")?;
        let file = new.file().try_clone().context("duplicate the file descriptor")?;
        Ok((new, self.format_after(file, old, Access::ReadWrite)?))
    }

    fn format(&self, file: File, access: Access) -> Result<Engine> {
        self.format_after(file, None, access)
    }

    fn format_after(&self, file: File, old: Option<&Engine>, access: Access) -> Result<Engine> {
        if self.read_only {
            return Err(ErrorKind::ReadOnly.into());
        }
        self.check_file_system(&file)?;
        let mut superblock = self.superblock()?;
        superblock.seed = old.map_or(superblock.seed, |old| old.superblock.seed);
        let not_before = old.map(|old| old.header.head()).unwrap_or_default();
        let start =
            Position::from_word(not_before.to_word().next_multiple_of(superblock.ring_len()));
        Engine::format(file, superblock, self.policy, start, access)
    }

    fn superblock(&self) -> Result<Superblock> {
        let max_entries = self.max_entries.unwrap_or(default_max_entries(self.capacity));
        Superblock::new(self.capacity, max_entries, self.sparse, Engine::random_seed())
    }

    fn check_file_system(&self, file: &File) -> Result<()> {
        match file::network_file_system(file).context("examine the file system")? {
            Some(name) if !self.allow_network => {
                Err(ErrorKind::NetworkFileSystem(name.into()).into())
            }
            _ => Ok(()),
        }
    }
}
