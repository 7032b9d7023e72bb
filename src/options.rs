use std::fmt;
use std::fs::File;
use std::io;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use crate::autosync::Autosync;
use crate::cache::{Cache, Location, publish};
use crate::engine::{Access, Deadline, Engine, EvictionHook, Lock};
use crate::error::{Context, Error, ErrorKind, Result};
use crate::format::{Position, Superblock};
use crate::hook::{Eviction, Verdict};
use crate::policy::Policy;
use crate::sys::file::{self, Unpublished};
use crate::value::Value;

const DEFAULT_CAPACITY: u64 = 64 << 20;
const DEFAULT_TIMEOUT: Duration = Duration::from_secs(30);
/// Opening and creating can each lose a race to the other only so often.
const OPEN_ATTEMPTS: usize = 8;

pub(crate) type MissHook = dyn Fn(&[u8]) -> io::Result<Option<Value<Vec<u8>>>> + Send + Sync;

/// How to create or open a [`Cache`]. Get one from [`Cache::options`].
///
/// Capacity, entry limit, policy, mode and sparseness shape a new file; an existing one keeps its
/// own. The other settings belong to the handle and its clones.
#[derive(Clone)]
#[must_use]
pub struct Options {
    capacity: u64,
    max_entries: Option<u64>,
    policy: Policy,
    mode: u32,
    sparse: bool,
    read_only: bool,
    allow_network: bool,
    pub(crate) autosync: Autosync,
    pub(crate) timeout: Option<Duration>,
    pub(crate) on_evict: Option<EvictionHook>,
    pub(crate) on_miss: Option<Arc<MissHook>>,
}

impl Default for Options {
    fn default() -> Self {
        Self {
            capacity: DEFAULT_CAPACITY,
            max_entries: None,
            policy: Policy::default(),
            mode: 0o600,
            sparse: false,
            read_only: false,
            allow_network: false,
            autosync: Autosync::Off,
            timeout: Some(DEFAULT_TIMEOUT),
            on_evict: None,
            on_miss: None,
        }
    }
}

pub(crate) fn default_max_entries(capacity: u64) -> u64 {
    (capacity / 128).clamp(16, 1 << 25)
}

impl Options {
    /// The bytes of ring, from 512 to 1 TiB. The default is 64 MiB.
    ///
    /// An entry takes 24 bytes beside its key and value, 8 more for each of expiry, stamp and
    /// being appended or dirty, and is padded to a multiple of 8.
    pub fn capacity(self, bytes: u64) -> Self {
        Self { capacity: bytes, ..self }
    }

    /// The most entries at once. Each costs 12.2 bytes of index.
    ///
    /// The default is one for every 128 bytes of capacity, from 16 up to 2²⁵.
    pub fn max_entries(self, entries: u64) -> Self {
        Self { max_entries: Some(entries), ..self }
    }

    /// What a full cache gives up. The default is [`Policy::Lru`].
    pub fn policy(self, policy: Policy) -> Self {
        Self { policy, ..self }
    }

    /// The file's permission bits, exactly: the umask does not apply. The default is `0o600`.
    pub fn mode(self, mode: u32) -> Self {
        Self { mode, ..self }
    }

    /// Takes disk space for the ring as it is first written, so a put may find the disk full.
    /// The index is always allocated at once.
    pub fn sparse(self, sparse: bool) -> Self {
        Self { sparse, ..self }
    }

    /// Opens without write permission, and changes no byte of the file.
    ///
    /// Such a handle cannot take guards, and its gets reach neither policy nor statistics.
    pub fn read_only(self, read_only: bool) -> Self {
        Self { read_only, ..self }
    }

    /// Accepts a file on a network file system. That is safe only if one machine uses it.
    pub fn allow_network_file_system(self, allow: bool) -> Self {
        Self { allow_network: allow, ..self }
    }

    /// When the handle syncs by itself. The default is [`Autosync::Off`].
    pub fn autosync(self, autosync: Autosync) -> Self {
        Self { autosync, ..self }
    }

    /// How long any call waits for a lock, or `None` for no limit. The default is 30 seconds.
    pub fn lock_timeout(self, timeout: impl Into<Option<Duration>>) -> Self {
        Self { timeout: timeout.into(), ..self }
    }

    /// Shows `hook` each entry before a call on this handle evicts it.
    ///
    /// The hook runs under the writer lock, so keep it short. It may read the cache, where the
    /// entry still is; a write from it fails with [`ErrorKind::Deadlock`]. After a veto or a kill
    /// it may be shown the same entry again.
    ///
    /// ```
    /// use ringcache::{Cache, Verdict};
    ///
    /// let cache = Cache::options()
    ///     .max_entries(1)
    ///     .on_evict(|eviction| match eviction.entry().key() {
    ///         b"precious" => Verdict::Veto,
    ///         _ => Verdict::Evict,
    ///     })
    ///     .create_volatile(std::env::temp_dir())?;
    /// cache.put("precious", "1")?;
    /// assert!(cache.put("other", "2").is_err());
    /// # Ok::<(), ringcache::Error>(())
    /// ```
    pub fn on_evict(self, hook: impl Fn(&Eviction<'_>) -> Verdict + Send + Sync + 'static) -> Self {
        Self { on_evict: Some(Arc::new(hook)), ..self }
    }

    /// Asks `hook` for the value whenever a get on this handle misses.
    ///
    /// It is run as the loader of [`Cache::get_or_insert_with`] is: once for all who miss the key,
    /// and under no lock that holds up other keys. The caller gets the value even if it cannot be
    /// stored.
    pub fn on_miss(
        self,
        hook: impl Fn(&[u8]) -> io::Result<Option<Value<Vec<u8>>>> + Send + Sync + 'static,
    ) -> Self {
        Self { on_miss: Some(Arc::new(hook)), ..self }
    }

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
    pub fn create_in(&self, file: File) -> Result<Cache> {
        if file.metadata().context("examine the file")?.len() != 0 {
            return Err(
                ErrorKind::Unsupported("a cache can be created only in an empty file").into()
            );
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
            Cache::new(engine, Location::Named { given: path.to_owned(), absolute }, self)
        };
        open().map_err(|error| error.in_file(Some(path)))
    }

    /// These options, but creating a file like the one that `engine` has.
    pub(crate) fn shaped_like(&self, engine: &Engine) -> Result<Self> {
        use std::os::unix::fs::MetadataExt;
        Ok(Self {
            capacity: engine.superblock.capacity,
            max_entries: Some(engine.superblock.max_entries),
            policy: engine.header.policy(),
            mode: engine.file.metadata().context("examine the file")?.mode() & 0o7777,
            sparse: engine.superblock.is_sparse(),
            ..self.clone()
        })
    }

    pub(crate) fn open_engine(&self, path: &Path) -> Result<Engine> {
        self.open_engine_in(file::open(path, !self.read_only).context("open the file")?)
    }

    pub(crate) fn open_engine_in(&self, file: File) -> Result<Engine> {
        self.check_file_system(&file)?;
        let access = if self.read_only { Access::ReadOnly } else { Access::ReadWrite };
        Engine::open(file, access, &mut Deadline::after(self.timeout))
    }

    pub(crate) fn open_or_create_engine(&self, path: &Path) -> Result<Engine> {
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
        let (new, engine) = self.build_beside(path, Position::default())?;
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
            return Err(ErrorKind::Unsupported("only a regular file can be replaced").into());
        }
        let (new, engine) = self.build_beside(path, Position::default())?;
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
            let lock = Lock::acquire(&old, deadline)?;
            lock.exclude_readers(deadline)?;
            // The lock may have been held by another replacement.
            if path.metadata().is_ok_and(|found| old.is_file(&found)) {
                return publish(&engine, path, Some(lock.bookkeeper()?), rename).map(|()| engine);
            }
        }
    }

    /// An empty cache that has no name yet, in the directory of `path`.
    pub(crate) fn build_beside(
        &self,
        path: &Path,
        not_before: Position,
    ) -> Result<(Unpublished, Engine)> {
        let new = Unpublished::beside(path, self.mode).context("create the file")?;
        let file = new.file().try_clone().context("duplicate the file descriptor")?;
        Ok((new, self.format_from(file, not_before, Access::ReadWrite)?))
    }

    fn format(&self, file: File, access: Access) -> Result<Engine> {
        self.format_from(file, Position::default(), access)
    }

    fn format_from(&self, file: File, not_before: Position, access: Access) -> Result<Engine> {
        if self.read_only {
            return Err(ErrorKind::ReadOnly.into());
        }
        self.check_file_system(&file)?;
        let superblock = self.superblock()?;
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
            Some(name) if !self.allow_network => Err(ErrorKind::NetworkFileSystem(name).into()),
            _ => Ok(()),
        }
    }
}

impl fmt::Debug for Options {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Options")
            .field("capacity", &self.capacity)
            .field("max_entries", &self.max_entries)
            .field("policy", &self.policy)
            .field("read_only", &self.read_only)
            .field("autosync", &self.autosync)
            .finish_non_exhaustive()
    }
}
