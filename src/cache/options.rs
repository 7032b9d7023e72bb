use std::str::FromStr;
use std::sync::Arc;
use std::time::Duration;
use std::{fmt, io};

use super::value::Value;
use crate::engine::EvictionHook;
use crate::error::Error;
use crate::types::{Autosync, Eviction, Policy, Reshape, Residence, Verdict};
#[cfg(doc)]
use crate::{Cache, ErrorKind};

pub(crate) type MissHook = dyn Fn(&[u8]) -> io::Result<Option<Value<Vec<u8>>>> + Send + Sync;

/// How to create or open a [`Cache`]. Get one from [`Cache::options`].
///
/// The size, entry limit and policy are the file's. Those that are named here are
/// [applied](Self::reshape) to an existing one too. Mode and sparseness shape a new file only, and
/// the other settings belong to the handle and its clones.
#[derive(Clone)]
#[must_use]
pub struct Options {
    pub(crate) capacity: Option<u64>,
    pub(crate) max_capacity: Option<u64>,
    pub(crate) max_entries: Option<u64>,
    /// The number of shards among which the default size is divided.
    pub(crate) sharers: u64,
    pub(crate) policy: Option<Policy>,
    pub(crate) reshape: Reshape,
    pub(crate) mode: u32,
    /// The user and group to give a new file, if that is allowed.
    pub(crate) owner: Option<(u32, u32)>,
    pub(crate) sparse: bool,
    pub(crate) residence: Residence,
    pub(crate) read_only: bool,
    pub(crate) allow_network: bool,
    pub(crate) autosync: Autosync,
    pub(crate) timeouts: Timeouts,
    pub(crate) on_evict: Option<EvictionHook>,
    pub(crate) on_miss: Option<Arc<MissHook>>,
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Timeouts {
    pub for_locks: Option<Duration>,
    pub for_loaders: Option<Duration>,
}

impl Timeouts {
    pub const DEFAULT: Self = Self {
        for_locks: Some(Duration::from_secs(30)),
        for_loaders: Some(Duration::from_secs(600)),
    };

    pub fn given(timeout: Option<Duration>) -> Self {
        Self { for_locks: timeout, for_loaders: timeout }
    }
}

impl Default for Options {
    fn default() -> Self {
        Self {
            capacity: None,
            max_capacity: None,
            max_entries: None,
            sharers: 1,
            policy: None,
            reshape: Reshape::default(),
            mode: 0o600,
            owner: None,
            sparse: false,
            residence: Residence::Auto,
            read_only: false,
            allow_network: false,
            autosync: Autosync::Off,
            timeouts: Timeouts::DEFAULT,
            on_evict: None,
            on_miss: None,
        }
    }
}

impl Options {
    /// Makes a fixed cache with this many bytes of ring, from 512 to 1 TiB. Together with
    /// [`max_capacity`](Self::max_capacity), it is the size that a growing cache starts at.
    ///
    /// An entry takes 24 bytes beside its key and value, 8 more for each of expiry, stamp and
    /// being appended or dirty, and is padded to a multiple of 8.
    pub fn capacity(self, bytes: u64) -> Self {
        Self { capacity: Some(bytes), ..self }
    }

    /// Makes a cache that starts small and grows in place, up to this many bytes of ring. The most
    /// is 1 TiB. A cache that is given no size at all grows up to 1 GiB.
    ///
    /// Below that limit nothing is evicted or refused for lack of room. The file starts at the
    /// [`capacity`](Self::capacity), or else at 1 MiB. It takes up to 1.5 times the size of its
    /// entries, or 2.6 times if they are often overwritten.
    ///
    /// ```
    /// # let directory = tempfile::tempdir()?;
    /// # let path = directory.path().join("app.cache");
    /// let cache = ringcache::Cache::options().max_capacity(10 << 30).open_or_create(path)?;
    /// cache.put("large", vec![0; 3 << 20])?;
    /// assert!(cache.stats()?.file_bytes() < 8 << 20);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn max_capacity(self, bytes: u64) -> Self {
        Self { max_capacity: Some(bytes), ..self }
    }

    /// The most entries at once.
    ///
    /// By default a growing cache has no such limit. A fixed one takes an entry for every 128 bytes
    /// of capacity, from 16 up to 2²⁵, and each costs it 12.2 bytes of index.
    pub fn max_entries(self, entries: u64) -> Self {
        Self { max_entries: Some(entries), ..self }
    }

    /// What a full cache gives up. The default is [`Policy::Lru`].
    pub fn policy(self, policy: Policy) -> Self {
        Self { policy: Some(policy), ..self }
    }

    /// Which of the size, entry limit and policy are applied to a cache that exists already. The
    /// default is [`Reshape::Named`]. A read-only handle applies none.
    ///
    /// Lower limits evict as a [`resize`](Cache::resize) does. If they would drop entries that may
    /// not be evicted, the open fails and every entry stays.
    pub fn reshape(self, reshape: Reshape) -> Self {
        Self { reshape, ..self }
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

    /// Whether the handle expects the file to stay in memory. The default is [`Residence::Auto`].
    pub fn residence(self, residence: Residence) -> Self {
        Self { residence, ..self }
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

    /// How long any call waits for a lock or for another's loader, or `None` for no limit. The
    /// default is 30 seconds for a lock, and ten minutes for a loader.
    pub fn lock_timeout(self, timeout: impl Into<Option<Duration>>) -> Self {
        Self { timeouts: Timeouts::given(timeout.into()), ..self }
    }

    /// Shows `hook` each entry before a call on this handle evicts it.
    ///
    /// The hook runs under the writer lock, so keep it short. It may read the cache, where the
    /// entry still is; a write from it fails with [`ErrorKind::Deadlock`]. It is asked about all of a
    /// write's victims before any goes, so after a veto or a kill it may see an entry
    /// again.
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

    /// Asks `hook` for the value when `get`, `get_into`, `get_range`, `get_many` or `get_each`
    /// misses on this handle.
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
}

impl fmt::Debug for Options {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Options")
            .field("capacity", &self.capacity)
            .field("max_capacity", &self.max_capacity)
            .field("max_entries", &self.max_entries)
            .field("policy", &self.policy)
            .field("read_only", &self.read_only)
            .field("autosync", &self.autosync)
            .finish_non_exhaustive()
    }
}

impl FromStr for Policy {
    type Err = Error;

    fn from_str(name: &str) -> Result<Self, Error> {
        let known = Self::ALL.iter().find(|policy| policy.name().eq_ignore_ascii_case(name));
        known.copied().ok_or_else(|| {
            Error::invalid(format!(
                "unknown policy `{name}`; use lru, adaptive, lfu, gdsf, fifo or none"
            ))
        })
    }
}
