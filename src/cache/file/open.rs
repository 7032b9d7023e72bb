//! Creating and opening a file as [`Options`] say.

use std::fs::File;
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::sync::Arc;

use super::publish::{build_beside, link, rename, require_replaceable, sync_name};
use crate::cache::{Cache, Location, Options};
use crate::engine::{
    Access, Bookkeeper, Deadline, Engine, Lock, Occupancy, StoreAccess, StoreLock,
};
use crate::error::{Context, Error, ErrorKind, Result};
use crate::format::{Limits, LockByte, Position, Superblock};
use crate::sys::descriptor::{self, Descriptor, id_of};
use crate::sys::lock::LockFile;
use crate::sys::unpublished::{Unpublished, remove_leftovers};
use crate::sys::{file, host};
use crate::types::{Policy, Reshape};

/// How far a cache grows that is given no size.
const DEFAULT_MAX_CAPACITY: u64 = 1 << 30;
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
    /// Opens an existing cache, and [applies](Self::reshape) the size, entry limit and policy.
    pub fn open(&self, path: impl AsRef<Path>) -> Result<Cache> {
        self.at(path.as_ref(), Self::open_engine).and_then(|cache| self.applied_to(cache))
    }

    /// Creates a cache, unless a file has that name. Others see it whole or not at all.
    pub fn create(&self, path: impl AsRef<Path>) -> Result<Cache> {
        self.at(path.as_ref(), Self::create_engine)
    }

    /// Opens the cache, or creates it if there is none. Any number of processes may race.
    ///
    /// An empty file is replaced by a cache with the same owner and rights.
    pub fn open_or_create(&self, path: impl AsRef<Path>) -> Result<Cache> {
        self.at(path.as_ref(), Self::open_or_create_engine).and_then(|cache| self.applied_to(cache))
    }

    /// Creates an empty cache in place of any file of that name, keeping its owner and rights.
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
    /// repair it or make it smaller. Once others have left for another file, its calls give
    /// [`ErrorKind::Replaced`].
    pub fn open_file(&self, file: File) -> Result<Cache> {
        let file = Descriptor::of_caller(file, !self.read_only).context("examine the file")?;
        let engine = self.open_engine_in(Arc::new(file))?;
        self.applied_to(Cache::new(engine, Location::Unnamed(std::env::temp_dir()), self)?)
    }

    /// Creates a cache in an empty file that is open for reading and writing.
    pub fn create_file(&self, file: File) -> Result<Cache> {
        if file.metadata().context("examine the file")?.len() != 0 {
            return Err(Error::unsupported("a cache can be created only in an empty file"));
        }
        let file = Arc::new(Descriptor::of_caller(file, true).context("examine the file")?);
        let empty = |_: &Error| drop(file.get().and_then(|it| it.set_len(0)));
        let engine = self.format(Arc::clone(&file), Access::ReadWrite).inspect_err(empty)?;
        file.sync_all().context("sync the new file")?;
        Cache::new(engine, Location::Unnamed(std::env::temp_dir()), self)
    }

    /// Creates a cache in an unnamed file in `directory`, such as `/dev/shm`. Clones and forked
    /// children share it, and it vanishes with the last of them. Syncing it does nothing.
    pub fn create_volatile(&self, directory: impl AsRef<Path>) -> Result<Cache> {
        let directory = directory.as_ref();
        let file = Descriptor::unnamed_in(directory).context("create an unnamed file");
        file.and_then(|file| self.format(Arc::new(file), Access::Volatile))
            .and_then(|engine| Cache::new(engine, Location::Unnamed(directory.to_owned()), self))
            .map_err(|error| error.in_file(Some(directory)))
    }

    /// These options for one of so many caches that share the capacity and the limits.
    pub(crate) fn for_one_of(&self, count: u64) -> Result<Self> {
        let share = |total: Option<u64>| total.map(|total| total.div_ceil(count));
        let options = Self {
            capacity: share(self.capacity),
            max_capacity: share(self.max_capacity),
            max_entries: share(self.max_entries),
            sharers: count,
            ..self.clone()
        };
        options.limits().map(|_| options).map_err(|error| {
            Error::invalid(format!(
                "the sizes are divided among {count} shards, and for each {error}"
            ))
        })
    }

    fn applied_to(&self, cache: Cache) -> Result<Cache> {
        cache.named(|| cache.reshape(self)).map(|()| cache)
    }

    /// The limits of a new cache.
    pub(in crate::cache) fn limits(&self) -> Result<Limits> {
        match (self.capacity, self.max_capacity) {
            (Some(capacity), None) => Limits::fixed(capacity, self.max_entries),
            (least, limit) => {
                let limit = limit.unwrap_or(DEFAULT_MAX_CAPACITY.div_ceil(self.sharers));
                Limits::growing(least, limit, self.max_entries)
            }
        }
    }

    fn at(
        &self,
        path: &Path,
        engine: impl FnOnce(&Self, &Path) -> Result<Engine>,
    ) -> Result<Cache> {
        let open = || {
            let absolute = std::path::absolute(path).context("resolve the path")?;
            let engine = engine(self, &absolute)?;
            Cache::new(engine, Location::named(path, absolute), self)
        };
        open().map_err(|error| error.in_file(Some(path)))
    }

    /// These options, but creating a file like the one that `engine` has.
    pub(crate) fn shaped_like(&self, engine: &Engine) -> Self {
        let (old, metadata) = (&engine.layout.limits, engine.unmapped().metadata());
        Self {
            capacity: Some(old.first_capacity()),
            max_capacity: old.grows().then_some(old.most.capacity),
            max_entries: Some(old.most.max_entries),
            policy: Some(engine.policy()),
            reshape: Reshape::Never,
            mode: metadata.mode() & 0o7777,
            owner: Some((metadata.uid(), metadata.gid())),
            sparse: engine.superblock.is_sparse,
            ..self.clone()
        }
    }

    pub(super) fn open_engine(&self, path: &Path) -> Result<Engine> {
        self.open_engine_in(self.open_descriptor(path).context("open the file")?)
    }

    pub(super) fn open_descriptor(&self, path: &Path) -> io::Result<Arc<Descriptor>> {
        Descriptor::open(path, !self.read_only).map(Arc::new)
    }

    pub(super) fn open_engine_in(&self, file: Arc<Descriptor>) -> Result<Engine> {
        self.check_file_system(&*file.get().context("use the file")?)?;
        let access = if self.read_only { Access::ReadOnly } else { Access::ReadWrite };
        Engine::open(file, access, self.residence, &mut Deadline::after(self.timeouts.for_locks))
    }

    pub(super) fn open_or_create_engine(&self, path: &Path) -> Result<Engine> {
        let is_missing = |error: &Error| error.io_kind() == io::ErrorKind::NotFound;
        let is_no_cache = |error: &Error| error.io_kind() == io::ErrorKind::InvalidData;
        for _ in 0..OPEN_ATTEMPTS {
            match self.open_engine(path) {
                Err(error) if self.read_only => return Err(error),
                Err(error) if is_missing(&error) => {}
                Err(error) if is_no_cache(&error) && self.replace_if_empty(path)? => continue,
                // A rival may have replaced an empty file meanwhile.
                Err(error) if is_no_cache(&error) => break,
                opened => return opened,
            }
            match self.create_engine(path) {
                // A rival won, and may have taken the last of the disk in doing so.
                Err(_) if path.exists() => {}
                created => return created,
            }
        }
        self.open_engine(path)
    }

    fn create_engine(&self, path: &Path) -> Result<Engine> {
        self.superblock()?;
        if path.exists() {
            return Err(ErrorKind::AlreadyExists.into());
        }
        let (given, path) = (path, &file::end_of_links(path).context("follow the link")?);
        let (new, engine) = self.build_beside(path)?;
        // A link must not win its maker a file in another's directory.
        let owns_directory =
            |user| file::directory_of(path).metadata().is_ok_and(|it| it.uid() == user);
        if let Some((user, group)) =
            self.owner.filter(|&(user, _)| given == path || owns_directory(user))
        {
            new.offer_to(user, group);
        }
        engine.file.sync_all().context("sync the new file")?;
        link(new, &engine, path)?;
        // Tools such as `lsof` show a file that was opened with no name as deleted.
        Ok(self.open_engine(path).unwrap_or(engine))
    }

    /// Says whether the file was empty. A lock on it keeps racers from replacing each other's cache.
    fn replace_if_empty(&self, path: &Path) -> Result<bool> {
        let file = self.open_descriptor(path).context("open the file")?;
        let metadata = file.metadata().context("examine the file")?;
        if !metadata.is_file() || metadata.len() != 0 {
            return Ok(false);
        }
        let locks = LockFile::of(&file, false).context("lock the file")?;
        let _lock = Deadline::after(self.timeouts.for_locks)
            .wait_for("the creator of the cache", || {
                locks.try_exclusive(LockByte::COPIER).context("lock the file")
            })?;
        let path = &path.canonicalize().context("resolve the path")?;
        let is_still_there =
            || path.metadata().is_ok_and(|it| id_of(&it) == id_of(&metadata) && it.len() == 0);
        // Building takes long enough for a stranger to restore a backup here.
        if is_still_there()
            && let (new, engine) = self.build_replacement(path)?
            && is_still_there()
        {
            rename(new, path, None).and_then(|()| sync_name(&engine, path))?;
        }
        Ok(true)
    }

    fn build_replacement(&self, path: &Path) -> Result<(Unpublished, Engine)> {
        let metadata = path.metadata().context("examine the file")?;
        if !metadata.is_file() {
            return Err(Error::irreplaceable("it is not a regular file"));
        }
        require_replaceable(path)?;
        remove_leftovers(path);
        let (new, engine) = self.build_beside(path)?;
        let old = Descriptor::open(path, false).and_then(|old| new.take_owner_from(&*old.get()?));
        old.context("keep the file's owner and rights")?;
        engine.file.sync_all().context("sync the new file")?;
        Ok((new, engine))
    }

    fn replace_engine(&self, path: &Path) -> Result<Engine> {
        let path = &path.canonicalize().context("resolve the path")?;
        let (new, engine) = self.build_replacement(path)?;
        let publish = |old: Option<&Bookkeeper<'_>>| {
            rename(new, path, old).and_then(|()| sync_name(&engine, path))
        };
        let deadline = &mut Deadline::after(self.timeouts.for_locks);
        loop {
            let old = match self.open_engine(path) {
                // A file that is no usable cache has no handles to tell.
                Err(error)
                    if matches!(
                        error.io_kind(),
                        io::ErrorKind::InvalidData | io::ErrorKind::Unsupported
                    ) =>
                {
                    return publish(None).map(|()| engine);
                }
                old => old?,
            };
            let _store = StoreLock::acquire(&old, StoreAccess::Exclusive, deadline)?;
            let lock = Lock::acquire(&old, deadline)?.exclude_readers(deadline)?;
            // The lock may have been held by another replacement.
            if path.metadata().is_ok_and(|found| old.is_file(&found)) {
                return publish(Some(&lock.bookkeeper()?)).map(|()| engine);
            }
            deadline.allow_retry()?;
        }
    }

    fn build_beside(&self, path: &Path) -> Result<(Unpublished, Engine)> {
        let superblock = self.superblock()?;
        if self.read_only {
            return Err(ErrorKind::ReadOnly.into());
        }
        // Before any space is taken there. The file itself may be on another, as under an overlay.
        if let Ok(directory) = descriptor::open(file::directory_of(path), false) {
            self.check_file_system(&directory)?;
        }
        let (new, engine) = build_beside(
            path,
            superblock,
            self.policy.unwrap_or_default(),
            self.mode,
            Position::default(),
            self.residence,
        )?;
        if new.has_hidden_name() {
            remove_leftovers(path);
        }
        self.check_file_system(&*engine.file.get().context("use the file")?)?;
        Ok((new, engine))
    }

    /// Formats a file that has no path.
    fn format(&self, file: Arc<Descriptor>, access: Access) -> Result<Engine> {
        if self.read_only {
            return Err(ErrorKind::ReadOnly.into());
        }
        self.check_file_system(&*file.get().context("use the file")?)?;
        Engine::format(
            file,
            self.superblock()?,
            self.policy.unwrap_or_default(),
            Position::default(),
            access,
            self.residence,
        )
    }

    fn superblock(&self) -> Result<Superblock> {
        let limits = self.limits()?;
        let size = Occupancy::default().fitted(&limits);
        let superblock = Superblock::new(limits, size, self.sparse, Engine::random_seed());
        Ok(superblock.with_history(self.policy == Some(Policy::Adaptive)))
    }

    fn check_file_system(&self, file: &File) -> Result<()> {
        match host::network_file_system(file).context("examine the file system")? {
            Some(name) if !self.allow_network => Err(ErrorKind::NetworkFileSystem(name).into()),
            _ => Ok(()),
        }
    }
}
